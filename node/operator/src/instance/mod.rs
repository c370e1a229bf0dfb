//! Collateral instances, once set up: funding, disproving false Asserts, and the Release.

mod applicants;
mod plan;
mod session;
mod setup;

use std::collections::BTreeMap;

use arktower_api::{ErrorKind, InstanceState};
use arktower_chain::{Bump, Job, JobState, Role};
use arktower_dispute::{Defence, Sighting};
use arktower_protocol::manifest::{InstanceId, Manifest};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::Height;
use arktower_store::Batch;
use bitcoin::hex::DisplayHex;
use bitcoin::{Amount, FeeRate, Transaction, Txid};
use serde::{Deserialize, Serialize};

pub(crate) use applicants::Applicants;
pub(crate) use session::Setups;

use crate::fault::{Result, fail};
use crate::{Fatal, ONE_BLOCK, Operator};

#[derive(Serialize, Deserialize)]
pub(crate) struct InstanceRecord {
    pub(crate) defence: Defence,
    /// Its place among all instances. Without one it is a draft, whose collateral never went out.
    number: Option<usize>,
    /// The block that spent the collateral, and whether by a Slash.
    ended: Option<(Height, bool)>,
    release: Option<Txid>,
    /// The Disprove that the broadcaster holds against each false accuser.
    disproves: BTreeMap<usize, Txid>,
}

impl InstanceRecord {
    pub(crate) fn manifest(&self) -> &Manifest {
        self.defence.instance().manifest()
    }

    pub(crate) fn name(&self) -> String {
        name(self.defence.instance().id())
    }
}

fn name(id: InstanceId) -> String {
    id.0.to_lower_hex_string()
}

/// The wallet's name for an instance's funding transaction.
fn label(id: InstanceId) -> String {
    format!("collateral/{}", name(id))
}

impl Operator {
    /// Every instance whose collateral went out, oldest first.
    pub(crate) fn funded(&self) -> Vec<&InstanceRecord> {
        let mut funded: Vec<_> = self.instances.values().filter(|it| it.number.is_some()).collect();
        funded.sort_by_key(|record| record.number);
        funded
    }

    pub(crate) fn find_instance(&self, id: &str) -> Result<&InstanceRecord> {
        match self.funded().into_iter().find(|it| it.name().eq_ignore_ascii_case(id.trim())) {
            Some(record) => Ok(record),
            None => fail(ErrorKind::NotFound, "no instance has this id; list the instances"),
        }
    }

    fn funding(&self, record: &InstanceRecord) -> Option<JobState> {
        Some(self.chain.status(record.defence.instance().collateral().txid)?.state)
    }

    /// The block that spent the collateral, or the coins that were to make it.
    fn end_of(&self, record: &InstanceRecord) -> Option<Height> {
        match self.funding(record) {
            Some(JobState::Conflicted { height, .. }) => Some(height),
            _ => record.ended.map(|(height, _)| height),
        }
    }

    pub(crate) fn holds_collateral(&self, record: &InstanceRecord) -> bool {
        self.end_of(record).is_none()
    }

    /// Whether no reorg that raises no alarm could bring the collateral back.
    fn is_retired(&self, record: &InstanceRecord) -> bool {
        self.end_of(record).is_some_and(|height| self.is_deep(height + ONE_BLOCK))
    }

    pub(crate) fn instance_state(&self, record: &InstanceRecord) -> InstanceState {
        let is_due = self.height() >= record.manifest().instance.release_height;
        match (record.ended, self.funding(record)) {
            (Some((_, true)), _) => InstanceState::Slashed,
            _ if is_due || !self.holds_collateral(record) => InstanceState::Released,
            (_, Some(JobState::Confirmed { height })) if self.is_deep(height) => {
                InstanceState::Active
            }
            _ => InstanceState::Funding,
        }
    }

    /// How many could accuse at once, and the highest base fee rate of their graphs.
    pub(crate) fn accusers(&self) -> (usize, Option<FeeRate>) {
        let live = self.funded().into_iter().filter(|record| !self.is_retired(record));
        let live = live.map(|it| (it.manifest().members.len(), it.manifest().instance.fee_rate));
        let all = live.chain(self.setups.planned());
        all.fold((0, None), |(count, most), (members, rate)| {
            (count + members, most.max(Some(rate)))
        })
    }

    pub(crate) fn resume_instances(&mut self) -> Result<(), Fatal> {
        let live = self.funded().into_iter().filter(|record| record.ended.is_none());
        let mut versions = live.map(|record| record.manifest().instance.program_version);
        if let Some(version) = versions.find(|it| *it != arktower_dispute::program::PROGRAM_VERSION)
        {
            return Err(Fatal::Program(version));
        }
        for (id, number) in Vec::from_iter(self.instances.iter().map(|(id, it)| (*id, it.number))) {
            match number {
                Some(_) => self.fund(id)?,
                None => self.discard(id)?,
            }
        }
        Ok(())
    }

    /// Broadcasts the one transaction that every Slash of the instance spends.
    fn fund(&mut self, id: InstanceId) -> Result<(), Fatal> {
        if let Some(prepared) = self.chain.prepared(&label(id))? {
            self.chain.submit(prepared.job(Role::Collateral))?;
        }
        Ok(())
    }

