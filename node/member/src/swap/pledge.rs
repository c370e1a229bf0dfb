//! Commitments for which this node has given up coins.
//!
//! The operator can broadcast one at any later time, whatever it says of the attempt. So each is
//! stored before the signatures leave, and followed for as long as it could matter.

use arktower_api::member::ActivityStatus;
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::limits::MAX_TREE_PATH;
use arktower_protocol::onchain::OutputState;
use arktower_protocol::round::{Participant, Secured};
use arktower_protocol::units::Height;
use bitcoin::{OutPoint, Transaction, Txid};
use serde::{Deserialize, Serialize};

use crate::coin::{Coin, Task};
use crate::fault::{Result, invalid};
use crate::journal::{ActivityId, why};
use crate::node::Node;

/// Attempts that this node signs for one swap.
const MAX_PLEDGES: usize = 16;
/// Those that it signs for all VTXOs from other Arks, which anyone there can offer it.
const MAX_ARRIVALS: usize = 1_024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pledge {
    activity: ActivityId,
    spends: Vec<OutPoint>,
    /// The new VTXOs.
    histories: Vec<VerifiedHistory>,
    /// What the commitment spends.
    inputs: Vec<OutPoint>,
    confirmed: Option<Height>,
    /// The block in which something else spent one of those.
    beaten: Option<Height>,
    keep_until: Height,
}

/// A commitment that the node is about to rely on.
pub(super) struct Deal<'a> {
    pub(super) commitment: Txid,
    /// What it spends.
    pub(super) inputs: Vec<OutPoint>,
    /// The VTXOs that it makes for this node.
    pub(super) histories: &'a [VerifiedHistory],
    /// The last block in which it may confirm, for what it makes to exit before that expires.
    pub(super) confirm_by: Option<Height>,
}

