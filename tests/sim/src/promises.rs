//! The five promises, and that nothing acknowledged is lost. They are checked after every run.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use arktower_api::member::{ActivityKind, ActivityStatus, VtxoState};
use arktower_api::order::Order;
use arktower_member::Holdings;
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::onchain::SeenTx;
use arktower_protocol::units::Blocks;
use bitcoin::Txid;

use crate::chain::burned;
use crate::witness::Payment;
use crate::world::{Id, World};

impl World {
    pub(crate) fn check_promises(&mut self) -> Result<()> {
        for id in self.honest() {
            self.check_exits(id)?;
            self.check_acknowledged(id);
            self.check_ark_book(id);
        }
        self.check_operator();
        if self.instance.is_some() {
            self.check_acceptances();
            self.check_evidence();
            self.check_accusation();
        }
        Ok(())
    }

    pub(crate) fn is_operator_honest(&self) -> bool {
        self.puppet.as_ref().is_none_or(|puppet| !puppet.has_bonded_key)
    }

    /// Whether a block spends something on the payment's paths otherwise.
    pub(crate) fn is_taken(&self, payment: &Payment) -> bool {
        payment.spends.iter().any(|(at, by)| self.chain.spender(*at).is_some_and(|it| it.0 != *by))
    }

    /// Whether a cheat could take the coin that ends `history`, or has made it up.
    fn is_tainted(&self, history: &VerifiedHistory) -> bool {
        let is_honest = |key| self.honest().iter().any(|id| self.nodes[*id].key == key);
        !self.is_operator_honest()
            && history.steps().iter().filter_map(|step| step.sender()).any(|key| !is_honest(key))
    }

    /// P1: a member's disk holds an open way on chain for every coin, short enough for the time left.
    fn check_exits(&mut self, id: Id) -> Result<()> {
        let name = self.nodes[id].name;
        let stored = Holdings::read(&self.nodes[id].dir)?.context("a member has no terms")?.vtxos;
        for shown in self.member(id).context("a member is down")?.vtxos() {
            let at = shown.outpoint;
            let Some((_, history)) = stored.iter().find(|(vtxo, _)| vtxo.outpoint == at) else {
                self.breach("P1", format!("{name} shows VTXO {at}, which is not on its disk"));
                continue;
            };
            let mut pending = history.transactions();
            pending.retain(|tx| !self.chain.is_confirmed(tx.txid));
            let is_open = pending.iter().flat_map(|it| &it.tx.input).all(|input| {
                let from = input.previous_output;
                self.chain.spender(from).is_none()
                    && (self.chain.is_confirmed(from.txid)
                        || pending.iter().any(|it| it.txid == from.txid))
            });
            let is_timely = self.chain.tip() + Blocks::one_each(pending.len()) < shown.expiry;
            let is_sound = is_open && is_timely && shown.state != VtxoState::Void;
            if !is_sound && !self.is_tainted(history) && !self.is_forfeited(id, at) {
                self.breach("P1", format!("{name} cannot exit with VTXO {at}"));
            }
        }
        Ok(())
    }

    /// A swapped coin is shown until its commitment is k deep, though its forfeit may be on chain.
    fn is_forfeited(&self, id: Id, at: bitcoin::OutPoint) -> bool {
        let vtxos = self.member(id).map(|member| member.vtxos()).unwrap_or_default();
        self.chain.spender(at).is_some()
            && vtxos.iter().any(|it| it.outpoint == at && it.state == VtxoState::Swapping)
    }

    /// P1 and P2: nobody can leave with a VTXO that it has been paid for.
    pub(crate) fn check_stale_exits(&mut self) {
        let delay = self.terms().timing.exit_delay;
        for at in self.sold_coins() {
            if self.chain.depth(at.txid) >= delay && self.chain.spender(at).is_none() {
                self.breach("P2", format!("the puppet can leave with VTXO {at}, which it spent"));
            }
        }
    }

    /// P2: an honest operator signs no leaf twice, pays for no VTXO twice, and keeps its collateral.
    fn check_operator(&mut self) {
        if !self.is_operator_honest() {
            return;
        }
        let bonded = self.terms().keys.bonded;
        let payments = self.witness.payments.values();
        let mut signatures =
            Vec::from_iter(payments.flat_map(|it| it.history.tip().bonded().copied()));
        for (_, tx) in self.chain.transactions() {
            let seen = SeenTx { tx: tx.clone(), prevouts: self.chain.prevouts(tx) };
            signatures.extend(seen.bonded_signatures(bonded));
        }
        let mut signed = BTreeMap::new();
        for signature in signatures {
            if *signed.entry(signature.id).or_insert(signature.sighash()) != signature.sighash() {
                self.breach("P2", format!("the guard signed leaf {} twice", signature.id));
            }
        }
        for at in self.swapped_coins() {
            if self.witness.payments.values().any(|payment| payment.spends.contains_key(&at)) {
                self.breach("P2", format!("VTXO {at} was both paid on and swapped"));
            }
        }
        if self.witness.records.iter().any(|record| record.has_evidence) || self.slash().is_some() {
            self.breach("P2", "an honest operator stands accused of a double-sign");
        }
    }

    fn accepted(&self) -> impl Iterator<Item = &Payment> {
        let accepted = self.witness.records.iter().flat_map(|record| &record.accepted);
        accepted.map(|txid| &self.witness.payments[txid])
    }

