//! The one setup or early Release that may run at a time. It is never stored, so a secret nonce
//! cannot outlive a restart.

use std::collections::BTreeSet;
use std::time::Instant;

use arktower_api::operator::{LeftOut, SetupPhase, SetupProgress};
use arktower_api::{ErrorKind, InstanceState};
use arktower_dispute::setup::Releasing;
use arktower_protocol::manifest::{InstanceId, InstanceTerms, PeerKey};
use arktower_protocol::messages::RefusalKind;
use arktower_protocol::messages::setup::{SetupReply, SetupStep};
use arktower_protocol::units::Height;
use arktower_protocol::wire::Signed;
use bitcoin::{FeeRate, Txid, XOnlyPublicKey};

use super::name;
use super::setup::Setup;
use crate::fault::{Fault, Result, fail, refuse};
use crate::policy::millis;
use crate::{Fatal, Operator};

pub(super) enum Session {
    Setup(Box<Setup>),
    Release { id: InstanceId, releasing: Box<Releasing>, deadline: Instant },
}

/// The state of instances that a restart may lose.
#[derive(Default)]
pub(crate) struct Setups {
    pub(super) session: Option<Session>,
    /// Whom the running or the last session has left out.
    pub(super) left_out: Vec<LeftOut>,
    /// What holds up the running session, or ended the last.
    pub(super) error: Option<String>,
    /// The instance of the last session, if that succeeded.
    pub(super) done: Option<InstanceId>,
    pub(super) prospect: Option<(Height, InstanceTerms)>,
    pub(super) next_rollover: Height,
    /// The Asserts that were judged from the mempool.
    pub(super) judged: BTreeSet<Txid>,
}

impl Setups {
    pub(super) fn is_busy(&self) -> bool {
        self.session.is_some()
    }

    fn setup(&self) -> Option<&Setup> {
        match &self.session {
            Some(Session::Setup(setup)) => Some(setup),
            _ => None,
        }
    }

    pub(super) fn offered(&self) -> Option<InstanceTerms> {
        self.setup().map(Setup::terms)
    }

    /// The members and the base fee rate of the instance that is being set up.
    pub(super) fn planned(&self) -> Option<(usize, FeeRate)> {
        self.setup().map(|setup| (setup.invited.len(), setup.terms().fee_rate))
    }

    pub(super) fn check_idle(&self) -> Result<()> {
        if self.is_busy() {
            return fail(ErrorKind::Conflict, "a setup or a Release is running; wait for its end");
        }
        Ok(())
    }

    pub(super) fn start(&mut self, session: Session) {
        (self.session, self.left_out, self.error, self.done) = (Some(session), vec![], None, None);
    }

    pub(super) fn fail(&mut self, fault: &Fault) {
        tracing::warn!(%fault, "a setup or an early Release has failed");
        (self.session, self.error, self.done) = (None, Some(fault.to_string()), None);
    }

    pub(super) fn blame(&mut self, key: XOnlyPublicKey, reason: impl ToString) {
        let reason = reason.to_string();
        tracing::warn!(member = %key, %reason, "a member is left out");
        self.left_out.push(LeftOut { key, reason });
    }

    pub(crate) fn progress(&self) -> Option<SetupProgress> {
        let (phase, awaited) = match (&self.session, self.done, &self.error) {
            (Some(Session::Setup(setup)), ..) => setup.progress(),
            (Some(Session::Release { releasing, .. }), ..) => {
                (SetupPhase::Releasing, releasing.awaited())
            }
            (None, Some(_), _) => (SetupPhase::Done, Vec::new()),
            (None, None, Some(_)) => (SetupPhase::Failed, Vec::new()),
            (None, None, None) => return None,
        };
        let (left_out, error) = (self.left_out.clone(), self.error.clone());
        Some(SetupProgress { phase, awaited, left_out, instance: self.done.map(name), error })
    }
}

