//! The running attempt. It is never stored: without the operator's last signature its commitment
//! cannot confirm, so giving it up costs nothing.

use std::time::Instant;

use arktower_protocol::keychain::KeyRole;
use arktower_protocol::messages::operator::{RoundReply, RoundStep};
use arktower_protocol::messages::{Refusal, RefusalKind};
use arktower_protocol::round::{Attempt, Phase, RequestId};
use arktower_protocol::units::Height;
use bitcoin::Amount;

use crate::Operator;
use crate::fault::{Fault, Result};
use crate::policy::millis;

pub(super) struct Running {
    pub(super) attempt: Attempt,
    pub(super) seats: Vec<RequestId>,
    pub(super) expiry: Height,
    /// When the present phase times out.
    pub(super) deadline: Instant,
}

impl Running {
    pub(super) fn seat(&self, id: RequestId) -> Option<usize> {
        self.seats.iter().position(|seated| *seated == id)
    }

    pub(super) fn step(&self, id: RequestId) -> Result<RoundStep> {
        let (attempt, salt) = (&self.attempt, self.attempt.salt());
        Ok(match (self.seat(id).filter(|who| attempt.awaits(*who)), attempt.phase()) {
            (Some(who), Phase::Nonces) => RoundStep::Propose(Box::new(attempt.proposal(who)?)),
            (Some(who), Phase::Partials) => RoundStep::Sign(salt, attempt.aggregate_nonces(who)?),
            (Some(who), Phase::Authorisations) => {
                RoundStep::Authorise(salt, attempt.signatures(who)?)
            }
            _ => RoundStep::Wait,
        })
    }
}

impl Operator {
    /// Takes the reply that the attempt waits for. Repeats and late replies are ignored.
    pub(super) fn take_reply(
        &mut self,
        now: Instant,
        id: RequestId,
        reply: &RoundReply,
    ) -> Result<()> {
        let Some(running) = &mut self.rounds.running else { return Ok(()) };
        let Some(who) = running.seat(id).filter(|who| running.attempt.awaits(*who)) else {
            return Ok(());
        };
        let attempt = &mut running.attempt;
        let (current, phase) = (attempt.salt(), attempt.phase());
        let taken = match (reply, phase) {
            (RoundReply::Nonces(salt, nonces), Phase::Nonces) if *salt == current => {
                attempt.add_nonces(who, nonces.clone())
            }
            (RoundReply::Partials(salt, partials), Phase::Partials) if *salt == current => {
                attempt.add_partials(who, partials.clone())
            }
            (RoundReply::Authorise(salt, signed), Phase::Authorisations) if *salt == current => {
                attempt.add_authorisation(who, signed.clone())
            }
            _ => return Ok(()),
        };
        if attempt.phase() != phase {
            running.deadline = now + millis(self.policy.round_timeout_ms);
        }
        if let Err(error) = taken {
            self.leave_out(now, id, Refusal::new(RefusalKind::Invalid, error));
            self.end_attempt()?;
        }
        Ok(())
    }

    pub(super) fn leave_out(&mut self, now: Instant, id: RequestId, offence: Refusal) {
        if let Some(owner) = self.queue.get(id).map(|it| it.participant.owner()) {
            self.bans.strike(now, owner, offence.reason.clone());
            // A banned key's other requests would hold their places for as long as the ban.
            if let Err(ban) = self.bans.check(now, owner) {
                let own = self.queue.waiting().filter(|(_, it)| it.participant.owner() == owner);
                let idle =
                    own.map(|(id, _)| id).filter(|other| *other != id && !self.is_seated(*other));
                Vec::from_iter(idle).into_iter().for_each(|id| self.queue.dismiss(id, ban.clone()));
            }
        }
        self.queue.dismiss(id, offence);
    }

    /// Does the operator's own part. An error ends the attempt.
    pub(super) fn drive_attempt(&mut self, now: Instant) -> Result<()> {
        let least_expiry = self.height() + self.terms.timing.lifetime;
        let is_replaying = self.chain.sight(now).is_err();
        let is_late = self.rounds.running.as_ref().is_some_and(|it| self.is_late(now, it.deadline));
        let Some(running) = &mut self.rounds.running else { return Ok(()) };
        let attempt = &mut running.attempt;
        match attempt.phase() {
            // Blocks have come so fast that users are right to refuse the batch.
            _ if running.expiry < least_expiry => {}
            Phase::Operator => {
                attempt.sign_tree(&self.guard.sign_tree(attempt)?)?;
                running.deadline = now + millis(self.policy.round_timeout_ms);
                return Ok(());
            }
            Phase::Complete if is_late || !is_replaying => self.finish_attempt(now)?,
            _ if !is_late => return Ok(()),
            _ => {
                let seats = running.seats.iter().enumerate();
                let silent = seats.filter(|(who, _)| attempt.awaits(*who)).map(|(_, id)| *id);
                for id in silent.collect::<Vec<_>>() {
                    let offence = "it did not answer in time in a round";
                    self.leave_out(now, id, Refusal::new(RefusalKind::NotNow, offence));
                }
            }
        }
        Ok(self.end_attempt()?)
    }

    fn finish_attempt(&mut self, now: Instant) -> Result<()> {
        let Some(Running { attempt, seats, expiry, .. }) = self.rounds.running.take() else {
            return Ok(());
        };
        if !self.are_still_good(now, &seats)? {
            return Ok(());
        }
        let outcome = attempt.finish(&self.keypair(KeyRole::Boarding)?)?;
        self.rounds.change = None;
        self.rounds.survivors.clear();
        self.publish(outcome, seats, expiry, Amount::ZERO)
    }

    /// Checks the requests a last time before their commitment is signed, and deals with one that fails.
    pub(super) fn are_still_good(&mut self, now: Instant, seats: &[RequestId]) -> Result<bool> {
        let tip = self.tip(now)?;
        for id in seats {
            let Some(participant) = self.queue.get(*id).map(|it| it.participant.clone()) else {
                return Ok(false);
            };
            // An owner who unrolled its VTXO after authorising has spoiled the attempt.
            match self.check_request(now, &participant, tip) {
                Ok(()) => continue,
                Err(Fault::Refused(refusal)) if refusal.kind == RefusalKind::Unusable => {
                    self.leave_out(now, *id, refusal);
                }
                Err(fault) => self.turn_away(*id, fault)?,
            }
            return Ok(false);
        }
        Ok(true)
    }
}
