//! Setting up an instance. Whoever stalls or cheats is left out, and a new draft follows.

use std::collections::BTreeSet;
use std::time::Instant;

use arktower_api::ErrorKind;
use arktower_api::operator::{InstancePlan, NewInstance, SetupPhase};
use arktower_chain::Role;
use arktower_dispute::setup::{Collecting, Delivering, Enrolling, Signing};
use arktower_dispute::{bond_output, collateral_output};
use arktower_protocol::manifest::{InstanceId, InstanceTerms, Manifest, PeerKey};
use arktower_protocol::messages::setup::{SetupReply, SetupStep};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use arktower_store::Batch;
use bitcoin::{OutPoint, XOnlyPublicKey};

use super::session::Session;
use super::{InstanceRecord, label};
use crate::fault::{Fault, Result, fail};
use crate::policy::millis;
use crate::{Fatal, Operator};

/// The collateral's funding is never replaced, so it pays well from the start.
const FEE_TARGET: Blocks = Blocks::new(2);

pub(super) struct Setup {
    /// Those who may enrol, and have not been left out.
    pub(super) invited: BTreeSet<XOnlyPublicKey>,
    quorum: Option<u16>,
    enrolling: Enrolling,
    /// The instance of the present draft.
    draft: Option<InstanceId>,
    stage: Stage,
    /// When the stage times out.
    deadline: Instant,
    /// Until when a bond in the mempool, or the operator's own money, is waited for.
    last_block: Height,
    /// When to ask the chain again, if not at once.
    rest_until: Option<Instant>,
}

enum Stage {
    Gathering,
    Collecting(Box<Collecting>),
    Signing(Box<Signing>),
    Delivering(Delivering),
}

impl Setup {
    pub(super) fn terms(&self) -> InstanceTerms {
        self.enrolling.offer().instance
    }

    pub(super) fn step(&self, member: XOnlyPublicKey) -> SetupStep {
        match &self.stage {
            _ if !self.invited.contains(&member) => SetupStep::Idle,
            Stage::Gathering => self.enrolling.step(member),
            Stage::Collecting(stage) => stage.step(member),
            Stage::Signing(stage) => stage.step(member),
            Stage::Delivering(stage) => stage.step(member),
        }
    }

    fn is_enrolled(&self, key: XOnlyPublicKey) -> bool {
        self.enrolling.members().any(|member| member.key == key)
    }

    fn awaited(&self) -> Vec<XOnlyPublicKey> {
        match &self.stage {
            Stage::Gathering => {
                self.invited.iter().copied().filter(|key| !self.is_enrolled(*key)).collect()
            }
            Stage::Collecting(stage) => stage.awaited(),
            Stage::Signing(stage) => stage.awaited(),
            Stage::Delivering(stage) => stage.awaited(),
        }
    }

    pub(super) fn progress(&self) -> (SetupPhase, Vec<XOnlyPublicKey>) {
        let awaited = self.awaited();
        let phase = match self.stage {
            Stage::Gathering if awaited.is_empty() => SetupPhase::Bonding,
            Stage::Gathering => SetupPhase::Enrolling,
            _ => SetupPhase::Signing,
        };
        (phase, awaited)
    }
}

impl Operator {
    pub(crate) fn start_setup(
        &mut self,
        now: Instant,
        request: &NewInstance,
    ) -> Result<InstancePlan> {
        self.check_open()?;
        self.setups.check_idle()?;
        let (terms, plan) = self.plan(now, request)?;
        if plan.members.is_empty() {
            let message = "no admitted applicant is online; have users join, and admit them";
            return fail(ErrorKind::Conflict, message);
        }
        let needed = plan.collateral_sat + plan.fee_reserve_sat + self.chain.reserve().needed;
        let held = self.chain.balance().total();
        if held < needed {
            let (needed, held) = (needed.to_sat(), held.to_sat());
            let message = format!(
                "the collateral and the fee reserve need {needed} sat, but the wallet holds {held}; \
                 deposit more, or lower the capacity"
            );
            return fail(ErrorKind::InsufficientFunds, message);
        }
        let setup = Setup {
            invited: plan.members.iter().copied().collect(),
            quorum: request.quorum,
            enrolling: Enrolling::new(self.blueprint(), self.terms, terms, self.height())?,
            draft: None,
            stage: Stage::Gathering,
            deadline: now + millis(self.policy.enrol_timeout_ms),
            last_block: self.height() + self.terms.timing.margin,
            rest_until: None,
        };
        self.setups.start(Session::Setup(Box::new(setup)));
        self.set_reserve();
        Ok(plan)
    }

