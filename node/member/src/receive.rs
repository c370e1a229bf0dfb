//! A payment to this node, from its arrival to the verdict.

use std::time::{Duration, Instant};

use arktower_api::member::ActivityStatus;
use arktower_gossip::Command;
use arktower_ledger::Window;
use arktower_ledger::acceptance::{self, Reason};
use arktower_protocol::history::HistoryDigest;
use arktower_protocol::messages::member::{Broadcast, Receipt};
use arktower_protocol::units::Blocks;
use bitcoin::{OutPoint, Txid, XOnlyPublicKey};

use crate::coin::{Coin, Standing};
use crate::fault::{Fault, Result};
use crate::journal::why_not;
use crate::node::Node;
use crate::outbox::Topic;

/// Windows open at once. Later payments wait their turn.
const MAX_OPEN_WINDOWS: usize = 1_000;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(30);

/// A payment that is being checked. None of this is stored: a restart opens a new window.
pub(crate) struct Arrival {
    arrived: Instant,
    window: Window,
    /// The history that has gone out. Only its broadcast opens the window, and only its receipts
    /// count: another with the same txid could hide a conflict from the members.
    announced: Option<HistoryDigest>,
    /// Whether the latest wait has run out, or could not begin.
    closed: bool,
    /// Whether something has happened that could change the verdict.
    stirred: bool,
    retry: Duration,
}

impl Node {
    /// Lines up a payment for a window.
    pub(crate) fn expect(&mut self, payment: Txid) {
        let (arrived, window) = (self.now, Window::new(self.me));
        let (announced, closed, stirred) = Default::default();
        let arrival = Arrival { arrived, window, announced, closed, stirred, retry: FIRST_RETRY };
        self.arrivals.entry(payment).or_insert(arrival);
    }

    /// Starts again for a payment whose history has changed.
    pub(crate) fn expect_anew(&mut self, payment: Txid) {
        self.arrivals.remove(&payment);
        self.outbox.wake(Topic::Window(payment));
        self.expect(payment);
    }

    /// A payment's wait, unless the network's answer is about a history that it no longer has.
    fn announced(&mut self, payment: Txid) -> Option<&mut Arrival> {
        self.arrivals.get_mut(&payment).filter(|arrival| arrival.announced.is_some())
    }

    /// This node's coins from one transaction.
    pub(crate) fn coins_of(&self, txid: Txid) -> impl Iterator<Item = (&OutPoint, &Coin)> {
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
        self.arrivals.entry(payment).and_modify(|it| it.announced = Some(history.digests().1));
        let tag = self.outbox.tag(Some(Topic::Window(payment)));
        let message = Broadcast::Payment { history, wants_receipts: true };
        self.outbox.push(Command::Publish { tag, message });
    }

    pub(crate) fn handle_announced(&mut self, payment: Txid, succeeded: bool) {
        let (delta, now) = (self.delta(), self.now);
        match (self.announced(payment), delta) {
            (Some(arrival), Some(delta)) if succeeded => {
                arrival.window.handle_announced(now);
                arrival.closed = false;
                let tag = self.outbox.tag(Some(Topic::Window(payment)));
                self.outbox.push(Command::Barrier { tag, after: 2 * delta });
            }
            _ => self.close_window(payment),
        }
    }

    /// 2Δ has passed, and all that arrived in that time has been handled.
    pub(crate) fn handle_barrier(&mut self, payment: Txid) {
        let now = self.now;
        if let Some(arrival) = self.announced(payment) {
            arrival.window.handle_drained(now);
        }
        self.close_window(payment);
    }

    fn close_window(&mut self, payment: Txid) {
        if let Some(arrival) = self.announced(payment) {
            let pause = arrival.retry;
            (arrival.closed, arrival.stirred) = (true, true);
            arrival.retry = LAST_RETRY.min(2 * pause);
            self.rest(Topic::Window(payment), pause);
        }
    }

    pub(crate) fn handle_receipt(&mut self, member: XOnlyPublicKey, receipt: Receipt) {
        let mut manifests = self.covers.values().map(|cover| cover.manifest());
        if manifests.any(|manifest| manifest.member(member).is_some())
            && let Some(arrival) = self.arrivals.get_mut(&receipt.payment)
            && arrival.announced == Some(receipt.history)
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
        if self.is_disk_low {
            return Ok(Err(Reason::LowDisk));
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
