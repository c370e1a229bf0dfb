//! Admission of a child with its parents.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bitcoin::{Amount, Txid, Weight, Wtxid};

use super::admit::{Candidate, MAX_REPLACED_CLUSTERS, Offer};
use super::graph::Tx;
use super::{Mempool, Rate};
use crate::chain::Chain;
use crate::reject::{Reject, require};

const MAX_PACKAGE_WEIGHT: Weight = Weight::from_wu(404_000);
const MEMBER_FAILED: Reject = Reject::Rule("transaction failed");

/// What became of one transaction of a package.
pub(crate) enum Verdict {
    /// Admitted at this rate, which these transactions pay together.
    Admitted(Rate, Vec<Wtxid>),
    Known,
    Refused(Reject),
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) failure: Option<Reject>,
    pub(crate) verdicts: BTreeMap<Txid, Verdict>,
    pub(crate) replaced: BTreeSet<Txid>,
}

/// Why a package fails, and the transaction at fault if there is one.
pub(crate) struct Failure {
    pub(crate) package: Box<Reject>,
    pub(crate) member: Option<(Txid, Reject)>,
}

impl From<Reject> for Failure {
    fn from(package: Reject) -> Self {
        Self { package: package.into(), member: None }
    }
}

fn blame(tx: &Tx) -> impl Fn(Reject) -> Failure {
    move |reject| Failure { package: MEMBER_FAILED.into(), member: Some((tx.txid, reject)) }
}

fn check_shape(txs: &[Arc<Tx>]) -> Result<(), Reject> {
    let weight: Weight = txs.iter().map(|tx| tx.weight()).sum();
    require(txs.len() == 1 || weight <= MAX_PACKAGE_WEIGHT, "package-too-large")?;
    let pairs =
        || txs.iter().enumerate().flat_map(|(at, tx)| txs[at + 1..].iter().map(move |it| (tx, it)));
    require(pairs().all(|(tx, later)| tx.txid != later.txid), "package-contains-duplicates")?;
    require(pairs().all(|(tx, later)| !tx.spends_from(later)), "package-not-sorted")?;
    let mut spent = BTreeSet::new();
    for tx in txs {
        require(tx.spent().all(|outpoint| !spent.contains(outpoint)), "conflict-in-package")?;
        spent.extend(tx.spent().copied());
    }
    Ok(())
}

fn totals(candidates: &[Candidate]) -> (Amount, u64) {
    let entries = || candidates.iter().map(|candidate| &candidate.entry);
    (entries().map(|entry| entry.fee).sum(), entries().map(|entry| entry.vsize()).sum())
}

impl Outcome {
    fn admit(&mut self, pool: &mut Mempool, candidates: &[Candidate]) {
        self.replaced.extend(pool.graph.apply(candidates));
        let (fee, vsize) = totals(candidates);
        let payers: Vec<_> = candidates.iter().map(|it| it.entry.tx.wtxid).collect();
        for candidate in candidates {
            let verdict = Verdict::Admitted(Rate::of(fee, vsize), payers.clone());
            self.verdicts.insert(candidate.entry.tx.txid, verdict);
        }
    }

    fn fail(&mut self, failure: Failure) {
        self.failure = Some(*failure.package);
        self.verdicts.extend(failure.member.map(|(txid, why)| (txid, Verdict::Refused(why))));
    }
}