    pub(super) fn take_setup_reply(
        &mut self,
        setup: &mut Setup,
        from: PeerKey,
        signer: XOnlyPublicKey,
        reply: &SetupReply,
    ) -> Result<()> {
        // Checking an answer is costly, so each member has one checked at each stage.
        if *reply == SetupReply::Poll || !setup.awaited().contains(&signer) {
            return Ok(());
        }
        let taken = match (&mut setup.stage, reply) {
            (Stage::Gathering, SetupReply::Enrol { member, .. }) if member.peer != from => {
                return self.leave_out_member(setup, signer, "it named another's network identity");
            }
            (Stage::Gathering, _) => setup.enrolling.handle(self.blueprint(), signer, reply),
            (Stage::Collecting(stage), _) => stage.handle(signer, reply),
            (Stage::Signing(stage), _) => stage.handle(signer, reply),
            (Stage::Delivering(stage), _) => stage.handle(signer, reply),
        };
        match taken {
            Err(arktower_dispute::Error::Member { member, fault }) => {
                self.leave_out_member(setup, member, format!("it {fault}"))
            }
            taken => Ok(taken?),
        }
    }

    fn leave_out_member(
        &mut self,
        setup: &mut Setup,
        member: XOnlyPublicKey,
        reason: impl ToString,
    ) -> Result<()> {
        self.setups.blame(member, reason);
        setup.invited.remove(&member);
        setup.enrolling.remove(member);
        Ok(self.drop_draft(setup)?)
    }

    pub(super) fn drop_draft(&mut self, setup: &mut Setup) -> Result<(), Fatal> {
        setup.stage = Stage::Gathering;
        setup.draft.take().map_or(Ok(()), |id| self.discard(id))
    }

    /// Moves on if everyone has answered or time is up. Returns the instance once it is funded.
    pub(super) fn advance_setup(
        &mut self,
        now: Instant,
        setup: &mut Setup,
    ) -> Result<Option<InstanceId>> {
        let awaited = setup.awaited();
        if (!awaited.is_empty() && !self.is_late(now, setup.deadline))
            || setup.rest_until.is_some_and(|at| now < at)
        {
            return Ok(None);
        }
        for member in awaited {
            self.leave_out_member(setup, member, "it did not answer in time")?;
        }
        if setup.invited.is_empty() {
            return fail(ErrorKind::Conflict, "every member was left out; see why, and try again");
        }
        match self.next_stage(now, setup) {
            Err(Fault::Private(error))
                if now < setup.deadline || self.height() < setup.last_block =>
            {
                self.setups.error = Some(error.message);
                setup.rest_until = Some(now + crate::RETRY / 4);
                Ok(None)
            }
            advanced => advanced.inspect(|_| self.setups.error = None),
        }
    }

