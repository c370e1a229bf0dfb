//! A handover, on the successor's side: it signs a tree for a batch that the old operator pays for.
//!
//! It puts in no coin and owes nothing until that batch is k deep, so it cannot lose by an abort.

use std::time::Instant;

use arktower_api::operator::RoundState;
use arktower_protocol::Invalid;
use arktower_protocol::address::ArkPrefix;
use arktower_protocol::crypto::Salt;
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::handover::{GuestReply, GuestStep, HostStep};
use arktower_protocol::messages::{Refusal, RefusalKind};
use arktower_protocol::round::handover::{Arrival, Landing, Plan};
use arktower_protocol::round::{Attempt, Authorisation, Phase};
use arktower_protocol::tree::TreePath;
use arktower_protocol::units::Height;
use arktower_protocol::wire::Signed;
use arktower_store::Batch;
use bitcoin::{Amount, ScriptBuf, TxOut, Txid, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use super::commitment::{SUMMARIES, Summary};
use crate::fault::{Fault, Result, refuse};
use crate::policy::millis;
use crate::records::{self, HOSTED, Key};
use crate::{Fatal, Operator};

/// A signed tree whose commitment the old operator may publish at any time.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Hosted {
    /// Empty once a block has held the commitment, and its VTXOs have records.
    paths: Vec<TreePath>,
    earned: Amount,
}

#[derive(Default)]
pub(super) struct Hosting {
    running: Option<Running>,
    /// How the last plan ended.
    ended: Option<(Salt, HostStep)>,
    /// Where fees go, so that failed plans use up no addresses.
    script: Option<ScriptBuf>,
}

struct Running {
    plan: Plan,
    attempt: Attempt,
    fee: Option<TxOut>,
    arrivals: Vec<Option<Signed<Arrival>>>,
    expiry: Height,
    deadline: Instant,
}

impl Running {
    fn awaited(&self, owner: XOnlyPublicKey) -> Option<usize> {
        let seat = self.plan.moves.iter().position(|moved| moved.owner == owner);
        seat.filter(|who| self.attempt.awaits(*who))
    }

    /// Repeats and late replies are ignored.
    fn take(&mut self, who: usize, reply: &GuestReply) -> Result<(), Invalid> {
        let Self { plan, attempt, arrivals, .. } = self;
        match (reply, attempt.phase()) {
            (GuestReply::Nonces(salt, nonces), Phase::Nonces) if *salt == attempt.salt() => {
                attempt.add_nonces(who, nonces.clone())
            }
            (GuestReply::Partials(salt, partials), Phase::Partials) if *salt == attempt.salt() => {
                attempt.add_partials(who, partials.clone())
            }
            (GuestReply::Arrived(salt, signed), Phase::Authorisations)
                if *salt == attempt.salt() =>
            {
                if let Some((moved, arrival)) = plan.moves.get(who).zip(arrivals.get_mut(who)) {
                    Arrival::verify(signed, plan.from, moved, attempt.commitment().compute_txid())?;
                    *arrival = Some(Signed::clone(signed));
                }
                let (forfeits, boardings) = Default::default();
                attempt.add_authorisation(who, Authorisation { forfeits, boardings })
            }
            _ => Ok(()),
        }
    }
}

impl Hosting {
    fn end(&mut self, step: HostStep) {
        self.ended = self.running.take().map(|running| (running.plan.salt, step));
    }
}

impl Operator {
    /// Starts on the predecessor's plan, in place of any earlier one, or tells how it stands.
    pub(crate) fn host(&mut self, now: Instant, from: PeerKey, plan: Plan) -> Result<HostStep> {
        if self.policy.predecessor()? != Some(from) {
            let reason = "it takes no users from this operator; it must set operator.predecessor";
            return refuse(RefusalKind::Forbidden, reason);
        }
        match &self.rounds.hosting {
            Hosting { ended: Some((salt, step)), .. } if *salt == plan.salt => {
                return Ok(step.clone());
            }
            Hosting { running: Some(running), .. } if running.plan == plan => {
                return Ok(HostStep::Wait);
            }
            _ => self.check_open()?,
        }
        let reason = "the address is not of the successor's Ark; check it";
        let here = ArkPrefix::of(&self.terms);
        let strays = (0..=u16::MAX).zip(&plan.moves).filter(|(_, moved)| moved.ark != here);
        let strays: Vec<_> =
            strays.map(|(who, _)| (who, Refusal::new(RefusalKind::Invalid, reason))).collect();
        if !strays.is_empty() {
            return Ok(HostStep::LeftOut(strays));
        }

        let expiry = self.tip(now)? + self.policy.batch_life();
        let script_pubkey = match &self.rounds.hosting.script {
            Some(script) => script.clone(),
            None => self.chain.new_address()?.script_pubkey(),
        };
        self.rounds.hosting.script = Some(script_pubkey.clone());
        let fee = plan.successors_fee(self.policy.fees().boarding)?;
        let fee = fee.map(|value| TxOut { value, script_pubkey });
        let attempt = plan.attempt(&self.terms, Salt::random(), expiry, fee.as_ref())?;
        self.guard.reserve_attempt(&attempt)?;
        let (arrivals, deadline) =
            (vec![None; plan.moves.len()], now + millis(self.policy.round_timeout_ms));
        self.rounds.hosting.running =
            Some(Running { plan, attempt, fee, arrivals, expiry, deadline });
        Ok(HostStep::Wait)
    }

