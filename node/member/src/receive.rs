//! A payment to this node, from its arrival to the verdict.

use std::time::{Duration, Instant};

use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_gossip::Command;
use arktower_ledger::Window;
use arktower_ledger::acceptance::{self, Reason};
use arktower_protocol::history::{VerifiedHistory, VerifiedStep};
use arktower_protocol::limits::DUST;
use arktower_protocol::messages::member::Broadcast;
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::Vtxo;
use arktower_store::Table;
use bitcoin::{OutPoint, Txid, XOnlyPublicKey};

use crate::coin::{Coin, Standing};
use crate::fault::{Fault, Result, invalid};
use crate::journal::{ActivityId, why_not};
use crate::node::Node;
use crate::outbox::Topic;

/// Every payment ever received, so that a replay is not credited again.
pub(crate) const RECEIVED: Table<Txid, ActivityId> = Table::new("received");

/// Windows open at once. Later payments wait their turn.
const MAX_OPEN_WINDOWS: usize = 1_000;
/// Steps in all its coins' histories, from which on a node is choosy about more.
const MAX_HELD_STEPS: usize = 20_000;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(30);

/// A payment that is being checked. None of this is stored: a restart opens a new window.
pub(crate) struct Arrival {
    arrived: Instant,
    window: Window,
    /// Whether the latest wait has run out, or could not begin.
    closed: bool,
    /// Whether something has happened that could change the verdict.
    stirred: bool,
    retry: Duration,
}

pub(crate) enum Bearing {
    /// This node made the payment, and still counts an input as its own.
    Forgotten,
    /// It pays this node, and has not been credited.
    New,
    /// It has been credited, with a history that the chain has not borne out.
    Doubted,
}

impl Node {
    /// Takes the outputs for this node from a recorded history. An ancestor can hold some too, if
    /// its sender never announced it.
    pub(crate) fn collect(&mut self, history: &VerifiedHistory) -> Result<()> {
        let terms = self.terms;
        for step in history.steps() {
            let own = || {
                let find = |txid| history.steps().iter().find(|step| step.txid() == txid).cloned();
                VerifiedHistory::assemble(&terms, step.clone(), |txid| Ok::<_, Fault>(find(txid)))
            };
            match self.bearing(step)? {
                Some(Bearing::Forgotten) => self.recall_payment(step, history)?,
                Some(Bearing::New) => self.credit(step, own()?)?,
                Some(Bearing::Doubted) => {
                    let corrected = self.correct(own()?);
                    self.tolerate(corrected)?;
                }
                None => {}
            }
        }
        Ok(())
    }

    /// What a step could change about this node's coins, if anything.
    pub(crate) fn bearing(&self, step: &VerifiedStep) -> Result<Option<Bearing>> {
        let is_held = |vtxo: &Vtxo| self.coins.contains_key(&vtxo.outpoint);
        let is_doubted = |(_, coin): (_, &Coin)| coin.lost || coin.standing == Standing::Checking;
        Ok(match step.sender() {
            Some(sender) if sender == self.me => {
                step.inputs().iter().any(is_held).then_some(Bearing::Forgotten)
            }
            Some(_) if step.outputs().iter().any(|vtxo| vtxo.spec.owner == self.me) => {
                match self.store.get(&RECEIVED, &step.txid())? {
                    None => Some(Bearing::New),
                    Some(_) => {
                        self.coins_of(step.txid()).any(is_doubted).then_some(Bearing::Doubted)
                    }
                }
            }
            _ => None,
        })
    }

    /// Takes another history of a known payment, if the chain bears it out. The operator can forge
    /// one with the true txids and a false batch, and deliver it first.
    fn correct(&mut self, history: VerifiedHistory) -> Result<()> {
        let payment = history.tip().txid();
        let differing = self.coins_of(payment).filter(|(_, coin)| coin.history != history);
        for (outpoint, coin) in differing.map(|(at, coin)| (*at, coin.clone())).collect::<Vec<_>>()
        {
            let is_false =
                coin.history.locate(outpoint, |at| self.chain.outputs(at))?.lost.is_some();
            if is_false && history.locate(outpoint, |at| self.chain.outputs(at))?.lost.is_none() {
                let Some(vtxo) = history.tip().outputs().get(outpoint.vout as usize) else {
                    continue;
                };
                let fresh = Coin::new(*vtxo, history.clone(), self.height());
                self.coins.insert(outpoint, Coin { payment: coin.payment, ..fresh });
                self.arrivals.remove(&payment);
                self.expect(payment);
            }
        }
        Ok(())
    }

