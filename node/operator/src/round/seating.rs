//! Starting an attempt: when, with whom, and from which coins.

use std::slice;
use std::time::Instant;

use arktower_chain::ChainError;
use arktower_protocol::crypto::Salt;
use arktower_protocol::limits::{DUST, MAX_ROUND_LEAVES};
use arktower_protocol::messages::RefusalKind;
use arktower_protocol::round::{Attempt, Funding, Participant, RequestId};
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, FeeRate, OutPoint, TxOut, Weight};

use super::signing::Running;
use super::{LABEL, Rounds, too_little_liquidity};
use crate::Operator;
use crate::fault::{Fault, Result};
use crate::guard::Denied;
use crate::policy::millis;

/// Half of what relay allows, which leaves room for the operator's coins and a fee child.
const MAX_WEIGHT: Weight = Weight::from_wu(200_000);
/// A user with an exit output can hinder a fee child, so a commitment pays well from the start.
pub(super) const FEE_TARGET: Blocks = Blocks::new(2);
/// The operator's coins hold at least the fee of this size, so that one can void the commitment.
const VOIDING_ROOM: Weight = Weight::from_vb_unchecked(1_000);

/// The requests of one attempt, in one order.
#[derive(Default)]
struct Seats {
    ids: Vec<RequestId>,
    participants: Vec<Participant>,
}

impl Operator {
    /// The requests to seat, handovers or the others, if it is time for them.
    pub(super) fn due_requests(
        &self,
        now: Instant,
        handovers: bool,
        survivors: &[RequestId],
        rest_until: Option<Instant>,
    ) -> Option<Vec<RequestId>> {
        let mut waiting = self.queue.attended(handovers);
        if waiting.iter().any(|(_, id)| survivors.contains(id)) {
            waiting.retain(|(_, id)| survivors.contains(id));
        }
        let is_due = waiting.len() >= self.policy.round_size.into()
            || now >= waiting.first()?.0 + millis(self.policy.round_interval_ms);
        (is_due && Some(now) >= rest_until).then(|| waiting.into_iter().map(|(_, id)| id).collect())
    }

    pub(super) fn start_attempt(&mut self, now: Instant) -> Result<()> {
        let Rounds { survivors, rest_until, .. } = &self.rounds;
        let Some(waiting) = self.due_requests(now, false, survivors, *rest_until) else {
            if self.queue.attended(false).is_empty() {
                self.rounds.problem = None;
            }
            return Ok(());
        };
        if self.guard.halt().is_some() {
            waiting.iter().try_for_each(|id| self.turn_away(*id, Denied::Halted.into()))?;
            return Err(Denied::Halted.into());
        }
        let (tip, fee_rate) = (self.tip(now)?, self.chain.fee_rate(FEE_TARGET)?);
        let (seats, coins) = self.seat(now, waiting.into_iter(), tip, fee_rate)?;
        if seats.ids.is_empty() {
            self.rounds.survivors.clear();
            // A request that cannot be seated must not make a round due for each later one.
            let interval = millis(self.policy.round_interval_ms);
            self.rounds.rest_until = Some(now + interval.max(crate::RETRY));
            return Ok(());
        }
        let change = match &self.rounds.change {
            Some(change) => change,
            None => self.rounds.change.insert(self.chain.new_address()?.script_pubkey()),
        };
        let funding = Funding { coins, change: change.clone(), fee_rate };
        let expiry = tip + self.policy.batch_life();
        let attempt =
            Attempt::new(&self.terms, Salt::random(), expiry, seats.participants, &funding)?;
        self.guard.reserve_attempt(&attempt)?;
        let deadline = now + millis(self.policy.round_timeout_ms);
        self.rounds.survivors.clone_from(&seats.ids);
        self.rounds.running = Some(Running { attempt, seats: seats.ids, expiry, deadline });
        Ok(())
    }

    /// Seats requests in their order of arrival, passing over those that do not fit.
    fn seat(
        &mut self,
        now: Instant,
        waiting: impl Iterator<Item = RequestId>,
        tip: Height,
        fee_rate: FeeRate,
    ) -> Result<(Seats, Vec<(OutPoint, TxOut)>)> {
        let (mut seats, mut coins) = (Seats::default(), Vec::new());
        self.rounds.problem = None;
        for id in waiting {
            let Some(participant) = self.queue.get(id).map(|it| it.participant.clone()) else {
                continue;
            };
            let weight = Funding::weight(&seats.participants, 0)
                + Funding::weight(slice::from_ref(&participant), 0);
            let (leaves, forfeits) = (seats.participants.iter().chain([&participant]))
                .map(|seated| (seated.request().vtxos.len(), seated.forfeits().len()))
                .fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
            if seats.ids.len() >= self.policy.round_size.into()
                || weight > MAX_WEIGHT
                || leaves.max(forfeits) > MAX_ROUND_LEAVES
            {
                break;
            }
            if seats.participants.iter().any(|seated| seated.owner() == participant.owner()) {
                continue;
            }
            if let Err(fault) = self.check_request(now, &participant, tip) {
                self.turn_away(id, fault)?;
                continue;
            }
            seats.participants.push(participant);
            let least = DUST + fee_rate.fee_wu(VOIDING_ROOM).unwrap_or(Amount::MAX_MONEY);
            let needed = |count| {
                let needed = Funding::needed(&seats.participants, count, fee_rate);
                needed.unwrap_or(Amount::MAX_MONEY).max(least)
            };
            match self.chain.lock_coins(LABEL, needed) {
                Ok(locked) => {
                    coins = locked;
                    seats.ids.push(id);
                    self.queue.set_delay(id, None);
                }
                Err(error @ ChainError::InsufficientFunds { .. }) => {
                    seats.participants.pop();
                    self.queue.set_delay(id, Some(too_little_liquidity()));
                    self.rounds.problem = Some(format!("a request lacks liquidity: {error}"));
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok((seats, coins))
    }

    /// Has a request wait if its fault may pass, and drops it otherwise.
    pub(super) fn turn_away(&mut self, id: RequestId, fault: Fault) -> Result<()> {
        // Core's trouble would stop the next request too.
        let Fault::Refused(refusal) = fault else { return Err(fault) };
        match refusal.kind {
            RefusalKind::NotNow => self.queue.set_delay(id, Some(refusal)),
            _ => self.queue.dismiss(id, refusal),
        }
        Ok(())
    }
}
