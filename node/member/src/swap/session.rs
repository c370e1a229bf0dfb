//! The conversation with the operator about one round request.

use std::time::Duration;

use arktower_api::ErrorKind;
use arktower_protocol::messages::operator::{OperatorRequest, RoundMessage, RoundReply, RoundStep};
use arktower_protocol::messages::{Refusal, RefusalKind, Response};
use arktower_protocol::round::{Joining, RequestId, Signing};
use arktower_protocol::wire::Signed;
use bitcoin::OutPoint;

use crate::fault::{Fault, Result};
use crate::journal::ActivityId;
use crate::node::Node;
use crate::operator::RETRY;
use crate::outbox::Topic;

const POLL: Duration = Duration::from_millis(100);
const POLL_COMMITTED: Duration = Duration::from_secs(1);

/// A registered request. It is never stored, so a secret nonce cannot outlive a restart.
#[derive(Default)]
pub(crate) struct Session {
    stage: Option<Stage>,
    /// The latest answer, which is repeated if the operator asks for it again.
    answer: Option<RoundReply>,
    is_sent: bool,
    /// What the proposed commitment spends.
    inputs: Vec<OutPoint>,
}

enum Stage {
    Joining(Box<Joining>),
    Signing(Box<Signing>),
}

impl Session {
    fn has_answered(&self, step: &RoundStep) -> bool {
        match (step, &self.answer) {
            (RoundStep::Propose(proposal), Some(RoundReply::Nonces(salt, _))) => {
                proposal.salt == *salt
            }
            (RoundStep::Sign(asked, _), Some(RoundReply::Partials(salt, _)))
            | (
                RoundStep::Authorise(asked, _) | RoundStep::Depart(asked, _),
                Some(RoundReply::Authorise(salt, _)),
            ) => asked == salt,
            _ => false,
        }
    }
}

impl Node {
    pub(crate) fn push_swaps(&mut self) -> Result<()> {
        let due = self.swaps.keys().filter(|id| self.outbox.is_due(Topic::Round(**id)));
        for activity in due.copied().collect::<Vec<_>>() {
            if self.is_committed(activity) {
                continue;
            }
            match self.request_swap(activity) {
                Ok(()) => self.speak(activity),
                Err(Fault::Passing(error)) if error.kind == ErrorKind::Unavailable => {
                    self.rest(Topic::Round(activity), RETRY);
                }
                Err(Fault::Passing(error)) => self.cancel_swap(activity, error)?,
                Err(fatal) => return Err(fatal),
            }
        }
        Ok(())
    }

    fn speak(&mut self, activity: ActivityId) {
        let Some((request, _)) = self.swaps.get(&activity).and_then(|swap| swap.request.as_ref())
        else {
            return;
        };
        let message = match self.sessions.get_mut(&activity) {
            None => OperatorRequest::Register(request.clone()),
            Some(session) => {
                let is_sent = std::mem::replace(&mut session.is_sent, true);
                let reply = session.answer.clone().filter(|_| !is_sent).unwrap_or(RoundReply::Poll);
                let message = RoundMessage { request: RequestId::of(self.ark, request), reply };
                OperatorRequest::Round(Signed::new(self.ark, &self.key, message))
            }
        };
        self.ask(Some(Topic::Round(activity)), message);
    }

    pub(crate) fn handle_round(
        &mut self,
        activity: ActivityId,
        response: Option<Response>,
    ) -> Result<()> {
        self.rest(Topic::Round(activity), RETRY);
        if !self.swaps.contains_key(&activity) {
            return Ok(());
        }
        match response {
            Some(Response::Refused(refusal)) => match refusal.kind {
                RefusalKind::NotNow => self.note_delay(activity, &refusal),
                RefusalKind::UnknownInput => self.handle_unknown_input(activity, &refusal),
                _ => self.handle_refused_swap(activity, &refusal),
            },
            Some(Response::Round(RoundStep::Dropped(refusal))) => {
                self.handle_refused_swap(activity, &refusal)
            }
            Some(Response::Round(step)) => {
                let is_committed = matches!(step, RoundStep::Committed(_));
                self.rest(Topic::Round(activity), if is_committed { POLL_COMMITTED } else { POLL });
                match self.take_step(activity, step) {
                    Err(Fault::Passing(error)) if error.kind == ErrorKind::Invalid => {
                        let reason = format!("the operator's round is faulty: {error}");
                        self.handle_refused_swap(
                            activity,
                            &Refusal::new(RefusalKind::Invalid, reason),
                        )
                    }
                    other => other,
                }
            }
            _ => Ok(()),
        }
    }

    fn take_step(&mut self, activity: ActivityId, step: RoundStep) -> Result<()> {
        let session = self.sessions.entry(activity).or_default();
        if session.has_answered(&step) {
            session.is_sent = false;
            return Ok(());
        }
        let Some((_, participant)) =
            self.swaps.get(&activity).and_then(|swap| swap.request.clone())
        else {
            return Ok(());
        };
        let mut inputs = session.inputs.clone();
        let (stage, answer) = match (step, session.stage.take()) {
            (RoundStep::Propose(proposal), _) => {
                // The expiry can be checked only against a true tip.
                let tip = self.look()?;
                inputs = proposal.commitment.input.iter().map(|i| i.previous_output).collect();
                let (joining, nonces) =
                    Joining::new(&self.terms, &self.key, &participant, tip, *proposal)?;
                let answer = RoundReply::Nonces(joining.salt(), nonces);
                (Some(Stage::Joining(Box::new(joining))), answer)
            }
            (RoundStep::Sign(salt, nonces), Some(Stage::Joining(joining)))
                if joining.salt() == salt =>
            {
                let (signing, partials) = joining.sign(&nonces)?;
                (Some(Stage::Signing(Box::new(signing))), RoundReply::Partials(salt, partials))
            }
            (RoundStep::Authorise(salt, signatures), Some(Stage::Signing(signing)))
                if signing.salt() == salt =>
            {
                let secured = signing.verify(&signatures)?;
                self.pledge(activity, &participant, self.deal(&secured, inputs.clone()))?;
                (None, RoundReply::Authorise(salt, secured.authorise(&self.key)?))
            }
            (RoundStep::Depart(salt, departure), _) => (
                None,
                RoundReply::Authorise(salt, self.depart(activity, &participant, &departure)?),
            ),
            // Others have yet to answer, or a restart has cost this attempt's nonces.
            (_, stage) => {
                session.stage = stage;
                return Ok(());
            }
        };
        self.sessions
            .insert(activity, Session { stage, answer: Some(answer), is_sent: false, inputs });
        self.outbox.wake(Topic::Round(activity));
        Ok(())
    }
}
