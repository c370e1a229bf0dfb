//! A handover, on the old operator's side: it pays for its users' batch in the successor's Ark.
//!
//! It signs its coins last, when it holds every forfeit. From then on the commitment is one of its
//! own, and is bumped or voided like any other.

use std::time::{Duration, Instant};

use arktower_chain::ChainError;
use arktower_gossip::{Command, RequestError, Tag};
use arktower_protocol::connector::{SignedForfeit, connector_output};
use arktower_protocol::crypto::Salt;
use arktower_protocol::limits::{DUST, MAX_MOVES};
use arktower_protocol::messages::handover::HostStep;
use arktower_protocol::messages::operator::{OperatorRequest, RoundReply, RoundStep};
use arktower_protocol::messages::{Refusal, RefusalKind, Request, Response};
use arktower_protocol::round::handover::{Departure, Landing, Move, Plan};
use arktower_protocol::round::{Outcome, Participant, RequestId};
use bitcoin::{Amount, ScriptBuf};

use super::seating::FEE_TARGET;
use super::too_little_liquidity;
use crate::fault::{Fault, Result, refuse};
use crate::policy::millis;
use crate::{Fatal, Operator};

/// The wallet's name for the coins of the running plan.
const LABEL: &str = "handover";
const POLL: Duration = Duration::from_millis(100);
/// The successor has three steps to take, and may allow more time for each than this operator.
const SUCCESSORS_STEPS: u32 = 8;

#[derive(Default)]
pub(super) struct Leaving {
    running: Option<Running>,
    /// As in rounds, no newcomer is seated while any of the last plan's users waits.
    pub(super) survivors: Vec<RequestId>,
    rest_until: Option<Instant>,
    change: Option<ScriptBuf>,
    pub(super) problem: Option<String>,
}

struct Running {
    plan: Plan,
    seats: Vec<Seat>,
    /// What the users pay, and so the most that the successor may charge.
    fees: Amount,
    /// What it does charge, once it has signed the tree.
    charged: Option<Amount>,
    /// When to ask it again, unless a question is on its way.
    ask_at: Option<Instant>,
    deadline: Instant,
}

struct Seat {
    id: RequestId,
    participant: Participant,
    departure: Option<Departure>,
    forfeits: Option<Vec<SignedForfeit>>,
}

impl Running {
    fn tag(&self) -> Tag {
        Tag(u64::from_be_bytes(self.plan.salt.0.first_chunk().copied().unwrap_or_default()))
    }

    fn land(&mut self, landing: &Landing) -> Result<()> {
        let charged = landing.fee.as_ref().map_or(Amount::ZERO, |fee| fee.value);
        if charged > self.fees {
            let (charged, fees) = (charged.to_sat(), self.fees.to_sat());
            let reason =
                format!("it asks {charged} sat, but operator.handover_fee_sat brings {fees}");
            return refuse(RefusalKind::Forbidden, reason);
        }
        let counts = Vec::from_iter(self.seats.iter().map(|it| it.participant.forfeits().len()));
        let departures = self.plan.departures(landing, &counts)?;
        self.seats.iter_mut().zip(departures).for_each(|(seat, it)| seat.departure = Some(it));
        self.charged = Some(charged);
        Ok(())
    }
}

impl Leaving {
    /// A request's next step, if it is seated.
    pub(super) fn step(&self, id: RequestId) -> Option<RoundStep> {
        let running = self.running.as_ref()?;
        let seat = running.seats.iter().find(|seat| seat.id == id)?;
        let due = seat.departure.clone().filter(|_| seat.forfeits.is_none());
        Some(due.map_or(RoundStep::Wait, |it| RoundStep::Depart(running.plan.salt, Box::new(it))))
    }
}

impl Operator {
    pub(super) fn drive_leaving(&mut self, now: Instant) -> Result<(), Fatal> {
        let driven = match self.rounds.leaving.running {
            Some(_) => self.drive_plan(now),
            None => self.start_plan(now),
        };
        let Err(fault) = driven else { return Ok(()) };
        self.rounds.leaving.problem = Some(format!("a handover is held up: {fault}"));
        self.rounds.leaving.rest_until = Some(now + crate::RETRY);
        fault.into_refusal()?;
        self.end_plan()
    }