    /// P3. When Δ fails, a quorum of q among n holds against fewer than 2q − n puppets.
    fn check_acceptances(&mut self) {
        let manifest = &self.instance().manifest;
        let overlap = 2 * usize::from(manifest.quorum) - manifest.members.len();
        if !self.accepted().any(|one| self.accepted().any(|other| one.conflicts(other))) {
            return;
        }
        if self.weather.is_timely || overlap > 1 {
            self.breach("P3", "two honest members accepted conflicting payments");
        } else {
            self.count("end: both accepted, outside the premise of P3");
        }
    }

    /// Whether the honest members, between them and with the chain, have seen both sides of a conflict.
    pub(crate) fn is_cheat_visible(&self) -> bool {
        let heard = self.witness.records.iter().flat_map(|record| &record.heard);
        let heard = || heard.clone().map(|txid| &self.witness.payments[txid]);
        let is_robbed = |payment: &Payment| {
            payment.spends.iter().any(|(at, by)| {
                // The sweep of an expired output needs no bonded key.
                self.chain.spender(*at).is_some_and(|(txid, _)| txid != *by)
                    && self.puppet.as_ref().is_some_and(|it| it.stolen.contains(at))
            })
        };
        heard().any(|one| is_robbed(one) || heard().any(|other| one.conflicts(other)))
    }

    /// What is missing for P4: that all have the evidence, and that each victim has begun to accuse.
    pub(crate) fn missing_evidence(&self) -> Option<String> {
        let is_visible = self.is_cheat_visible();
        self.honest().into_iter().find_map(|id| {
            let (node, record) = (&self.nodes[id], &self.witness.records[id]);
            let mut accepted = record.accepted.iter().map(|txid| &self.witness.payments[txid]);
            let is_robbed = accepted.any(|payment| self.is_taken(payment));
            if (is_visible || is_robbed) && !record.has_evidence {
                return Some(format!("{} has no evidence of the double-sign", node.name));
            }
            let (_, entry) = self.instance().manifest.member(node.key)?;
            let is_idle = is_robbed && !self.chain.is_taken(entry.bond) && self.slash().is_none();
            is_idle.then(|| format!("{} was robbed, and has not accused", node.name))
        })
    }

    fn check_evidence(&mut self) {
        if let Some(missing) = self.missing_evidence() {
            self.breach("P4", missing);
        }
    }

    /// The confirmed transaction that burns the capacity.
    pub(crate) fn slash(&self) -> Option<Txid> {
        let instance = self.instance.as_ref()?;
        let (txid, tx) = self.chain.spender(instance.collateral)?;
        (burned(tx) >= instance.manifest.instance.capacity()).then_some(txid)
    }

    /// P5. That the collateral stays and nobody believes the accuser is part of P2's check.
    fn check_accusation(&mut self) {
        let Some(stake) = self.puppet.as_ref().and_then(|puppet| puppet.stake) else { return };
        match self.chain.spender(stake) {
            Some((_, tx)) if burned(tx) > bitcoin::Amount::ZERO && self.slash().is_none() => {
                self.count("end: false accusation disproved");
            }
            _ => self.breach("P5", "a false accuser has kept its stake"),
        }
    }

    /// A restarted member still has every event that it had shown.
    pub(crate) fn check_restart(&mut self, id: Id) {
        if self.member(id).is_some_and(|it| it.last_event() < self.witness.records[id].last_event) {
            self.breach("durability", format!("{} lost events in a crash", self.nodes[id].name));
        }
        if let Some(problem) = self
            .operator()
            .filter(|_| id == crate::world::OPERATOR)
            .and_then(|it| it.status(self.clock().instant).ok()?.guard_problem)
        {
            self.breach("restart", problem);
        }
    }

    /// Each order that was taken is in the history, and each payment that was ordered once was made
    /// once and has reached its recipient.
    fn check_acknowledged(&mut self, id: Id) {
        let (name, history) = (self.nodes[id].name, self.history(id));
        let (mut ordered, mut is_lost) = (0, false);
        for wish in self.wishes.iter().filter(|wish| wish.by == id) {
            let Some(Ok(activity)) = wish.answer else { continue };
            is_lost |= history.iter().all(|it| it.id != activity);
            ordered += usize::from(matches!(wish.order, Order::Pay(_)));
        }
        let sent = Vec::from_iter(history.iter().filter(|it| it.kind == ActivityKind::Send));
        if is_lost || sent.len() != ordered {
            self.breach("durability", format!("{name}'s history is not what it was ordered to do"));
        }
        let done = sent.iter().filter(|it| it.status == ActivityStatus::Done);
        for txid in done.flat_map(|it| &it.txids) {
            if !self.witness.records.iter().any(|record| record.credited.contains(txid)) {
                self.breach("durability", format!("{name}'s payment {txid} never arrived"));
            }
        }
        for txid in self.witness.records[id].accepted.clone() {
            let mut entries = history.iter().filter(|it| it.kind == ActivityKind::Receive);
            let status = entries.find(|it| it.txids.contains(&txid)).map(|it| it.status);
            let is_tainted = self.is_tainted(&self.witness.payments[&txid].history);
            if status.is_none() || (status != Some(ActivityStatus::Accepted) && !is_tainted) {
                self.breach("durability", format!("{name}'s accepted payment is now {status:?}"));
            }
        }
    }
}