    fn next_stage(&mut self, now: Instant, setup: &mut Setup) -> Result<Option<InstanceId>> {
        // With the defence stored and every bond unspent, no Assert can have escaped the operator.
        if matches!(setup.stage, Stage::Gathering | Stage::Delivering(_)) {
            self.tip(now)?;
            if !self.check_bonds(now, setup)? {
                return Ok(None);
            }
        }
        setup.stage = match std::mem::replace(&mut setup.stage, Stage::Gathering) {
            Stage::Gathering => Stage::Collecting(Box::new(self.draft(setup)?)),
            Stage::Collecting(stage) => Stage::Signing(Box::new(stage.finish()?)),
            Stage::Signing(stage) => {
                let sealed = stage.finish()?;
                let record = InstanceRecord {
                    defence: sealed.defence().clone(),
                    number: None,
                    ended: None,
                    release: None,
                    disproves: [].into(),
                };
                self.instances.insert(record.defence.instance().id(), record);
                self.commit(Batch::default())?;
                Stage::Delivering(sealed.stored())
            }
            Stage::Delivering(stage) => {
                let (id, number) = (stage.id(), Some(self.funded().len()));
                self.instances.edit(&id).into_iter().for_each(|record| record.number = number);
                self.commit(Batch::default())?;
                self.fund(id)?;
                return Ok(Some(id));
            }
        };
        setup.deadline = now + millis(self.policy.setup_timeout_ms);
        Ok(None)
    }

    /// Tells whether every bond is good, having left out those that are not. Fails if one may yet be.
    fn check_bonds(&mut self, now: Instant, setup: &mut Setup) -> Result<bool> {
        let members: Vec<_> = setup.enrolling.members().map(|it| (it.key, it.bond)).collect();
        let states = self.chain.outputs(&Vec::from_iter(members.iter().map(|(_, bond)| *bond)))?;
        let others = self.funded().into_iter().flat_map(|record| &record.manifest().members);
        let taken: BTreeSet<_> = others.map(|member| member.bond).collect();
        let (is_drafted, is_late) = (setup.draft.is_some(), now >= setup.deadline);
        let (mut are_good, mut is_pending) = (true, false);
        for ((member, bond), state) in members.into_iter().zip(states) {
            let is_coming = match state {
                OutputState::Absent => !is_drafted && !is_late,
                OutputState::Unconfirmed { .. } => !is_late || self.height() < setup.last_block,
                OutputState::Confirmed { .. } => false,
            };
            is_pending |= is_coming;
            let reason = match state {
                _ if taken.contains(&bond) => "its bond serves another instance",
                _ if is_coming => continue,
                OutputState::Confirmed { spender: None, output, .. } => {
                    if output == bond_output(&setup.terms(), member) {
                        continue;
                    }
                    "its bond has the wrong script or amount"
                }
                _ => "its bond is spent, or did not confirm in time",
            };
            are_good = false;
            self.leave_out_member(setup, member, reason)?;
        }
        if are_good && is_pending {
            return fail(ErrorKind::Unavailable, "a bond has yet to confirm");
        }
        Ok(are_good)
    }

    /// Builds the collateral's funding, which stays in the wallet until everyone has signed.
    fn draft(&mut self, setup: &mut Setup) -> Result<Collecting> {
        let count = setup.invited.len();
        let most = u16::try_from(count).unwrap_or(u16::MAX);
        let quorum = setup.quorum.map(|quorum| quorum.clamp(Manifest::majority(count), most));
        let manifest = setup.enrolling.manifest(quorum)?;
        let (id, rate) = (manifest.id(), self.chain.fee_rate(FEE_TARGET)?);
        let funding = self.chain.prepare(&label(id), &[collateral_output(&manifest)?], rate)?;
        setup.draft = Some(id);
        let parents =
            funding.tx.input.iter().filter_map(|it| self.chain.status(it.previous_output.txid));
        if Vec::from_iter(parents)
            .iter()
            .any(|it| it.role == Role::Commitment && it.height().is_none())
        {
            // Voiding that commitment would take the collateral with it.
            self.drop_draft(setup)?;
            return fail(
                ErrorKind::Unavailable,
                "the collateral waits for a commitment to confirm",
            );
        }
        let collateral = OutPoint::new(funding.txid, 0);
        Ok(setup.enrolling.draft(self.blueprint(), &self.keychain, manifest, collateral)?)
    }
}
