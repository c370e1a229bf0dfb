//! What the operator shows of itself.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use arktower_api::operator::{Balance, Batch, Liquidity, PublishedManifest, Round, Status, User};
use arktower_api::{ChainStatus, Error, FeeReserve, Instance, InstanceState, Transaction};
use arktower_chain::JobStatus;
use arktower_dispute::collateral_output;
use arktower_protocol::wire;
use bitcoin::Amount;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::hex::DisplayHex;

use crate::Operator;
use crate::fault::Result;
use crate::instance::InstanceRecord;
use crate::records::{Kind, Tracked, VTXOS};
use crate::round::SUMMARIES;

fn view<T>(read: impl FnOnce() -> Result<T>) -> Result<T, Error> {
    read().map_err(|fault| fault.to_api())
}

pub(crate) fn transaction_view(status: JobStatus, tx: &bitcoin::Transaction) -> Transaction {
    let (height, hex) = (status.height(), serialize_hex(tx));
    let JobStatus { txid, role, state, deadline, fee: fee_sat, error, .. } = status;
    let (role, state, error) =
        (role.to_string(), state.to_string(), error.map(|it| it.to_string()));
    Transaction { txid, role, state, height, deadline, fee_sat, error, hex }
}

impl Operator {
    /// Its state at a glance.
    pub fn status(&self, now: Instant) -> Result<Status, Error> {
        let reserve = self.chain.reserve();
        let blind = self.chain.sight(now).err().map(|blind| blind.to_string());
        let alarm = self.chain.alarm().map(|alarm| alarm.to_string());
        Ok(Status {
            ark: self.ark.0.to_lower_hex_string(),
            bonded_key: self.terms.keys.bonded,
            chain: ChainStatus { height: self.chain.height(), blind, alarm },
            guard_problem: self
                .guard
                .halt()
                .map(ToString::to_string)
                .or(self.staleness().map(String::from)),
            round_problem: self.rounds.problem(),
            winding_down: self.totals().is_winding_down,
            queued_requests: self.queue.waiting().count(),
            instances: self.instances(),
            setup: self.setups.progress(),
            fee_reserve: FeeReserve {
                needed_sat: reserve.needed,
                shortfall_sat: reserve.shortfall,
            },
        })
    }

    /// Its money, by where it is.
    pub fn balance(&self) -> Result<Balance, Error> {
        let (wallet, (owed, _)) = (self.chain.balance(), view(|| self.owed())?);
        let locked: Amount = self.locked().map(|output| output.amount).sum();
        let held = self.funded().into_iter().filter(|record| self.holds_collateral(record));
        Ok(Balance {
            available_sat: wallet.confirmed,
            pending_sat: wallet.pending + wallet.locked,
            reserve_sat: wallet.reserve,
            in_batches_sat: locked.checked_sub(owed).unwrap_or_default(),
            collateral_sat: held.map(|record| record.manifest().instance.collateral).sum(),
        })
    }

    /// The outputs of settled rounds that return to the operator unless users unroll them.
    fn locked(&self) -> impl Iterator<Item = Tracked> {
        let unspent = self.surfaced.values().filter(|surfaced| surfaced.spent.is_none());
        unspent.map(|surfaced| surfaced.output).filter(|output| match output.kind {
            Kind::Tree { round, .. } => !self.commitments.contains_key(&round),
            kind => kind != Kind::Vtxo,
        })
    }

    /// The users' VTXOs that are off chain, and those of them that others have owned.
    fn owed(&self) -> Result<(Amount, Amount)> {
        let (mut owed, mut foreign) = (Amount::ZERO, Amount::ZERO);
        for entry in self.store.with_prefix(&VTXOS, &())? {
            let (at, record) = entry?;
            if record.fate.is_owed()
                && self.height() < record.vtxo.expiry
                && !self.surfaced.contains_key(&at)
                && !record.round.is_some_and(|round| self.commitments.contains_key(&round))
            {
                owed += record.vtxo.spec.amount;
                foreign += record.vtxo.spec.amount * u64::from(record.vtxo.foreign);
            }
        }
        Ok((owed, foreign))
    }