    /// What the running handover needs from `owner`.
    pub(crate) fn guest_step(&self, owner: XOnlyPublicKey) -> Result<GuestStep> {
        let Some(running) = &self.rounds.hosting.running else { return Ok(GuestStep::Idle) };
        let (Running { plan, attempt, .. }, salt) = (running, running.attempt.salt());
        let Some(moved) = plan.moves.iter().find(|moved| moved.owner == owner) else {
            return Ok(GuestStep::Idle);
        };
        Ok(match (running.awaited(owner), attempt.phase()) {
            (Some(who), Phase::Nonces) => {
                GuestStep::Propose(plan.from, *moved, Box::new(attempt.proposal(who)?))
            }
            (Some(who), Phase::Partials) => GuestStep::Sign(salt, attempt.aggregate_nonces(who)?),
            (Some(who), _) => GuestStep::Secure(salt, attempt.signatures(who)?),
            (None, _) => GuestStep::Wait,
        })
    }

    pub(crate) fn handle_guest(
        &mut self,
        now: Instant,
        reply: &Signed<GuestReply>,
    ) -> Result<GuestStep> {
        let (owner, reply) = reply.verify(self.ark)?;
        let hosting = &mut self.rounds.hosting;
        if let Some(running) = &mut hosting.running
            && let Some(who) = running.awaited(owner)
        {
            let phase = running.attempt.phase();
            if let Err(error) = running.take(who, reply) {
                let offence = Refusal::new(RefusalKind::Invalid, error);
                hosting.end(HostStep::LeftOut(vec![(who as u16, offence)]));
            } else if running.attempt.phase() != phase {
                running.deadline = now + millis(self.policy.round_timeout_ms);
            }
        }
        self.guest_step(owner)
    }

    pub(super) fn drive_hosting(&mut self, now: Instant) -> Result<(), Fatal> {
        let Some(running) = &self.rounds.hosting.running else { return Ok(()) };
        let Running { plan, attempt, fee, arrivals, deadline, .. } = running;
        let end = match (attempt.phase(), attempt.commitment().output.first()) {
            (Phase::Operator, _) => match self.sign_hosted_tree(now) {
                Ok(()) => return Ok(()),
                Err(Fault::Fatal(fatal)) => return Err(fatal),
                Err(fault) => {
                    tracing::warn!(%fault, "a handover is given up");
                    HostStep::LeftOut(Vec::new())
                }
            },
            (Phase::Complete, Some(batch)) => HostStep::Landed(Box::new(Landing {
                batch: batch.clone(),
                fee: fee.clone(),
                arrivals: arrivals.iter().flatten().cloned().collect(),
            })),
            _ if !self.is_late(now, *deadline) => return Ok(()),
            _ => {
                let reason = "the node in the new Ark did not answer in time; check that it runs";
                let silent = (0..plan.moves.len()).filter(|who| attempt.awaits(*who));
                let offence = |who| (who as u16, Refusal::new(RefusalKind::NotNow, reason));
                HostStep::LeftOut(silent.map(offence).collect())
            }
        };
        self.rounds.hosting.end(end);
        Ok(())
    }

    fn sign_hosted_tree(&mut self, now: Instant) -> Result<()> {
        let Some(running) = &mut self.rounds.hosting.running else { return Ok(()) };
        let attempt = &mut running.attempt;
        attempt.sign_tree(&self.guard.sign_tree(attempt)?)?;
        running.deadline = now + millis(self.policy.round_timeout_ms);
        let (mut batch, txid) = (Batch::default(), attempt.commitment().compute_txid());
        let earned = running.fee.as_ref().map_or(Amount::ZERO, |fee| fee.value);
        batch.put(&HOSTED, &txid, &Hosted { paths: attempt.paths()?, earned })?;
        records::expire(&mut batch, Key::Hosted(txid), running.expiry)?;
        Ok(self.commit(batch)?)
    }

    /// Tells whether a block's transaction is a handover to this Ark, and takes on its VTXOs. Like
    /// any others, they are served only while the chain shows their batch k deep.
    pub(crate) fn adopt(&mut self, txid: Txid) -> Result<bool, Fatal> {
        let Some(Hosted { paths, earned }) = self.store.get(&HOSTED, &txid)? else {
            return Ok(false);
        };
        let Some(expiry) = paths.first().map(|path| path.shape.expiry) else { return Ok(true) };
        let (mut batch, round) = (Batch::default(), self.totals().rounds + 1);
        let (vtxos, value) = match self.store_batch(&mut batch, paths, round) {
            Ok(stored) => stored,
            Err(fault) => {
                tracing::error!(%txid, reason = %fault.into_refusal()?, "a handover is ignored");
                return Ok(false);
            }
        };
        let (state, vtxos) = (RoundState::Settled, vtxos.len());
        let (requests, forfeits) = (vtxos, 0);
        let summary =
            Summary { txid, state, requests, vtxos, forfeits, batch: value, earned, expiry };
        batch.put(&SUMMARIES, &round.to_be_bytes(), &summary)?;
        batch.put(&HOSTED, &txid, &Hosted { paths: Vec::new(), earned })?;
        self.edit_totals(|totals| (totals.rounds, totals.earned) = (round, totals.earned + earned));
        self.rounds.hosting.script = None;
        tracing::info!(round, %txid, vtxos, "a handover has arrived");
        self.commit(batch).map(|()| true)
    }
}
