//! Rounds. A request waits in the [`queue`], is given a place by [`seating`], takes part in
//! [`signing`], and ends with its [`commitment`]. A handover is signed in [`leaving`] instead, and
//! at the successor in [`hosting`].

mod bans;
mod commitment;
mod hosting;
mod leaving;
mod queue;
mod seating;
mod signing;

use std::collections::BTreeSet;
use std::slice;
use std::time::Instant;

use arktower_protocol::messages::operator::{RoundMessage, RoundStep};
use arktower_protocol::messages::{Refusal, RefusalKind};
use arktower_protocol::round::{Funding, Participant, RequestId, RoundRequest};
use arktower_protocol::units::Height;
use arktower_protocol::wire::Signed;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, XOnlyPublicKey};

pub(crate) use bans::Bans;
pub(crate) use commitment::{Commitment, SUMMARIES};
pub(crate) use hosting::Hosted;
pub(crate) use queue::Queue;

use crate::fault::{Fault, Result, refuse};
use crate::policy::millis;
use crate::records::SERVED;
use crate::{Fatal, Operator};
use queue::Request;
use signing::Running;

/// Requests that may wait at once, in all and of one owner.
const MAX_WAITING: usize = 4_096;
const MAX_WAITING_EACH: usize = 64;
/// The wallet's name for the coins of the running attempt.
const LABEL: &str = "round";

/// The state of rounds that a restart may lose.
#[derive(Default)]
pub(crate) struct Rounds {
    running: Option<Running>,
    /// After a round could not start, the next try waits until then.
    rest_until: Option<Instant>,
    /// The change script of the next commitment, so that failed attempts use up no addresses.
    change: Option<ScriptBuf>,
    /// The seats of the last attempt. While any of them waits, no newcomer is seated: otherwise
    /// one user with many keys could spoil every attempt.
    survivors: Vec<RequestId>,
    problem: Option<String>,
    leaving: leaving::Leaving,
    hosting: hosting::Hosting,
}

impl Rounds {
    /// What holds up a round, or else what went wrong with the last handover.
    pub(crate) fn problem(&self) -> Option<String> {
        self.problem.clone().or(self.leaving.problem.clone())
    }
}

impl Operator {
    pub(crate) fn register(
        &mut self,
        now: Instant,
        signed: &Signed<RoundRequest>,
    ) -> Result<RoundStep> {
        let (owner, request) = signed.verify(self.ark)?;
        let id = RequestId::of(self.ark, signed);
        if self.queue.get(id).is_some() || self.store.get(&SERVED, &id)?.is_some() {
            return self.round_step(now, id);
        }
        let forfeits = self.find_vtxos(request.forfeits.iter().copied())?;
        let forfeits = forfeits.iter().map(|record| record.vtxo).collect();
        let participant = Participant::new(owner, request.clone(), forfeits)?;
        let fee = self.check_fee(&participant)?;
        let owners: Vec<_> = self.queue.waiting().map(|(_, it)| it.participant.owner()).collect();
        if owners.len() >= MAX_WAITING
            || owners.iter().filter(|other| **other == owner).count() >= MAX_WAITING_EACH
        {
            return refuse(RefusalKind::NotNow, "too many requests wait for a round; try again");
        }
        let superseded = self.queued_claims(owner, participant.inputs())?;
        self.check_request(now, &participant, self.tip(now)?)?;
        let wallet = self.chain.balance();
        let needed = Funding::needed(slice::from_ref(&participant), 1, FeeRate::BROADCAST_MIN)?;
        let needed = needed + request.handover.map_or(Amount::ZERO, |moved| moved.amount);
        if needed > wallet.confirmed + wallet.pending + wallet.locked {
            return Err(too_little_liquidity().into());
        }
        self.supersede(superseded);
        // One that was left out comes back as a newcomer.
        self.rounds.survivors.retain(|survivor| *survivor != id);
        self.rounds.leaving.survivors.retain(|survivor| *survivor != id);
        self.queue.insert(id, Request { participant, fee, round: None });
        self.round_step(now, id)
    }

    /// What the request pays, if that is enough.
    fn check_fee(&self, participant: &Participant) -> Result<Amount> {
        let request = participant.request();
        let boarded: Amount = request.boardings.iter().map(|boarding| boarding.amount).sum();
        let forfeited: Amount = participant.forfeits().iter().map(|vtxo| vtxo.spec.amount).sum();
        let exited: Amount = request.exits.iter().map(|exit| exit.value).sum();
        // A participant is balanced, so this cannot go below zero.
        let paid = boarded + forfeited - exited - request.vtxos.iter().copied().sum();
        let (paid, due) = match request.handover {
            Some(moved) => (paid - moved.amount, self.policy.fees().handover.on(forfeited)),
            None => (paid, self.policy.fees().fee(boarded, forfeited, exited)),
        };
        if paid < due {
            let (paid, due) = (paid.to_sat(), due.to_sat());
            let reason = format!("the request pays {paid} sat, but the fee is {due} sat");
            return refuse(RefusalKind::FeeTooLow, reason);
        }
        Ok(paid)
    }

