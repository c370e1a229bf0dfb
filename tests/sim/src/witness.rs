//! What the simulator sees go in and out of the nodes. The checks rest on this and on the chain,
//! and ask a node only what it tells its user.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arktower_api::member::VtxoState;
use arktower_gossip::{Command, Event, Tag};
use arktower_protocol::history::{History, StepDigest, VerifiedHistory, VerifiedStep};
use arktower_protocol::messages::member::{Broadcast, MemberRequest};
use arktower_protocol::messages::{Request, Response};
use bitcoin::{Amount, OutPoint, Txid};

use crate::world::{Id, Millis, World};

/// A fully signed payment.
pub(crate) struct Payment {
    pub(crate) history: VerifiedHistory,
    /// Every outpoint on its paths, and what spends it there.
    pub(crate) spends: BTreeMap<OutPoint, Txid>,
}

impl Payment {
    pub(crate) fn conflicts(&self, other: &Self) -> bool {
        self.spends.iter().any(|(at, by)| other.spends.get(at).is_some_and(|other| other != by))
    }
}

/// What one member has been told, and what it has told.
#[derive(Default)]
pub(crate) struct Record {
    pub(crate) heard: BTreeSet<Txid>,
    pub(crate) credited: BTreeSet<Txid>,
    pub(crate) accepted: BTreeSet<Txid>,
    /// Those that it has signed a receipt for, or accepted.
    pub(crate) locked: BTreeSet<Txid>,
    /// When each payment's first window opened.
    pub(crate) announced: BTreeMap<Txid, Millis>,
    pub(crate) receipts: BTreeSet<(Txid, Id)>,
    pub(crate) caught_up: BTreeSet<Id>,
    pub(crate) has_evidence: bool,
    /// Each VTXO that it ever showed, and whether it was void when last shown.
    pub(crate) shown: BTreeMap<OutPoint, (Amount, bool)>,
    pub(crate) last_event: u64,
    windows: BTreeMap<Tag, Txid>,
    catch_ups: BTreeMap<Tag, Id>,
    /// Whether its next events may be from the turn in which it crashed.
    is_restarting: bool,
}

/// What an event tells a member, if it lives to the end of that turn.
pub(crate) enum News {
    Payment(Txid),
    Evidence,
    Announced(Txid),
    Receipt(Txid, Id),
    CaughtUp(Id),
    Behind(Id),
}

pub(crate) struct Witness {
    pub(crate) payments: BTreeMap<Txid, Payment>,
    pub(crate) records: Vec<Record>,
    steps: BTreeMap<StepDigest, Arc<VerifiedStep>>,
}

impl Witness {
    pub(crate) fn new(nodes: usize) -> Self {
        let records = (0..nodes).map(|_| Record::default()).collect();
        Self { payments: BTreeMap::new(), records, steps: BTreeMap::new() }
    }

    pub(crate) fn add(&mut self, history: &VerifiedHistory) -> Txid {
        self.steps.extend(history.steps().iter().map(|step| (step.step().digest(), step.clone())));
        let txs = history.transactions().into_iter();
        let spends =
            txs.flat_map(|it| it.tx.input.iter().map(|input| (input.previous_output, it.txid)));
        let payment = Payment { spends: spends.collect(), history: history.clone() };
        if history.tip().sender().is_some() {
            self.payments.insert(history.tip().txid(), payment);
        }
        history.tip().txid()
    }

    pub(crate) fn note(&mut self, id: Id, now: Millis, news: News) {
        let record = &mut self.records[id];
        match news {
            News::Payment(txid) => _ = record.heard.insert(txid),
            News::Evidence => record.has_evidence = true,
            News::Announced(txid) => _ = record.announced.entry(txid).or_insert(now),
            News::Receipt(txid, from) => _ = record.receipts.insert((txid, from)),
            News::CaughtUp(peer) => _ = record.caught_up.insert(peer),
            News::Behind(peer) => _ = record.caught_up.remove(&peer),
        }
    }

    /// The node's process has ended.
    pub(crate) fn forget(&mut self, id: Id) {
        let record = &mut self.records[id];
        (record.windows, record.catch_ups, record.caught_up, record.announced) = Default::default();
        record.is_restarting = true;
    }

    /// A power cut may take from a member what it has heard but not yet vouched for.
    pub(crate) fn forget_hearsay(&mut self, id: Id) {
        let Record { heard, locked, credited, .. } = &mut self.records[id];
        heard.retain(|txid| locked.contains(txid) || credited.contains(txid));
    }
}