    /// Forgets a draft, and its funding transaction, which nobody else has seen signed.
    fn discard(&mut self, id: InstanceId) -> Result<(), Fatal> {
        self.instances.remove(&id);
        self.commit(Batch::default())?;
        Ok(self.chain.abandon(&label(id))?)
    }

    /// Acts on a transaction from the block at `height`, or from the mempool.
    pub(crate) fn sight_instances(
        &mut self,
        tx: &Transaction,
        height: Option<Height>,
    ) -> Result<(), Fatal> {
        use arktower_dispute::Role::{Assert, Release, Slash};
        let watched = self.instances.iter().filter(|(_, record)| !self.is_retired(record));
        let sightings =
            watched.filter_map(|(id, it)| Some((*id, it.defence.instance().recognise(tx)?)));
        for (id, Sighting { role, member }) in Vec::from_iter(sightings) {
            match (role, member, height) {
                (Assert, Some(member), _) => self.disprove(id, member, tx, height)?,
                (Slash | Release, _, Some(height)) => {
                    tracing::info!(instance = name(id), %role, "the collateral is spent");
                    let ended = Some((height, role == Slash));
                    self.instances.edit(&id).into_iter().for_each(|record| record.ended = ended);
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(crate) fn unsight_instances(&mut self, height: Height) {
        let undone =
            self.instances.iter().filter(|(_, it)| it.ended.is_some_and(|end| end.0 >= height));
        for id in Vec::from_iter(undone.map(|(id, _)| *id)) {
            self.instances.edit(&id).into_iter().for_each(|record| record.ended = None);
        }
    }

    /// Judges every sighting of an Assert, as a block may hold another trace than the mempool did.
    fn disprove(
        &mut self,
        id: InstanceId,
        member: usize,
        assert: &Transaction,
        height: Option<Height>,
    ) -> Result<(), Fatal> {
        let Some(record) = self.instances.get(&id) else { return Ok(()) };
        let window = record.manifest().instance.disprove_window;
        let (instance, mut disprove) = (name(id), record.disproves.get(&member).copied());
        match record.defence.disprove(self.blueprint(), &self.keychain, assert) {
            Ok(Some(found)) => {
                tracing::warn!(instance, member, "a member's accusation is false");
                let (tx, fee, bump) = (found.tx, found.fee, Bump::Key { vout: found.cpfp_vout });
                let txid = self.chain.submit(Job {
                    tx,
                    role: Role::Disprove,
                    fee,
                    bump,
                    deadline: None,
                })?;
                self.instances
                    .edit(&id)
                    .into_iter()
                    .for_each(|it| _ = it.disproves.insert(member, txid));
                disprove = Some(txid);
            }
            Ok(None) => tracing::error!(instance, member, "a member has proved a double-sign"),
            Err(error) => tracing::error!(instance, member, %error, "cannot judge an Assert"),
        }
        if let Some((txid, height)) = disprove.zip(height) {
            self.chain.set_deadline(txid, Some(height + window - ONE_BLOCK))?;
        }
        Ok(())
    }

    /// Has the Disprove of an Assert in the mempool ready for the block that confirms it.
    pub(crate) fn find_asserts(&mut self) -> Result<()> {
        let mut stakes = Vec::new();
        for record in self.funded().into_iter().filter(|record| !self.is_retired(record)) {
            let collateral = record.defence.instance().collateral();
            stakes.extend(record.defence.outpoints().into_iter().filter(|at| *at != collateral));
        }
        stakes.retain(|at| !self.setups.judged.contains(&at.txid));
        if stakes.is_empty() {
            return Ok(());
        }
        for (stake, state) in stakes.iter().zip(self.chain.outputs(&stakes)?) {
            if matches!(state, OutputState::Unconfirmed { .. })
                && let Some(assert) = self.chain.mempool_transaction(stake.txid)?
            {
                self.setups.judged.insert(stake.txid);
                self.sight_instances(&assert.tx, None)?;
            }
        }
        Ok(())
    }

    /// Takes back each collateral whose T_r has come.
    pub(crate) fn release_collateral(&mut self) -> Result<()> {
        let due = self.funded().into_iter().filter(|record| {
            self.height() >= record.manifest().instance.release_height
                && self.holds_collateral(record)
                && record.release.and_then(|txid| self.chain.status(txid)).is_none()
        });
        for id in Vec::from_iter(due.map(|record| record.defence.instance().id())) {
            let rate = self.chain.fee_rate(self.terms.timing.margin)?;
            let to = self.chain.new_address()?.script_pubkey();
            let Some(record) = self.instances.get(&id) else { continue };
            self.send_release(id, record.defence.release(&self.keychain, to, rate)?)?;
        }
        Ok(())
    }

    fn send_release(&mut self, id: InstanceId, tx: Transaction) -> Result<()> {
        let Some(record) = self.instances.edit(&id) else { return Ok(()) };
        record.release = Some(tx.compute_txid());
        let returned: Amount = tx.output.iter().map(|output| output.value).sum();
        let fee = record.manifest().instance.collateral - returned;
        self.commit(Batch::default())?;
        self.chain.submit(Job {
            tx,
            role: Role::Release,
            fee,
            bump: Bump::Wallet,
            deadline: None,
        })?;
        Ok(())
    }
}