impl Node {
    pub(super) fn deal<'a>(&self, secured: &'a Secured, inputs: Vec<OutPoint>) -> Deal<'a> {
        let (timing, histories) = (&self.terms.timing, secured.histories());
        let expiry = histories.iter().map(VerifiedHistory::expiry).min();
        let confirm_by =
            expiry.map(|expiry| timing.exit_deadline(expiry, MAX_TREE_PATH) - timing.confirmations);
        Deal { commitment: secured.commitment(), inputs, histories, confirm_by }
    }

    /// When a pledged coin must start its exit. The operator may answer with the commitment and the
    /// forfeit on the last day of t_u, and that must not be too late for the new VTXO.
    pub(super) fn latest_exit(&self, coin: &Coin, confirm_by: Height) -> Height {
        let timing = &self.terms.timing;
        timing.exit_deadline(confirm_by, coin.history.transactions().len()) - timing.exit_delay
    }

    /// `swap` is absent for a VTXO that comes from another Ark.
    pub(super) fn check_pledge(&self, swap: Option<ActivityId>, deal: &Deal) -> Result<()> {
        // A commitment that is already in a block would pass unseen, and may have paid an earlier
        // request's exit.
        if self.chain.outputs(&deal.inputs)?.contains(&OutputState::Absent) {
            return Err(invalid("an input of its commitment is spent"));
        }
        // One exit output could otherwise pass for those of two requests.
        if self.pledges.contains_key(&deal.commitment) {
            return Err(invalid("it offers one commitment for two requests"));
        }
        let is_alike =
            |pledge: &&Pledge| swap.map_or(pledge.spends.is_empty(), |id| pledge.activity == id);
        let most = if swap.is_some() { MAX_PLEDGES } else { MAX_ARRIVALS };
        if self.pledges.values().filter(is_alike).count() >= most {
            return Err(invalid("it has abandoned too many attempts"));
        }
        Ok(())
    }

    /// Notes that the participant's coins are about to be signed away.
    pub(super) fn pledge(
        &mut self,
        activity: ActivityId,
        participant: &Participant,
        deal: Deal,
    ) -> Result<()> {
        self.check_pledge(Some(activity), &deal)?;
        let Deal { commitment, inputs, histories, confirm_by } = deal;
        // The operator may have stalled since it proposed the expiry.
        let coins = participant.inputs().filter_map(|at| self.coins.get(&at));
        let latest = confirm_by.and_then(|by| coins.map(|coin| self.latest_exit(coin, by)).min());
        if latest.is_some_and(|latest| latest <= self.height()) {
            return Err(invalid("its batch would expire before an exit of the old VTXOs ends"));
        }
        for at in participant.inputs() {
            let Some(coin) = self.coins.get(&at) else { continue };
            let latest = confirm_by.map_or(Height::MAX, |by| self.latest_exit(coin, by));
            let latest = Some(latest.min(coin.pledged.unwrap_or(Height::MAX)));
            self.coins.edit(&at).into_iter().for_each(|coin| coin.pledged = latest);
        }
        let timing = self.terms.timing;
        let expiry = histories.iter().map(VerifiedHistory::expiry).min();
        let pledge = Pledge {
            activity,
            spends: participant.inputs().collect(),
            histories: histories.to_vec(),
            inputs,
            confirmed: None,
            beaten: None,
            keep_until: expiry.unwrap_or(self.height() + timing.lifetime) + timing.exit_delay,
        };
        self.pledges.insert(commitment, pledge);
        Ok(())
    }

    /// Whether a commitment for this swap is in a block.
    pub(crate) fn is_committed(&self, activity: ActivityId) -> bool {
        self.pledges
            .values()
            .any(|pledge| pledge.activity == activity && pledge.confirmed.is_some())
    }

    /// Whether a commitment in a block has taken this coin or deposit.
    pub(crate) fn is_replaced(&self, outpoint: OutPoint) -> bool {
        let mut confirmed = self.pledges.values().filter(|pledge| pledge.confirmed.is_some());
        confirmed.any(|pledge| pledge.spends.contains(&outpoint))
    }

    /// Whether this is a new VTXO of a commitment that is still being followed.
    pub(crate) fn is_expected(&self, outpoint: OutPoint) -> bool {
        let mut histories = self.pledges.values().flat_map(|pledge| &pledge.histories);
        histories.any(|history| history.tip().txid() == outpoint.txid)
    }

    /// Whether a commitment that was signed for this swap can still confirm.
    pub(super) fn is_pledged(&self, activity: ActivityId) -> bool {
        self.pledges.values().any(|pledge| pledge.activity == activity)
    }

    /// Notes a block's transaction if it is one of these commitments, or rules one out.
    pub(crate) fn sight_commitment(&mut self, tx: &Transaction, height: Height) {
        let is_touched = |pledge: &Pledge| {
            tx.input.iter().any(|input| pledge.inputs.contains(&input.previous_output))
        };
        self.edit_pledges(is_touched, |commitment, pledge| {
            if commitment == tx.compute_txid() {
                pledge.confirmed = Some(height);
            } else {
                pledge.beaten.get_or_insert(height);
            }
        });
    }

    /// The block at `height` has left the chain.
    pub(crate) fn unsight_commitments(&mut self, height: Height) {
        let is_undone = |pledge: &Pledge| pledge.confirmed.or(pledge.beaten) >= Some(height);
        self.edit_pledges(is_undone, |_, pledge| (pledge.confirmed, pledge.beaten) = (None, None));
    }

    fn edit_pledges(&mut self, which: impl Fn(&Pledge) -> bool, edit: impl Fn(Txid, &mut Pledge)) {
        let chosen = self.pledges.iter().filter(|(_, pledge)| which(pledge));
        for txid in chosen.map(|(txid, _)| *txid).collect::<Vec<_>>() {
            self.pledges.edit(&txid).into_iter().for_each(|pledge| edit(txid, pledge));
        }
    }

    /// Trades old coins for new where a commitment is k deep, and forgets those that no longer matter.
    pub(crate) fn redeem_pledges(&mut self, tip: Height) -> Result<()> {
        let ended =
            self.pledges.iter().filter(|(_, pledge)| match pledge.confirmed.or(pledge.beaten) {
                Some(height) => self.is_deep(height, tip),
                None => pledge.keep_until < tip,
            });
        for txid in ended.map(|(txid, _)| *txid).collect::<Vec<_>>() {
            match self.pledges.remove(&txid) {
                Some(pledge) if pledge.confirmed.is_some() => self.redeem(txid, pledge, tip)?,
                Some(pledge) => self.lapse(&pledge)?,
                None => {}
            }
        }
        Ok(())
    }

    fn lapse(&mut self, pledge: &Pledge) -> Result<()> {
        for outpoint in pledge.spends.iter().filter(|_| pledge.beaten.is_some()) {
            if self.pledges.values().all(|other| !other.spends.contains(outpoint)) {
                self.coins.edit(outpoint).into_iter().for_each(|coin| coin.pledged = None);
            }
        }
        if !self.is_pledged(pledge.activity) {
            self.journal.update(pledge.activity, |entry| {
                if entry.status == ActivityStatus::Pending {
                    entry.status = ActivityStatus::Failed;
                    entry.explain(Some(why("not_served", "its commitment has not confirmed")));
                }
            })?;
        }
        Ok(())
    }

    fn redeem(&mut self, commitment: Txid, pledge: Pledge, tip: Height) -> Result<()> {
        let Pledge { activity, spends, histories, .. } = pledge;
        for history in histories {
            for vtxo in history.tip().outputs() {
                self.coins.insert(vtxo.outpoint, Coin::new(*vtxo, history.clone(), tip));
            }
        }
        self.sessions.remove(&activity);
        self.swaps.remove(&activity);
        self.journal.update(activity, |entry| {
            entry.status = ActivityStatus::Done;
            entry.txids.push(commitment);
            entry.explain(None);
        })?;
        let mut replaced = Vec::new();
        for outpoint in &spends {
            self.deposits.remove(outpoint);
            self.drop_reclaim(*outpoint)?;
            replaced.extend(self.coins.remove(outpoint));
        }
        // A commitment that came late can find its coins at some other task.
        for coin in &replaced {
            self.halt_exit(coin)?;
            let cause = "an earlier swap of the same VTXO has confirmed";
            match coin.task {
                Task::Swapping(other) => self.cancel_swap(other, cause)?,
                Task::Exiting(exit) if !self.is_assigned(coin.task) => {
                    self.journal.end(exit, ActivityStatus::Failed, Some(why("swapped", cause)))?;
                }
                _ => {}
            }
        }
        self.settle(&replaced)
    }
}
