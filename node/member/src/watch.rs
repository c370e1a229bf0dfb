//! The watchtower's pass over this node's own coins: what the chain says of each, and which must
//! be swapped or taken on chain.

use std::collections::BTreeMap;

use arktower_api::member::ActivityStatus;
use arktower_protocol::limits::MAX_INPUTS;
use arktower_protocol::messages::member::{Broadcast, Settled};
use arktower_protocol::onchain::{OutputState, PathState};
use arktower_protocol::units::Height;
use arktower_protocol::wire::Signed;
use bitcoin::OutPoint;

use crate::coin::{Coin, Standing, Task};
use crate::fault::{Fault, Result};
use crate::journal::{ActivityId, why};
use crate::node::Node;
use crate::swap::Wish;

/// Batches that one pass has found untouched, so that their other coins need no lookup.
pub(crate) type Untouched = BTreeMap<OutPoint, OutputState>;

impl Node {
    pub(crate) fn watch_coins(&mut self, tip: Height) -> Result<()> {
        let mut untouched = Untouched::new();
        // Only a block brings a lost coin back, and a forged one is costly to look up. A payment
        // that is being judged is looked up for its verdict.
        let is_new_tip = std::mem::replace(&mut self.watched_at, tip) != tip;
        let is_due =
            |coin: &Coin| is_new_tip || !(coin.lost || coin.standing == Standing::Checking);
        let due = self.coins.iter().filter(|(_, coin)| is_due(coin)).map(|(at, _)| *at);
        for outpoint in due.collect::<Vec<_>>() {
            // One coin's trouble must not leave the others unwatched.
            let watched = self.watch_coin(outpoint, tip, &mut untouched);
            self.tolerate(watched)?;
        }
        self.swap_due_coins(tip)
    }

    fn watch_coin(&mut self, at: OutPoint, tip: Height, untouched: &mut Untouched) -> Result<()> {
        let Some(coin) = self.coins.get(&at).cloned() else { return Ok(()) };
        let timing = self.terms.timing;
        // A false history can claim any expiry.
        let end = coin.vtxo.expiry.min(coin.since + timing.lifetime * 2);
        if coin.is_void() && tip > end + timing.exit_delay + timing.margin {
            self.coins.remove(&at);
            return self.drop_reclaim(at);
        }
        // A rejected payment is left to its rival, until only the operator would gain by that.
        let (exit_by, is_rejected) = (coin.exit_by(&timing), coin.standing == Standing::Rejected);
        if (is_rejected && tip < exit_by) || self.is_replaced(at) {
            return Ok(());
        }
        if self.reclaims.contains_key(&at) {
            return self.sweep(&coin, tip);
        }
        let path = self.locate(&coin, untouched)?;
        self.take_mempool_evidence(&path)?;
        let is_being_judged = coin.standing == Standing::Checking && path.unrolled.is_empty();
        if is_being_judged || (coin.is_void() && !coin.lost && path.lost.is_some()) {
            return Ok(());
        }
        if path.lost.is_some() || coin.lost {
            return self.set_lost(at, path.lost.is_some());
        }
        if !coin.is_exiting() {
            let cause = if !path.unrolled.is_empty() || path.vtxo.is_some() {
                Some("its history is going on chain")
            } else if self.distrusts() {
                Some("the operator has signed twice or been slashed")
            } else {
                (tip >= exit_by).then_some("the operator has not swapped it in time")
            };
            cause.map_or(Ok(()), |cause| self.rescue(at, cause))?;
        }
        if self.coins.get(&at).is_some_and(Coin::is_exiting) {
            return self.push_exit(&coin, &path, tip);
        }
        if !coin.warned && !coin.is_void() && tip + self.round_blocks() >= exit_by {
            let sats = coin.amount().to_sat();
            let what = if coin.is_contract() { "claimed" } else { "swapped" };
            let message = format!("VTXO {at} of {sats} sat must be {what} by height {exit_by}");
            self.journal.tell("deadline.near", message);
            self.coins.edit(&at).into_iter().for_each(|coin| coin.warned = true);
        }
        Ok(())
    }

    pub(crate) fn locate(&self, coin: &Coin, untouched: &mut Untouched) -> Result<PathState> {
        // Answers are never mixed: two could be from different tips, and show a path as broken.
        coin.history.locate(coin.vtxo.outpoint, |outpoints| {
            if let Some(states) = outpoints.iter().map(|at| untouched.get(at).cloned()).collect() {
                return Ok(states);
            }
            let states = self.chain.outputs(outpoints)?;
            if states.iter().all(|s| matches!(s, OutputState::Confirmed { spender: None, .. })) {
                untouched.extend(outpoints.iter().copied().zip(states.iter().cloned()));
            }
            Ok::<_, Fault>(states)
        })
    }