    /// All that can change while a request waits. It is checked on arrival, when the request is
    /// seated, and before its commitment is signed.
    fn check_request(
        &mut self,
        now: Instant,
        participant: &Participant,
        tip: Height,
    ) -> Result<()> {
        let request = participant.request();
        if !(request.boardings.is_empty() && request.vtxos.is_empty()) {
            self.check_open()?;
        }
        if request.handover.is_some() && self.policy.successor.is_none() {
            let reason = "the operator has named no successor; offboard, and board there";
            return refuse(RefusalKind::Forbidden, reason);
        }
        self.bans.check(now, participant.owner())?;
        for record in self.find_vtxos(request.forfeits.iter().copied())? {
            self.check_vtxo(&record, tip)?;
            self.guard.check_unsigned(&self.terms, &record.vtxo)?;
        }
        self.check_boardings(participant.owner(), &request.boardings)
    }

    /// The requests that hold any of `inputs`, if all can give way to a later wish of their `owner`.
    pub(crate) fn queued_claims(
        &self,
        owner: XOnlyPublicKey,
        inputs: impl Iterator<Item = OutPoint>,
    ) -> Result<BTreeSet<RequestId>> {
        let mut claims = BTreeSet::new();
        for at in inputs {
            let Some((id, request)) = self.queue.claim(at) else { continue };
            if request.participant.owner() != owner {
                return Err(arktower_protocol::Invalid::WrongOwner(at).into());
            }
            if request.round.is_some() || self.is_seated(id) {
                return refuse(
                    RefusalKind::NotNow,
                    format!("{at} is in a round; wait for its end"),
                );
            }
            claims.insert(id);
        }
        Ok(claims)
    }

    pub(crate) fn supersede(&mut self, requests: BTreeSet<RequestId>) {
        for id in requests {
            let reason = "a later request of the owner's has taken an input";
            self.queue.dismiss(id, Refusal::new(RefusalKind::Invalid, reason));
        }
    }

    pub(crate) fn handle_round(
        &mut self,
        now: Instant,
        message: &Signed<RoundMessage>,
    ) -> Result<RoundStep> {
        let (signer, RoundMessage { request: id, reply }) = message.verify(self.ark)?;
        if self.queue.get(*id).is_some_and(|request| request.participant.owner() != signer) {
            return refuse(RefusalKind::Forbidden, "the request has another owner");
        }
        self.take_reply(now, *id, reply)?;
        self.take_forfeits(now, *id, reply)?;
        self.round_step(now, *id)
    }

    fn round_step(&mut self, now: Instant, id: RequestId) -> Result<RoundStep> {
        let Some(request) = self.queue.get(id) else {
            let dropped = || RoundStep::Dropped(self.queue.reason(id));
            return Ok(self.store.get(&SERVED, &id)?.map_or_else(dropped, RoundStep::Committed));
        };
        if let Some(commitment) = request.round.and_then(|round| self.commitments.get(&round)) {
            return Ok(RoundStep::Committed(commitment.txid()));
        }
        match (self.queue.hear(now, id), self.rounds.leaving.step(id), &self.rounds.running) {
            (Some(delay), ..) => Err(delay.into()),
            (None, Some(step), _) => Ok(step),
            (None, None, Some(running)) => running.step(id),
            (None, None, None) => Ok(RoundStep::Wait),
        }
    }

    fn is_seated(&self, id: RequestId) -> bool {
        self.rounds.running.as_ref().is_some_and(|running| running.seat(id).is_some())
            || self.rounds.leaving.step(id).is_some()
    }

    pub(crate) fn drive_rounds(&mut self, now: Instant) -> Result<(), Fatal> {
        for (id, heard) in self.queue.last_heard(now) {
            let deadline = heard + millis(self.policy.round_timeout_ms);
            if self.is_late(now, deadline) && !self.is_seated(id) {
                let reason = "the request was not asked about in time; ask again";
                self.queue.dismiss(id, Refusal::new(RefusalKind::NotNow, reason));
            }
        }
        self.drive_leaving(now)?;
        self.drive_hosting(now)?;
        let driven = match self.rounds.running {
            Some(_) => self.drive_attempt(now),
            None => self.start_attempt(now),
        };
        match driven {
            Ok(()) => Ok(()),
            Err(Fault::Fatal(fatal)) => Err(fatal),
            Err(fault) => {
                let problem = Some(fault.to_string());
                if self.rounds.problem != problem {
                    tracing::warn!(%fault, "a round is held up");
                }
                self.rounds.problem = problem;
                self.rounds.rest_until = Some(now + crate::RETRY);
                self.end_attempt()
            }
        }
    }

    /// Frees the running attempt's coins. Its requests wait again, unless a commitment was signed.
    fn end_attempt(&mut self) -> Result<(), Fatal> {
        self.rounds.running = None;
        Ok(self.chain.unlock(LABEL)?)
    }
}

fn too_little_liquidity() -> Refusal {
    let reason = "the operator has too little liquidity for this request now; wait, ask for less, \
                  or exit without it";
    Refusal::new(RefusalKind::NotNow, reason)
}