    fn end_plan(&mut self) -> Result<(), Fatal> {
        self.rounds.leaving.running = None;
        Ok(self.chain.unlock(LABEL)?)
    }

    fn start_plan(&mut self, now: Instant) -> Result<()> {
        let Leaving { survivors, rest_until, .. } = &self.rounds.leaving;
        let Some(waiting) = self.due_requests(now, true, survivors, *rest_until) else {
            return Ok(());
        };
        let (tip, fee_rate) = (self.tip(now)?, self.chain.fee_rate(FEE_TARGET)?);
        let (mut seats, mut moves, mut coins) = (Vec::new(), Vec::new(), Vec::new());
        let (mut fees, mut cost, mut connectors) = (Amount::ZERO, DUST, 0);
        for id in waiting {
            if seats.len() >= MAX_MOVES.min(self.policy.round_size.into()) {
                break;
            }
            let Some(request) = self.queue.get(id).cloned() else { continue };
            let (participant, fee) = (request.participant, request.fee);
            let Some(moved) = participant.request().handover else { continue };
            if moves.iter().any(|other: &Move| other.owner == moved.owner) {
                continue;
            }
            if let Err(fault) = self.check_request(now, &participant, tip) {
                self.turn_away(id, fault)?;
                continue;
            }
            let more = cost + moved.amount + fee + DUST * participant.forfeits().len() as u64;
            let needed =
                |count| more + Plan::mining_fee(count, fee_rate).unwrap_or(Amount::MAX_MONEY);
            coins = match self.chain.lock_coins(LABEL, needed) {
                Err(ChainError::InsufficientFunds { .. }) => {
                    self.queue.set_delay(id, Some(too_little_liquidity()));
                    continue;
                }
                locked => locked?,
            };
            self.queue.set_delay(id, None);
            (fees, cost, connectors) =
                (fees + fee, more, connectors + participant.forfeits().len());
            moves.push(moved);
            seats.push(Seat { id, participant, departure: None, forfeits: None });
        }
        let leaving = &mut self.rounds.leaving;
        leaving.survivors = seats.iter().map(|seat| seat.id).collect();
        if seats.is_empty() {
            leaving.rest_until = Some(now + crate::RETRY);
            return Ok(());
        }
        let change = match &leaving.change {
            Some(change) => change.clone(),
            None => leaving.change.insert(self.chain.new_address()?.script_pubkey()).clone(),
        };
        let (salt, connector) = (Salt::random(), connector_output(&self.terms, connectors));
        let plan = Plan { salt, from: self.ark, moves, coins, connector, change, fee_rate };
        let deadline = now + millis(self.policy.round_timeout_ms) * SUCCESSORS_STEPS;
        leaving.running =
            Some(Running { plan, seats, fees, charged: None, ask_at: Some(now), deadline });
        Ok(())
    }

    fn drive_plan(&mut self, now: Instant) -> Result<()> {
        let is_late =
            self.rounds.leaving.running.as_ref().is_some_and(|it| self.is_late(now, it.deadline));
        let Some(running) = &mut self.rounds.leaving.running else { return Ok(()) };
        let silent = running.seats.iter().filter(|seat| seat.forfeits.is_none());
        let silent: Vec<_> = silent.map(|seat| seat.id).collect();
        match running.charged {
            None if is_late => return Ok(self.blame_successor("it has not answered in time")?),
            None => {
                if running.ask_at.take_if(|due| *due <= now).is_some()
                    && let Some(to) = self.policy.successor()?
                {
                    let (tag, plan) = (running.tag(), Box::new(running.plan.clone()));
                    let request = Request::Operator(OperatorRequest::Host(plan));
                    self.send(Command::Request { tag, to, request });
                }
                return Ok(());
            }
            Some(_) if silent.is_empty() && (is_late || self.chain.sight(now).is_ok()) => {
                self.finish_plan(now)?
            }
            Some(_) if !is_late => return Ok(()),
            Some(_) => silent.into_iter().for_each(|id| {
                let offence = "it did not answer in time in a handover";
                self.leave_out(now, id, Refusal::new(RefusalKind::NotNow, offence));
            }),
        }
        Ok(self.end_plan()?)
    }