impl World {
    pub(crate) fn read_history(&mut self, history: &History) -> Txid {
        let steps = &self.witness.steps;
        match history.0.last().and_then(|tip| steps.get(&tip.digest())) {
            Some(known) => known.txid(),
            None => {
                let verified = history.verify(&self.terms(), |digest| steps.get(digest).cloned());
                self.witness.add(&verified.expect("nodes send only valid histories"))
            }
        }
    }

    fn read_broadcast(&mut self, message: &Broadcast) -> Option<News> {
        match message {
            Broadcast::Payment { history, .. } => Some(News::Payment(self.read_history(history))),
            Broadcast::DoubleSign(_) => Some(News::Evidence),
            _ => None,
        }
    }

    pub(crate) fn read_event(&mut self, id: Id, event: &Event) -> Vec<News> {
        let record = &self.witness.records[id];
        match event {
            Event::Broadcast { message, .. } => Vec::from_iter(self.read_broadcast(message)),
            Event::Published { tag, result: Ok(()) } => {
                Vec::from_iter(record.windows.get(tag).copied().map(News::Announced))
            }
            Event::Request {
                from, request: Request::Member(MemberRequest::Receipt(it)), ..
            } => {
                vec![News::Receipt(it.unverified().payment, self.id_of(*from))]
            }
            Event::Request { request: Request::Member(MemberRequest::Payment(it)), .. } => {
                vec![News::Payment(self.read_history(it))]
            }
            Event::Response { tag, result: Ok(Response::CatchUp(page)) } => {
                let peer = record.catch_ups.get(tag).copied().filter(|_| page.complete);
                let items = page.items.iter().filter_map(|item| self.read_broadcast(item));
                items.chain(peer.map(News::CaughtUp)).collect()
            }
            Event::Response { result: Ok(Response::Inbox(page)), .. } => {
                page.items.iter().map(|item| News::Payment(self.read_history(item))).collect()
            }
            Event::Disconnected(peer) => vec![News::Behind(self.id_of(*peer))],
            Event::Overflow => (0..self.nodes.len()).map(News::Behind).collect(),
            _ => Vec::new(),
        }
    }

    pub(crate) fn read_command(&mut self, id: Id, command: &Command) {
        match command {
            Command::Publish { tag, message: Broadcast::Payment { history, wants_receipts } } => {
                let txid = self.read_history(history);
                let record = &mut self.witness.records[id];
                record.heard.insert(txid);
                record.windows.extend(wants_receipts.then_some((*tag, txid)));
            }
            Command::Request { request: Request::Member(MemberRequest::Payment(it)), .. } => {
                let txid = self.read_history(it);
                self.witness.records[id].heard.insert(txid);
            }
            Command::Request { request: Request::Member(MemberRequest::Receipt(it)), .. } => {
                self.check_lock(id, it.unverified().payment);
            }
            Command::Request { tag, to, request: Request::Member(MemberRequest::CatchUp(_)) } => {
                let peer = self.id_of(*to);
                self.witness.records[id].catch_ups.insert(*tag, peer);
            }
            _ => {}
        }
    }

    /// Reads what a member has told its user since its last turn.
    pub(crate) fn read_journal(&mut self, id: Id) {
        let record = &mut self.witness.records[id];
        let (is_late, last) = (std::mem::take(&mut record.is_restarting), record.last_event);
        let Some(member) = self.member(id).filter(|it| it.last_event() > last) else { return };
        let (events, vtxos) = (member.events(last, usize::MAX).unwrap_or_default(), member.vtxos());
        let shown =
            vtxos.iter().map(|it| (it.outpoint, (it.amount_sat, it.state == VtxoState::Void)));
        self.witness.records[id].shown.extend(shown);
        for event in events {
            let record = &mut self.witness.records[id];
            record.last_event = event.id;
            let payment = event.activity.as_ref().and_then(|it| it.txids.first().copied());
            match (event.kind.as_str(), payment) {
                ("double_sign.detected", _) => record.has_evidence = true,
                ("payment.received", Some(txid)) => _ = record.credited.insert(txid),
                ("payment.accepted", Some(txid)) => {
                    record.accepted.insert(txid);
                    self.count("payment: accepted");
                    self.check_lock(id, txid);
                    if !is_late {
                        self.check_rules(id, txid);
                    }
                }
                ("payment.pending" | "payment.rejected" | "payment.lost", _) => {
                    let reason = event.activity.and_then(|it| it.reason);
                    reason.into_iter().for_each(|why| self.count(format!("payment: {}", why.code)));
                }
                _ => {}
            }
        }
    }
}