    pub(crate) fn credit(&mut self, step: &VerifiedStep, history: VerifiedHistory) -> Result<()> {
        let me = self.me;
        let vtxos = || step.outputs().iter().filter(|vtxo| vtxo.spec.owner == me);
        // Its own claim only replaces a contract that it held.
        if step.sender() != Some(me) && !self.has_room(vtxos(), &history)? {
            tracing::warn!(txid = %step.txid(), "passing over a payment that is not worth its memory");
            return Ok(());
        }
        let amount = vtxos().map(|vtxo| vtxo.spec.amount).sum();
        let (id, entry) = self.journal.begin(ActivityKind::Receive, amount);
        entry.txids.push(step.txid());
        if let Some(reference) = vtxos().map(|vtxo| vtxo.spec.salt.reference()).next() {
            self.match_invoice(reference, id)?;
        }
        for vtxo in vtxos() {
            let coin = Coin::new(*vtxo, history.clone(), self.height());
            self.coins.insert(vtxo.outpoint, Coin { payment: Some(id), ..coin });
        }
        let message = format!("payment {} of {} sat has arrived", id.0, amount.to_sat());
        self.journal.tell_about(id, "payment.received", message)?;
        self.exits.add(history.transactions());
        self.batch.put(&RECEIVED, &step.txid(), &id)?;
        self.expect(step.txid());
        // The same step may come again before this turn ends.
        self.commit()
    }