    /// What is locked in which batch, and what it has earned.
    pub fn liquidity(&self) -> Result<Liquidity, Error> {
        view(|| {
            let mut locked = BTreeMap::<_, Amount>::new();
            for Tracked { kind, amount, expiry } in self.locked() {
                if let Kind::Tree { round, .. } = kind {
                    *locked.entry((expiry, round)).or_default() += amount;
                }
            }
            let mut batches = Vec::new();
            for ((expiry, round), locked_sat) in locked {
                let Some(summary) = self.store.get(&SUMMARIES, &round.to_be_bytes())? else {
                    continue;
                };
                let Round { commitment, batch_sat: amount_sat, .. } = summary.view(round);
                batches.push(Batch { commitment, expiry, amount_sat, locked_sat });
            }
            let (owed_sat, exposure_sat) = self.owed()?;
            let active =
                self.instances().into_iter().filter(|it| it.state == InstanceState::Active);
            let confirmed =
                self.chain.jobs()?.into_iter().filter(|(job, _)| job.height().is_some());
            Ok(Liquidity {
                available_sat: self.chain.balance().confirmed,
                batches,
                owed_sat,
                exposure_sat,
                capacity_sat: active.map(|it| it.capacity_sat).max().unwrap_or_default(),
                earned_sat: self.totals().earned,
                mining_fees_sat: confirmed.map(|(job, _)| job.fee).sum(),
            })
        })
    }

    /// Up to `limit` rounds with an id above `after`, oldest first.
    pub fn rounds(&self, after: u64, limit: usize) -> Result<Vec<Round>, Error> {
        view(|| {
            let rounds =
                self.store.starting_at(&SUMMARIES, &after.saturating_add(1).to_be_bytes())?;
            let rounds = rounds.map(|entry| entry.map(|(id, it)| it.view(u64::from_be_bytes(id))));
            Ok(rounds.take(limit).collect::<Result<_, _>>()?)
        })
    }

    /// Its instances, oldest first.
    pub fn instances(&self) -> Vec<Instance> {
        self.funded().into_iter().map(|record| self.instance_view(record)).collect()
    }

    fn instance_view(&self, record: &InstanceRecord) -> Instance {
        let (manifest, terms) = (record.manifest(), record.manifest().instance);
        Instance {
            id: record.name(),
            state: self.instance_state(record),
            collateral: record.defence.instance().collateral(),
            members: manifest.members.iter().map(|member| member.key).collect(),
            quorum: manifest.quorum,
            capacity_sat: terms.capacity(),
            bond_sat: terms.bond,
            delta_ms: terms.delta_ms,
            disprove_window: terms.disprove_window,
            release_height: terms.release_height,
        }
    }

    /// What anyone needs to audit an instance against the chain.
    pub fn manifest(&self, id: &str) -> Result<PublishedManifest, Error> {
        view(|| {
            let record = self.find_instance(id)?;
            Ok(PublishedManifest {
                instance: self.instance_view(record),
                collateral_script: collateral_output(record.manifest())?
                    .script_pubkey
                    .to_hex_string(),
                manifest: wire::encode(record.manifest()).to_lower_hex_string(),
            })
        })
    }

    /// Applicants, members and offenders.
    pub fn users(&self, now: Instant) -> Vec<User> {
        let applying: BTreeSet<_> = self.applicants.applying(now).collect();
        let mut instances = self.instances();
        instances.retain(|it| matches!(it.state, InstanceState::Funding | InstanceState::Active));
        let left_out = self.setups.progress().into_iter().flat_map(|progress| progress.left_out);
        let offences: BTreeMap<_, _> = (left_out.map(|member| (member.key, member.reason)))
            .chain(self.bans.offences().map(|(key, offence)| (key, offence.to_owned())))
            .collect();
        let members = instances.iter().flat_map(|instance| &instance.members);
        let keys = applying.iter().chain(members).chain(offences.keys()).copied();
        let user = |key| User {
            key,
            applying: applying.contains(&key),
            admitted: self.applicants.is_admitted(key),
            instances: (instances.iter().filter(|instance| instance.members.contains(&key)))
                .map(|instance| instance.id.clone())
                .collect(),
            banned: self.bans.remaining(now, key).is_some(),
            offence: offences.get(&key).cloned(),
        };
        BTreeSet::from_iter(keys.chain(self.applicants.decided())).into_iter().map(user).collect()
    }

    /// Everything that it has broadcast, oldest first.
    pub fn transactions(&self) -> Result<Vec<Transaction>, Error> {
        let jobs = view(|| Ok(self.chain.jobs()?))?;
        Ok(jobs.into_iter().map(|(status, tx)| transaction_view(status, &tx)).collect())
    }
}
