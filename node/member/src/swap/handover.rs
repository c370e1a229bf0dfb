//! A handover, from both of a user's nodes. The one in the new Ark cosigns its path and says so;
//! on that word, the one in the old Ark signs its forfeits.

use std::time::Duration;

use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_protocol::crypto::Salt;
use arktower_protocol::messages::handover::{GuestReply, GuestStep};
use arktower_protocol::round::handover::{Arrival, Departure, Move};
use arktower_protocol::round::{Authorisation, Joining, Participant, Signing};
use arktower_protocol::terms::ArkId;
use arktower_protocol::wire::Signed;
use bitcoin::OutPoint;

use super::pledge::Deal;
use crate::fault::{Result, invalid};
use crate::journal::{ActivityId, why};
use crate::node::Node;
use crate::outbox::Topic;

const POLL: Duration = Duration::from_millis(100);

/// A VTXO that is on its way from another Ark. It is never stored, so a secret nonce cannot outlive
/// a restart.
pub(crate) struct Guest {
    from: ArkId,
    moved: Move,
    attempt: Salt,
    /// What the proposed commitment spends.
    inputs: Vec<OutPoint>,
    stage: Stage,
    /// The latest answer, which is repeated if the operator asks for it again.
    answer: GuestReply,
    /// The line of the history, once an attempt at this move has come so far.
    activity: Option<ActivityId>,
}

enum Stage {
    Joining(Box<Joining>),
    Signing(Box<Signing>),
    Secured,
}

impl Node {
    /// Checks that this node's twin holds what was asked for, and signs the old coins away.
    pub(super) fn depart(
        &mut self,
        activity: ActivityId,
        participant: &Participant,
        departure: &Departure,
    ) -> Result<Authorisation> {
        let Arrival { commitment, confirm_by, .. } = departure.verify(&self.terms, participant)?;
        let coins = participant.inputs().filter_map(|at| self.coins.get(&at));
        let latest = coins.map(|coin| self.latest_exit(coin, confirm_by)).min();
        if latest <= Some(self.height() + self.round_blocks()) {
            return Err(invalid("the new Ark's VTXOs expire too soon for this Ark's exit delay"));
        }
        let inputs = departure.commitment.input.iter().map(|it| it.previous_output).collect();
        let deal = Deal { commitment, inputs, histories: &[], confirm_by: Some(confirm_by) };
        self.pledge(activity, participant, deal)?;
        Ok(departure.authorise(&self.terms, &self.key, participant)?)
    }

    /// Takes the operator's step, which came in place of the inbox, and sets what to say next.
    pub(crate) fn handle_guest(&mut self, step: GuestStep) -> Result<()> {
        if step == GuestStep::Idle {
            return Ok(());
        }
        let reply = self.answer_host(step)?;
        self.rest(Topic::Inbox, if reply.is_some() { Duration::ZERO } else { POLL });
        self.operator.guest_reply = Some(reply.unwrap_or(GuestReply::Poll));
        Ok(())
    }

    fn answer_host(&mut self, step: GuestStep) -> Result<Option<GuestReply>> {
        let known = self.operator.guest.take();
        let guest = match (step, known) {
            (GuestStep::Propose(from, moved, proposal), known)
                if known.as_ref().is_none_or(|guest| guest.attempt != proposal.salt) =>
            {
                self.trust_operator()?;
                if moved.owner != self.me {
                    return Err(invalid("the operator offers another key's handover"));
                }
                let inputs =
                    proposal.commitment.input.iter().map(|it| it.previous_output).collect();
                let tip = self.look()?;
                let (joining, nonces) =
                    Joining::new(&self.terms, &self.key, &moved.guest()?, tip, *proposal)?;
                let (attempt, stage) = (joining.salt(), Stage::Joining(Box::new(joining)));
                let activity = known.filter(|it| it.moved == moved).and_then(|it| it.activity);
                let answer = GuestReply::Nonces(attempt, nonces);
                Guest { from, moved, attempt, inputs, stage, answer, activity }
            }
            (GuestStep::Idle | GuestStep::Wait, known) | (_, known @ None) => {
                self.operator.guest = known;
                return Ok(None);
            }
            (step, Some(guest)) => self.advance_guest(guest, step)?,
        };
        Ok(Some(self.operator.guest.insert(guest).answer.clone()))
    }

    fn advance_guest(&mut self, mut guest: Guest, step: GuestStep) -> Result<Guest> {
        match (step, guest.stage) {
            (GuestStep::Sign(salt, nonces), Stage::Joining(joining)) if salt == guest.attempt => {
                let (signing, partials) = joining.sign(&nonces)?;
                guest.stage = Stage::Signing(Box::new(signing));
                guest.answer = GuestReply::Partials(salt, partials);
            }
            (GuestStep::Secure(salt, signatures), Stage::Signing(signing))
                if salt == guest.attempt =>
            {
                let secured = signing.verify(&signatures)?;
                let deal = self.deal(&secured, guest.inputs.clone());
                self.check_pledge(None, &deal)?;
                let Guest { from, moved, .. } = guest;
                let (commitment, confirm_by) = (deal.commitment, deal.confirm_by);
                let activity = *guest.activity.get_or_insert_with(|| {
                    let (activity, entry) = self.journal.begin(ActivityKind::Arrive, moved.amount);
                    entry.status = ActivityStatus::Pending;
                    entry.explain(Some(why("unconfirmed", "its commitment has yet to confirm")));
                    activity
                });
                self.pledge(activity, &moved.guest()?, deal)?;
                let confirm_by = confirm_by.unwrap_or_default();
                let arrival =
                    Signed::new(from, &self.key, Arrival { moved, commitment, confirm_by });
                guest.stage = Stage::Secured;
                guest.answer = GuestReply::Arrived(salt, Box::new(arrival));
            }
            (_, stage) => guest.stage = stage,
        }
        Ok(guest)
    }
}