    /// Each coin holds its history in memory, and the operator can forge histories for nothing. So a
    /// node that holds many takes only those that the chain bears out, and that pay for their length.
    /// A false one is an error, so that its descendants are not looked up in turn.
    pub(crate) fn has_room<'a>(
        &self,
        mut vtxos: impl Iterator<Item = &'a Vtxo>,
        history: &VerifiedHistory,
    ) -> Result<bool> {
        let held: usize = self.coins.values().map(|coin| coin.history.steps().len()).sum();
        if held < MAX_HELD_STEPS {
            return Ok(true);
        }
        let (least, first) =
            (DUST * history.steps().len() as u64, OutPoint::new(history.tip().txid(), 0));
        if vtxos.any(|vtxo| vtxo.spec.amount < least) || self.ledger.conflicts(history)? {
            return Ok(false);
        }
        match history.locate(first, |at| self.chain.outputs(at)) {
            Ok(path) if path.lost.is_some() => {
                Err(invalid(format!("passing over {}, which the chain belies", first.txid)))
            }
            _ => Ok(true),
        }
    }

    /// Lines up a payment for a window.
    pub(crate) fn expect(&mut self, payment: Txid) {
        let (arrived, window) = (self.now, Window::new(self.me));
        let arrival =
            Arrival { arrived, window, closed: false, stirred: false, retry: FIRST_RETRY };
        self.arrivals.entry(payment).or_insert(arrival);
    }

    /// This node's coins from one transaction.
    fn coins_of(&self, txid: Txid) -> impl Iterator<Item = (&OutPoint, &Coin)> {
        self.coins.range(OutPoint::new(txid, 0)..=OutPoint::new(txid, u32::MAX))
    }

    /// Judges the payments whose verdict may have changed, and announces those that are due.
    pub(crate) fn check_arrivals(&mut self) -> Result<()> {
        let payments: Vec<_> = self.arrivals.keys().copied().take(MAX_OPEN_WINDOWS).collect();
        for payment in payments {
            let stirred = self.arrivals.get_mut(&payment).map(|a| std::mem::take(&mut a.stirred));
            if stirred == Some(true) {
                self.decide(payment)?;
            }
            if self.arrivals.contains_key(&payment) && self.outbox.is_due(Topic::Window(payment)) {
                self.announce(payment);
            }
        }
        Ok(())
    }

    fn announce(&mut self, payment: Txid) {
        let Some(history) = self.coins_of(payment).next().map(|(_, coin)| coin.history.to_wire())
        else {
            self.arrivals.remove(&payment);
            return;
        };
        let tag = self.outbox.tag(Some(Topic::Window(payment)));
        let message = Broadcast::Payment { history, wants_receipts: true };
        self.outbox.push(Command::Publish { tag, message });
    }

    pub(crate) fn handle_announced(&mut self, payment: Txid, succeeded: bool) {
        let delta = self.delta();
        match (self.arrivals.get_mut(&payment), delta) {
            (Some(arrival), Some(delta)) if succeeded => {
                arrival.window.handle_announced(self.now);
                arrival.closed = false;
                let tag = self.outbox.tag(Some(Topic::Window(payment)));
                self.outbox.push(Command::Barrier { tag, after: 2 * delta });
            }
            _ => self.close_window(payment),
        }
    }

    /// 2Δ has passed, and all that arrived in that time has been handled.
    pub(crate) fn handle_barrier(&mut self, payment: Txid) {
        if let Some(arrival) = self.arrivals.get_mut(&payment) {
            arrival.window.handle_drained(self.now);
        }
        self.close_window(payment);
    }

    fn close_window(&mut self, payment: Txid) {
        if let Some(arrival) = self.arrivals.get_mut(&payment) {
            (arrival.closed, arrival.stirred) = (true, true);
            self.outbox.rest(Topic::Window(payment), self.now + arrival.retry);
            arrival.retry = LAST_RETRY.min(2 * arrival.retry);
        }
    }

    pub(crate) fn handle_receipt(&mut self, member: XOnlyPublicKey, payment: Txid) {
        let mut manifests = self.covers.values().map(|cover| cover.manifest());
        if manifests.any(|manifest| manifest.member(member).is_some())
            && let Some(arrival) = self.arrivals.get_mut(&payment)
        {
            arrival.window.handle_receipt(member);
            let unanimous = self
                .covers
                .values()
                .map(|cover| cover.manifest())
                .any(|manifest| arrival.window.receipts(manifest) == manifest.members.len());
            arrival.stirred |= arrival.closed || (self.policy.accept_early && unanimous);
        }
    }

    /// Has every payment that was found wanting judged again.
    pub(crate) fn reconsider(&mut self) {
        self.arrivals.values_mut().for_each(|arrival| arrival.stirred |= arrival.closed);
    }

    /// Rejects at once the payments that a double-sign has touched.
    pub(crate) fn reject_conflicts(&mut self) -> Result<()> {
        for payment in self.arrivals.keys().copied().collect::<Vec<_>>() {
            let Some((_, coin)) = self.coins_of(payment).next() else { continue };
            if self.ledger.is_double_signed(&coin.history)? {
                self.conclude(payment, Err(Reason::Conflict))?;
            }
        }
        Ok(())
    }

    fn decide(&mut self, payment: Txid) -> Result<()> {
        let verdict = match self.verdict(payment) {
            Ok(verdict) => verdict,
            Err(Fault::Passing(error)) => {
                tracing::debug!(%error, "cannot check a payment against the chain");
                Err(Reason::Blind)
            }
            Err(fatal) => return Err(fatal),
        };
        let Some(arrival) = self.arrivals.get(&payment) else { return Ok(()) };
        // Before the window closes, only an acceptance counts.
        if verdict.is_ok() || arrival.closed { self.conclude(payment, verdict) } else { Ok(()) }
    }

    fn verdict(&mut self, payment: Txid) -> Result<Result<(), Reason>> {
        let tip = self.look()?;
        if self.chain.alarm().is_some() {
            return Ok(Err(Reason::Blind));
        }
        let Some(coin) = self.coins_of(payment).next().map(|(_, coin)| coin.clone()) else {
            return Ok(Err(Reason::NoBatch));
        };
        let path = coin.history.locate(coin.vtxo.outpoint, |at| self.chain.outputs(at))?;
        self.take_mempool_evidence(&path)?;
        let screened = acceptance::screen(&self.ledger, &coin.history, &path)?;
        let fee_reserve = self.fee_reserve().shortfall_sat == bitcoin::Amount::ZERO;
        let Some(arrival) = self.arrivals.get(&payment) else { return Ok(Err(Reason::Conflict)) };
        // Any instance will do. If none does, the newest one's reason is given.
        let mut verdict = screened.and(Err(Reason::NotMember));
        for membership in self.live_covers() {
            let cover = self.cover_now(membership, fee_reserve)?;
            let (history, window) = (&coin.history, &arrival.window);
            verdict = acceptance::judge(&self.ledger, history, window, (tip, &path), &cover)?;
            if verdict.is_ok() {
                break;
            }
        }
        Ok(verdict)
    }

    pub(crate) fn conclude(&mut self, payment: Txid, verdict: Result<(), Reason>) -> Result<()> {
        let Some(arrival) = self.arrivals.get(&payment) else { return Ok(()) };
        let waited = self.now.saturating_duration_since(arrival.arrived);
        let coins: Vec<_> =
            self.coins_of(payment).map(|(at, c)| (*at, c.payment, c.since)).collect();
        // A passing reason gets as long as a new batch needs to become deep enough.
        let patience = self.terms.timing.confirmations + Blocks::new(1);
        let in_time = coins.iter().all(|(_, _, since)| self.height().since(*since) < patience);
        let (standing, status) = match verdict {
            Ok(()) => (Standing::Backed, ActivityStatus::Accepted),
            Err(Reason::Conflict) => (Standing::Rejected, ActivityStatus::Rejected),
            Err(Reason::NoBatch) => (Standing::Unbacked, ActivityStatus::Rejected),
            Err(reason) if reason.is_passing() && in_time => {
                (Standing::Checking, ActivityStatus::Pending)
            }
            Err(_) => (Standing::Unbacked, ActivityStatus::Pending),
        };
        if standing != Standing::Checking {
            self.arrivals.remove(&payment);
            if standing != Standing::Backed {
                self.watch_soon();
            }
            for (outpoint, ..) in &coins {
                if let Some(coin) = self.coins.edit(outpoint) {
                    (coin.standing, coin.lost) = (standing, verdict == Err(Reason::NoBatch));
                }
            }
        }
        let Some(id) = coins.iter().find_map(|(_, id, _)| *id) else { return Ok(()) };
        Ok(self.journal.update(id, |entry| {
            entry.status = status;
            entry.wait_ms = Some(u64::try_from(waited.as_millis()).unwrap_or(u64::MAX));
            entry.explain(verdict.err().map(why_not));
        })?)
    }
}