impl Operator {
    /// Any message about setup is also an application to join.
    pub(crate) fn handle_setup(
        &mut self,
        now: Instant,
        from: PeerKey,
        message: &Signed<SetupReply>,
    ) -> Result<SetupStep> {
        let (signer, reply) = message.verify(self.ark)?;
        self.applicants.hear(now, signer);
        let mut step = SetupStep::Idle;
        self.with_session(|operator, session| {
            match session {
                Session::Setup(setup) => {
                    operator.take_setup_reply(setup, from, signer, reply)?;
                    step = setup.step(signer);
                }
                Session::Release { releasing, .. } => {
                    releasing.handle(signer, reply)?;
                    step = releasing.step(signer);
                }
            }
            Ok(None)
        })?;
        let left_out = self.setups.left_out.iter().find(|member| member.key == signer);
        match left_out.filter(|_| self.setups.is_busy()) {
            Some(member) => refuse(RefusalKind::Forbidden, format!("left out: {}", member.reason)),
            None => Ok(step),
        }
    }

    pub(crate) fn drive_setup(&mut self, now: Instant) -> Result<(), Fatal> {
        let is_signed = |session: &mut Session| matches!(session, Session::Release { releasing, .. } if releasing.awaited().is_empty());
        if let Some(Session::Release { id, releasing, .. }) = self.setups.session.take_if(is_signed)
        {
            let sent =
                releasing.finish().map_err(Fault::from).and_then(|tx| self.send_release(id, tx));
            return self.end_session(sent.map(|()| id));
        }
        self.with_session(|operator, session| match session {
            Session::Setup(setup) => operator.advance_setup(now, setup),
            Session::Release { deadline, .. } if !operator.is_late(now, *deadline) => Ok(None),
            Session::Release { releasing, .. } => {
                for member in releasing.awaited() {
                    operator.setups.blame(member, "it did not agree in time");
                }
                let message =
                    "not every member has signed; try again, or wait for the release height";
                fail(ErrorKind::Conflict, message)
            }
        })
    }

    /// Runs one step of the session, which ends if that returns its instance or an error.
    fn with_session(
        &mut self,
        step: impl FnOnce(&mut Self, &mut Session) -> Result<Option<InstanceId>>,
    ) -> Result<(), Fatal> {
        let Some(mut session) = self.setups.session.take() else { return Ok(()) };
        let Some(end) = step(self, &mut session).transpose() else {
            self.setups.session = Some(session);
            return Ok(());
        };
        if let (Session::Setup(setup), Err(Fault::Refused(_) | Fault::Private(_))) =
            (&mut session, &end)
        {
            self.drop_draft(setup)?;
        }
        self.end_session(end)
    }

    fn end_session(&mut self, end: Result<InstanceId>) -> Result<(), Fatal> {
        match end {
            Ok(id) => (self.setups.done, self.setups.error) = (Some(id), None),
            Err(Fault::Fatal(fatal)) => return Err(fatal),
            Err(fault) => self.setups.fail(&fault),
        }
        self.set_reserve();
        Ok(())
    }

    pub(crate) fn start_release(&mut self, now: Instant, id: &str) -> Result<()> {
        self.setups.check_idle()?;
        let to = self.chain.new_address()?.script_pubkey();
        let record = self.find_instance(id)?;
        let is_sent = record.release.and_then(|txid| self.chain.status(txid)).is_some();
        if is_sent || self.instance_state(record) != InstanceState::Active {
            return fail(ErrorKind::Conflict, "only an active instance can be released early");
        }
        let rate = self.chain.fee_rate(self.terms.timing.margin)?;
        let releasing = Box::new(Releasing::new(&record.defence, &self.keychain, to, rate)?);
        let id = record.defence.instance().id();
        let deadline = now + millis(self.policy.enrol_timeout_ms);
        self.setups.start(Session::Release { id, releasing, deadline });
        Ok(())
    }
}
