//! From a double-sign to the burn: this node's accusation, and what it sees of the others'.

use arktower_api::member::{Dispute, DisputeTransaction};
use arktower_dispute::{Accusation, Outcome, Role, Step};
use arktower_protocol::bonded::DoubleSign;
use arktower_protocol::units::Height;
use bitcoin::{OutPoint, Transaction, Txid};
use serde::{Deserialize, Serialize};

use super::{Membership, Sighted};
use crate::fault::Result;
use crate::node::Node;

/// The accusation made with one bond. It is never replaced or removed: a second trace under the
/// same one-time keys would let the operator forge a faulty one.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Case {
    accusation: Accusation,
    holder: bool,
    stage: String,
    /// What it last handed to the broadcaster.
    sent: Option<Txid>,
    /// The Claim came from this record. If it did not, as after a restore from an older copy, some
    /// other trace may have been signed already.
    has_claimed: bool,
    pub(super) is_finished: bool,
}

impl Node {
    /// Acts on a double-sign that the ledger has just stored.
    pub(crate) fn handle_evidence(&mut self, evidence: &DoubleSign) -> Result<()> {
        let message = format!("the operator has signed leaf {} twice", evidence.id());
        self.journal.tell("double_sign.detected", message);
        self.watch_soon();
        self.reject_conflicts()
    }

    /// Notes a block's transaction if it belongs to an instance.
    pub(crate) fn sight_dispute(&mut self, tx: &Transaction, height: Height) -> Result<()> {
        let sighted = self.covers.iter().filter_map(|(collateral, membership)| {
            Some((*collateral, membership.cover.instance().recognise(tx)?))
        });
        for (collateral, sighting) in sighted.collect::<Vec<_>>() {
            let (txid, role, member) = (tx.compute_txid(), sighting.role, sighting.member);
            let Some(membership) = self.covers.edit(&collateral) else { continue };
            if membership.sightings.iter().all(|sighted| sighted.txid != txid) {
                membership.sightings.push(Sighted { txid, role, member, height });
                let message =
                    format!("{role} {txid} of instance {} is on chain", membership.name());
                self.journal.tell(&format!("dispute.{role}"), message);
            }
            if let (Role::Assert, Some(member)) = (role, member) {
                let read = self.read_assert(collateral, member, tx);
                self.tolerate(read)?;
            }
        }
        Ok(())
    }

    /// A true Assert is evidence, and a reason to hold back this node's own.
    fn read_assert(&mut self, collateral: OutPoint, member: usize, tx: &Transaction) -> Result<()> {
        let Some(Membership { cover, .. }) = self.covers.get(&collateral) else { return Ok(()) };
        if member == cover.position() {
            return Ok(());
        }
        let bond = cover.bond();
        let Some(evidence) = cover.instance().judge_assert(self.blueprint(), tx)? else {
            return Ok(());
        };
        self.spread_evidence(evidence)?;
        self.open_cases()?;
        if let Some(case) = self.accusations.edit(&bond) {
            case.accusation.saw_true_assert(member);
        }
        Ok(())
    }

    /// The block at `height` has left the chain.
    pub(crate) fn unsight_disputes(&mut self, height: Height) {
        let is_undone = |sighted: &Sighted| sighted.height >= height;
        let undone = self.covers.iter().filter(|(_, held)| held.sightings.iter().any(is_undone));
        for collateral in undone.map(|(at, _)| *at).collect::<Vec<_>>() {
            if let Some(membership) = self.covers.edit(&collateral) {
                membership.sightings.retain(|sighted| !is_undone(sighted));
            }
        }
    }

    /// Records an accusation for each bond that has none, if there is evidence.
    fn open_cases(&mut self) -> Result<()> {
        let Some(evidence) = self.ledger.evidence().copied() else { return Ok(()) };
        let mut holder = false;
        for coin in self.coins.values() {
            holder = holder || self.ledger.is_double_signed(&coin.history)?;
        }
        let funded = self.covers.values().filter(|membership| membership.funded);
        for (bond, name) in funded.map(|held| (held.cover.bond(), held.name())).collect::<Vec<_>>()
        {
            if !self.accusations.contains_key(&bond) {
                let accusation = Accusation::new(&evidence, holder, self.height());
                let case = Case {
                    accusation,
                    holder,
                    stage: "starting".into(),
                    sent: None,
                    has_claimed: false,
                    is_finished: false,
                };
                self.accusations.insert(bond, case);
                self.journal
                    .tell("dispute.started", format!("accusing the operator in instance {name}"));
            } else if holder
                && self.accusations.get(&bond).is_some_and(|case| !case.holder)
                && let Some(case) = self.accusations.edit(&bond)
            {
                case.holder = true;
                case.accusation.become_holder();
            }
        }
        Ok(())
    }