    /// Frees every user of the plan, who has signed nothing yet.
    fn blame_successor(&mut self, cause: impl std::fmt::Display) -> Result<(), Fatal> {
        let problem = format!("the successor does not take the handover: {cause}");
        tracing::warn!("{problem}");
        for id in std::mem::take(&mut self.rounds.leaving.survivors) {
            self.queue.dismiss(id, Refusal::new(RefusalKind::NotNow, &problem));
        }
        self.rounds.leaving.problem = Some(problem);
        self.end_plan()
    }

    pub(crate) fn handle_successor(
        &mut self,
        now: Instant,
        tag: Tag,
        answer: Result<Response, RequestError>,
    ) -> Result<(), Fatal> {
        let running = self.rounds.leaving.running.as_mut();
        let Some(running) = running.filter(|it| it.tag() == tag && it.charged.is_none()) else {
            return Ok(());
        };
        running.ask_at = Some(now + crate::RETRY);
        match answer {
            Ok(Response::Host(HostStep::Wait)) => running.ask_at = Some(now + POLL),
            Ok(Response::Host(HostStep::Landed(landing))) => match running.land(&landing) {
                Ok(()) => running.deadline = now + millis(self.policy.round_timeout_ms),
                Err(fault) => return self.blame_successor(fault),
            },
            Ok(Response::Host(HostStep::LeftOut(offences))) => {
                let named = offences.into_iter().filter_map(|(who, offence)| {
                    Some((running.seats.get(usize::from(who))?.id, offence))
                });
                let named: Vec<_> = named.take(running.seats.len()).collect();
                if named.is_empty() {
                    return self.blame_successor("it cannot sign");
                }
                for (id, offence) in named {
                    // The kind is this operator's to give: some send a user on chain.
                    self.queue.dismiss(id, Refusal::new(RefusalKind::NotNow, brief(&offence)));
                }
                return self.end_plan();
            }
            Ok(Response::Refused(refusal)) if refusal.kind != RefusalKind::NotNow => {
                return self.blame_successor(brief(&refusal));
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a user's forfeits. Repeats and late replies are ignored.
    pub(super) fn take_forfeits(
        &mut self,
        now: Instant,
        id: RequestId,
        reply: &RoundReply,
    ) -> Result<()> {
        let (Some(running), RoundReply::Authorise(salt, signed)) =
            (&mut self.rounds.leaving.running, reply)
        else {
            return Ok(());
        };
        let seat = running.seats.iter_mut().find(|it| it.id == id && *salt == running.plan.salt);
        let Some(Seat {
            participant, departure: Some(departure), forfeits: forfeits @ None, ..
        }) = seat
        else {
            return Ok(());
        };
        match departure.accept(&self.terms, participant, signed) {
            Ok(accepted) => *forfeits = Some(accepted),
            Err(error) => {
                self.leave_out(now, id, Refusal::new(RefusalKind::Invalid, error));
                self.end_plan()?;
            }
        }
        Ok(())
    }

    fn finish_plan(&mut self, now: Instant) -> Result<(), Fault> {
        let Some(Running { plan, seats, charged, .. }) = self.rounds.leaving.running.take() else {
            return Ok(());
        };
        let ids: Vec<_> = seats.iter().map(|seat| seat.id).collect();
        let departure = seats.first().and_then(|seat| seat.departure.as_ref());
        let Some(commitment) = departure.map(|it| it.commitment.clone()) else { return Ok(()) };
        if !self.are_still_good(now, &ids)? {
            return Ok(());
        }
        let prevouts = plan.coins.into_iter().map(|(_, output)| output).collect();
        let forfeits = seats.into_iter().filter_map(|seat| seat.forfeits).flatten().collect();
        let outcome = Outcome { commitment, prevouts, paths: Vec::new(), forfeits };
        self.rounds.leaving = Leaving::default();
        let expiry = self.height() + self.policy.batch_life();
        self.publish(outcome, ids, expiry, charged.unwrap_or_default())
    }
}

/// The start of the successor's words, which are kept for users to read.
fn brief(refusal: &Refusal) -> String {
    refusal.to_string().chars().take(200).collect()
}