impl Mempool {
    /// Tries each transaction alone, and then together those that a package may help.
    pub(crate) fn submit_package(
        &mut self,
        chain: &Chain,
        txs: &[Arc<Tx>],
        cap: Option<Rate>,
    ) -> Outcome {
        let mut outcome = Outcome::default();
        if let Err(reject) = check_shape(txs) {
            outcome.fail(reject.into());
            return outcome;
        }
        let mut together = Vec::new();
        for tx in txs {
            if self.graph.get(&tx.txid).is_some() {
                outcome.verdicts.insert(tx.txid, Verdict::Known);
                continue;
            }
            match self.vet(chain, tx, cap) {
                Ok(candidate) => outcome.admit(self, &[candidate]),
                Err(reject) if reject.package_may_help() => {
                    outcome.verdicts.insert(tx.txid, Verdict::Refused(reject));
                    together.push(tx.clone());
                }
                Err(reject) => outcome.fail(blame(tx)(reject)),
            }
        }
        if outcome.failure.is_none() {
            match together.len() {
                0 => {}
                1 => outcome.fail(MEMBER_FAILED.into()),
                _ => match self.vet_together(chain, &together, Offer::InPackage, cap) {
                    Ok(candidates) => outcome.admit(self, &candidates),
                    Err(failure) => outcome.fail(failure),
                },
            }
        }
        self.trim();
        for tx in txs.iter().filter(|tx| self.graph.get(&tx.txid).is_none()) {
            if !matches!(outcome.verdicts.get(&tx.txid), Some(Verdict::Refused(_))) {
                outcome.fail(blame(tx)(Reject::Full));
            }
        }
        outcome
    }

    /// Whether the transactions would pass in order, each on its own fee. Changes nothing.
    pub(crate) fn try_list(
        &self,
        chain: &Chain,
        txs: &[Arc<Tx>],
    ) -> Result<Vec<Candidate>, Failure> {
        if let [tx] = txs {
            return Ok(vec![self.vet(chain, tx, None).map_err(blame(tx))?]);
        }
        check_shape(txs)?;
        self.vet_together(chain, txs, Offer::InTrial, None)
    }

    fn vet_together(
        &self,
        chain: &Chain,
        txs: &[Arc<Tx>],
        offer: Offer,
        cap: Option<Rate>,
    ) -> Result<Vec<Candidate>, Failure> {
        let mut candidates = Vec::new();
        for (at, tx) in txs.iter().enumerate() {
            let candidate = self.examine(chain, tx, &txs[..at], offer).map_err(blame(tx))?;
            candidate.check_cap(cap).map_err(blame(tx))?;
            candidates.push(candidate);
        }
        let package: Vec<&Tx> = txs.iter().map(|tx| &**tx).collect();
        for candidate in &candidates {
            self.graph.check_topology(&candidate.entry, &package, &candidate.conflicts)?;
        }
        if let (Offer::InPackage, Some(child)) = (offer, txs.last()) {
            let (fee, vsize) = totals(&candidates);
            self.check_fee(fee, vsize).map_err(blame(child))?;
        }
        let replaces = candidates.iter().any(|candidate| !candidate.conflicts.is_empty());
        if replaces {
            self.check_package_replacement(&candidates)?;
        }
        let change = self.stage(&candidates);
        change.check_clusters()?;
        if replaces && !change.pays_miners_more() {
            let reason = "insufficient feerate: does not improve feerate diagram";
            return Err(Reject::PackageReplacement(reason).into());
        }
        for tx in txs {
            self.check_dust_is_spent(tx, txs).map_err(|reject| Failure {
                package: Reject::Rule("unspent-dust").into(),
                member: Some((tx.txid, reject)),
            })?;
        }
        for candidate in &candidates {
            candidate.check_scripts().map_err(blame(&candidate.entry.tx))?;
        }
        Ok(candidates)
    }

    fn check_package_replacement(&self, candidates: &[Candidate]) -> Result<(), Reject> {
        let refuse = |reason| Err(Reject::PackageReplacement(reason));
        let [parent, child] = candidates else {
            return refuse("package must be 1-parent-1-child");
        };
        if candidates.iter().any(|it| !self.graph.parents(&it.entry.tx).is_empty()) {
            return refuse("new transaction cannot have mempool ancestors");
        }
        let conflicts = &parent.conflicts | &child.conflicts;
        if self.graph.clusters(conflicts.iter().copied()).len() > MAX_REPLACED_CLUSTERS {
            return refuse("too many potential replacements");
        }
        let (fee, vsize) = totals(candidates);
        self.check_replacement_fee(&conflicts, child.entry.tx.txid, fee, vsize)
            .map_err(Reject::PackageUnderpaid)?;
        if Rate::of(fee, vsize) <= Rate::of(parent.entry.fee, parent.entry.vsize()) {
            return refuse("package feerate is less than or equal to parent feerate");
        }
        Ok(())
    }
}