    pub(crate) fn pursue_disputes(&mut self, tip: Height) -> Result<()> {
        self.open_cases()?;
        // The evidence fixes the trace, and is on disk before any of it is signed.
        self.commit()?;
        for collateral in self.covers.keys().copied().collect::<Vec<_>>() {
            let pursued = self.pursue(collateral, tip);
            self.tolerate(pursued)?;
        }
        Ok(())
    }

    fn pursue(&mut self, collateral: OutPoint, tip: Height) -> Result<()> {
        let funded = self.covers.get(&collateral).filter(|membership| membership.funded);
        let Some(Membership { cover, .. }) = funded else { return Ok(()) };
        let bond = cover.bond();
        let Some(before) = self.accusations.get(&bond).filter(|case| !case.is_finished) else {
            return Ok(());
        };
        let mut case = before.clone();
        let states = self.chain.outputs(&cover.outpoints())?;
        let step =
            cover.step(self.blueprint(), &self.keychain, &mut case.accusation, tip, &states)?;
        let role = match &step {
            Step::Broadcast(broadcast) => Some(broadcast.role),
            _ => None,
        };
        let is_bond_intact = states.first().is_some_and(|bond| bond.spender().is_none());
        case.has_claimed |= role == Some(Role::Claim) && is_bond_intact;
        let is_barred = role == Some(Role::Assert) && !case.has_claimed;
        let step = if is_barred { Step::Wait { until: None } } else { step };
        case.is_finished = matches!(step, Step::Finished(_));
        case.stage = match &step {
            _ if is_barred => "not asserting: another copy of this node has claimed".into(),
            Step::Broadcast(broadcast) => format!("confirming its {}", broadcast.role),
            Step::Wait { until: Some(height) } => format!("waiting until height {height}"),
            Step::Wait { until: None } => "waiting for confirmations".into(),
            Step::Finished(Outcome::CollateralSpent) => "over: the collateral is spent".into(),
            Step::Finished(Outcome::NoRoad) => "over: its bond or stake is spent".into(),
            Step::Finished(Outcome::TooLate) => "over: too late for the collateral".into(),
        };
        let (superseded, next) = match &step {
            Step::Broadcast(next) => (next.role == Role::TakeBack, Some(next.tx.compute_txid())),
            _ => (case.is_finished, case.sent),
        };
        let abandoned =
            case.sent.filter(|sent| superseded && (case.is_finished || Some(*sent) != next));
        case.sent = next;
        if case != *before {
            self.accusations.insert(bond, case);
        }
        if let Some(txid) = abandoned
            && self.chain.status(txid).is_some_and(|status| status.height().is_none())
        {
            self.chain.cancel(txid)?;
        }
        match step {
            Step::Broadcast(broadcast) => self.broadcast_dispute(broadcast),
            _ => Ok(()),
        }
    }

    pub(crate) fn disputes(&self) -> Vec<Dispute> {
        let view = |membership: &Membership| {
            let case =
                self.accusations.get(&membership.cover.bond()).filter(|_| membership.funded)?;
            let key = |position: usize| Some(membership.manifest().members.get(position)?.key);
            let transactions = membership.sightings.iter().map(|sighted| DisputeTransaction {
                txid: sighted.txid,
                role: sighted.role.to_string(),
                member: sighted.member.and_then(key),
                height: sighted.height,
            });
            Some(Dispute {
                instance: membership.name(),
                leaf: case.accusation.pair()[0].id.to_string(),
                holder: case.holder,
                stage: case.stage.clone(),
                transactions: transactions.collect(),
            })
        };
        self.covers.values().filter_map(view).collect()
    }
}