    /// Notes that the chain shows no way to a coin, or that a reorg has brought one back.
    pub(crate) fn set_lost(&mut self, at: OutPoint, lost: bool) -> Result<()> {
        if self.coins.get(&at).is_none_or(|coin| coin.lost == lost) {
            return Ok(());
        }
        let Some(coin) = self.coins.edit(&at) else { return Ok(()) };
        coin.lost = lost;
        if coin.vtxo.foreign {
            coin.standing = Standing::Unbacked;
        }
        let (task, payment, sats) = (coin.task, coin.payment, coin.amount().to_sat());
        let coin = coin.clone();
        if lost {
            self.halt_exit(&coin)?;
        }
        let taken = || why("taken", "another transaction has spent its path on chain");
        if let Some(payment) = payment {
            self.arrivals.remove(&at.txid);
            self.journal.update(payment, |entry| {
                entry.status = if lost { ActivityStatus::Lost } else { ActivityStatus::Pending };
                entry.explain(lost.then(taken));
            })?;
        } else if lost && !coin.is_contract() {
            self.journal.tell("vtxo.lost", format!("VTXO {at} of {sats} sat: {}", taken().message));
        }
        match task {
            Task::Exiting(exit) => Ok(self.journal.update(exit, |entry| {
                entry.status = if lost { ActivityStatus::Lost } else { ActivityStatus::InProgress };
                entry.explain(lost.then(taken));
            })?),
            _ => self.interrupt(at, &taken().message),
        }
    }

    /// Whether there is just time for a request that the operator fails to serve, and for another.
    pub(crate) fn is_expiring(&self, coin: &Coin, tip: Height) -> bool {
        tip + self.round_blocks() * 3 >= coin.exit_by(&self.terms.timing)
    }

    fn is_due(&self, coin: &Coin, tip: Height) -> bool {
        let (policy, timing) = (&self.policy, &self.terms.timing);
        let expiring = self.is_expiring(coin, tip);
        let deep = coin.vtxo.depth >= policy.settle_depth.clamp(1, timing.depth_limit);
        let unsafe_as_is = match coin.standing {
            Standing::Checking | Standing::Rejected | Standing::Disowned => return false,
            Standing::Final => false,
            Standing::Unbacked => true,
            Standing::Backed => {
                tip.since(coin.since) >= policy.settle_after_blocks || self.is_crowded()
            }
        };
        coin.is_swappable()
            && (expiring || deep || unsafe_as_is || coin.pledged.is_some() || coin.alone)
    }

    /// Whether the exposure is near the capacity, or there is no collateral left to rely on.
    pub(crate) fn is_crowded(&self) -> bool {
        let capacity = self.live_covers().map(|cover| cover.manifest().instance.capacity()).max();
        let percent = u128::from(self.policy.settle_exposure_percent);
        u128::from(self.ledger.exposure().to_sat()) * 100
            >= u128::from(capacity.unwrap_or_default().to_sat()) * percent
    }

    fn swap_due_coins(&mut self, tip: Height) -> Result<()> {
        if self.distrusts() || tip < self.swaps_rest_until {
            return Ok(());
        }
        let due = self.coins.values().filter(|coin| self.is_due(coin, tip));
        let (alone, together): (Vec<_>, Vec<_>) =
            due.map(|coin| (coin.vtxo.outpoint, coin.alone)).partition(|(_, alone)| *alone);
        for group in alone.chunks(1).chain(together.chunks(MAX_INPUTS)) {
            let coins = group.iter().map(|(outpoint, _)| *outpoint).collect();
            let started = self.swap(Wish { coins, ..Wish::default() });
            self.tolerate(started.map(drop))?;
        }
        Ok(())
    }

    /// Tells the user and the members that these coins, now gone, need the collateral no longer.
    pub(crate) fn settle(&mut self, coins: &[Coin]) -> Result<()> {
        coins.iter().try_for_each(|coin| self.mark_settled(coin.payment))?;
        let foreign = coins.iter().filter(|coin| coin.vtxo.foreign).map(|coin| coin.vtxo.outpoint);
        let notice = Signed::new(self.ark, &self.key, Settled { vtxos: foreign.collect() });
        if self.ledger.settle(&notice)? {
            self.outbox.publish(Broadcast::Settled(notice));
        }
        Ok(())
    }

    /// Marks a received payment as settled, once no coin comes from it any more.
    pub(crate) fn mark_settled(&mut self, payment: Option<ActivityId>) -> Result<()> {
        let Some(id) = payment.filter(|_| self.coins.values().all(|coin| coin.payment != payment))
        else {
            return Ok(());
        };
        Ok(self.journal.update(id, |entry| {
            entry.settled = true;
            if entry.status != ActivityStatus::Accepted {
                entry.status = ActivityStatus::Done;
            }
        })?)
    }
}
