//! Admission of one transaction. The checks run in Core's order, so that of several faults the
//! same one is reported.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bitcoin::policy::MAX_STANDARD_TX_SIGOPS_COST;
use bitcoin::{Amount, OutPoint, TxOut, Txid, Weight};

use super::graph::{Entry, Graph, Tx};
use super::topology::TOO_MANY_CHILDREN;
use super::{MAX_CLUSTER_COUNT, MAX_CLUSTER_VSIZE, Mempool, Rate, standard};
use crate::chain::{Chain, check_form, now};
use crate::reject::{Reject, Shortfall, require};

const WEIGHT_A_SIGOP: u64 = 20;
pub(super) const MAX_REPLACED_CLUSTERS: usize = 100;

/// How a transaction is offered.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Offer {
    Alone,
    /// The package's fee counts, and no sibling is evicted.
    InPackage,
    /// In a list to be tested: each pays its own way, and none replaces anything.
    InTrial,
    /// After a reorganisation: neither fees nor topology count.
    Returning,
}

/// A transaction that has passed the checks that concern it alone, other than its scripts.
pub(crate) struct Candidate {
    pub(crate) entry: Entry,
    pub(super) prevouts: Vec<TxOut>,
    pub(super) conflicts: BTreeSet<Txid>,
    evicts_sibling: bool,
}

/// The clusters that a change touches, before and after it.
pub(super) struct Change {
    before: Graph,
    after: Graph,
}

impl Change {
    pub(super) fn check_clusters(&self) -> Result<(), Reject> {
        let fits = |cluster: &BTreeSet<Txid>| {
            let weight: Weight = self.after.each(cluster).map(|entry| entry.weight).sum();
            cluster.len() <= MAX_CLUSTER_COUNT && weight.to_vbytes_ceil() <= MAX_CLUSTER_VSIZE
        };
        require(self.after.all_clusters().iter().all(fits), "too-large-cluster")
    }

    pub(super) fn pays_miners_more(&self) -> bool {
        self.after.improves_on(&self.before)
    }
}

impl Candidate {
    pub(super) fn check_cap(&self, cap: Option<Rate>) -> Result<(), Reject> {
        let is_within = |cap: Rate| self.entry.fee <= cap.fee(self.entry.vsize());
        require(cap.is_none_or(is_within), "max feerate exceeded")
    }

    pub(super) fn check_scripts(&self) -> Result<(), Reject> {
        standard::check_scripts(&self.entry.tx, &self.prevouts)
    }
}

impl Mempool {
    /// Runs every check on a transaction that comes alone, and changes nothing.
    pub(crate) fn vet(
        &self,
        chain: &Chain,
        tx: &Arc<Tx>,
        cap: Option<Rate>,
    ) -> Result<Candidate, Reject> {
        let candidate = self.examine(chain, tx, &[], Offer::Alone)?;
        let Candidate { entry, conflicts, evicts_sibling: sibling, .. } = &candidate;
        let replaces = !conflicts.is_empty();
        if replaces {
            let clusters = self.graph.clusters(conflicts.iter().copied()).len();
            require(clusters <= MAX_REPLACED_CLUSTERS, "too many potential replacements")?;
            self.check_replacement_fee(conflicts, tx.txid, entry.fee, entry.vsize())
                .map_err(|shortfall| Reject::Underpaid { sibling: *sibling, shortfall })?;
        }
        let change = self.stage(std::slice::from_ref(&candidate));
        change.check_clusters()?;
        if replaces && !change.pays_miners_more() {
            return Err(Reject::Diagram);
        }
        let ancestors = self.graph.ancestry(self.graph.parents(tx));
        require(ancestors.is_disjoint(conflicts), "bad-txns-spends-conflicting-tx")?;
        candidate.check_cap(cap)?;
        self.check_dust_is_spent(tx, &[])?;
        candidate.check_scripts()?;
        Ok(candidate)
    }

    /// `earlier` are the members of its package that come before `tx`.
    pub(super) fn examine(
        &self,
        chain: &Chain,
        tx: &Arc<Tx>,
        earlier: &[Arc<Tx>],
        offer: Offer,
    ) -> Result<Candidate, Reject> {
        check_form(tx)?;
        standard::check_transaction(tx)?;
        require(chain.lock_time_has_passed(tx), "non-final")?;
        if let Some(known) = self.graph.get(&tx.txid) {
            return Err(Reject::Rule(match known.tx.wtxid == tx.wtxid {
                true => "txn-already-in-mempool",
                false => "txn-same-nonwitness-data-in-mempool",
            }));
        }
        let mut conflicts: BTreeSet<_> =
            tx.spent().filter_map(|outpoint| self.graph.spender(outpoint)).collect();
        let may_replace = matches!(offer, Offer::Alone | Offer::InPackage);
        require(conflicts.is_empty() || may_replace, "bip125-replacement-disallowed")?;

        let coin = |at: &OutPoint| match self.unconfirmed(at.txid, earlier) {
            Some(parent) => parent.output.get(at.vout as usize).map(|it| chain.unconfirmed(it)),
            None => chain.coin(at).cloned(),
        };
        let Some(coins) = tx.spent().map(coin).collect::<Option<Vec<_>>>() else {
            require(!chain.has_outputs(tx.txid, tx.output.len()), "txn-already-known")?;
            return Err(Reject::MissingInputs);
        };
        require(chain.delays_have_passed(tx, &coins), "non-BIP68-final")?;
        let fee = chain.fee(tx, &coins)?;
        let prevouts: Vec<_> = coins.into_iter().map(|coin| coin.output).collect();
        standard::check_inputs(tx, &prevouts)?;
        let is_dustless = !tx.output.iter().any(standard::is_dust);
        require(is_dustless || fee == Amount::ZERO, "dust, tx with dust output must be 0-fee")?;
        let spent: HashMap<_, _> = tx.spent().zip(&prevouts).collect();
        let sigops = tx.total_sigop_cost(|at| spent.get(at).copied().cloned()) as u64;
        require(sigops <= MAX_STANDARD_TX_SIGOPS_COST.into(), "bad-txns-too-many-sigops")?;

        let weight = tx.weight().max(Weight::from_wu(sigops * WEIGHT_A_SIGOP));
        let height = chain.tip().height;
        let entry = Entry { tx: tx.clone(), fee, weight, sigops, time: now(), height };
        if matches!(offer, Offer::Alone | Offer::InTrial) {
            self.check_fee(fee, entry.vsize())?;
        }
        let sibling = match offer {
            Offer::Returning => None,
            _ => self.graph.check_topology(&entry, &[], &conflicts)?,
        };
        if sibling.is_some() && offer != Offer::Alone {
            return Err(Reject::Topology(tx.txid, TOO_MANY_CHILDREN));
        }
        conflicts.extend(sibling);
        Ok(Candidate { entry, prevouts, conflicts, evicts_sibling: sibling.is_some() })
    }

    fn unconfirmed<'a>(&'a self, txid: Txid, package: &'a [Arc<Tx>]) -> Option<&'a Arc<Tx>> {
        let pooled = self.graph.get(&txid).map(|entry| &entry.tx);
        pooled.or_else(|| package.iter().find(|tx| tx.txid == txid))
    }

    pub(super) fn check_fee(&self, fee: Amount, vsize: u64) -> Result<(), Reject> {
        let (floor, relay) = (self.floor().fee(vsize), Rate::MIN_RELAY.fee(vsize));
        if fee < floor {
            return Err(Reject::MempoolFee(fee.to_sat(), floor.to_sat()));
        }
        if fee < relay {
            return Err(Reject::RelayFee(fee.to_sat(), relay.to_sat()));
        }
        Ok(())
    }

    /// A replacement pays for all that it evicts, and for its own relay.
    pub(super) fn check_replacement_fee(
        &self,
        conflicts: &BTreeSet<Txid>,
        txid: Txid,
        fee: Amount,
        vsize: u64,
    ) -> Result<(), Shortfall> {
        let evicted = self.graph.progeny(conflicts.iter().copied());
        match fee.checked_sub(self.graph.each(&evicted).map(|entry| entry.fee).sum()) {
            None => Err(Shortfall::Less(txid)),
            Some(extra) if extra < Rate::INCREMENT.fee(vsize) => Err(Shortfall::Increment(txid)),
            Some(_) => Ok(()),
        }
    }

    /// A child spends all the dust of its unconfirmed parents.
    pub(super) fn check_dust_is_spent(&self, tx: &Tx, package: &[Arc<Tx>]) -> Result<(), Reject> {
        let spent: BTreeSet<_> = tx.spent().collect();
        let parents: BTreeSet<_> = tx.spent().map(|outpoint| outpoint.txid).collect();
        let mut parents = parents.into_iter().filter_map(|txid| self.unconfirmed(txid, package));
        let leaves_dust = parents.any(|parent| {
            (0..).zip(&parent.output).any(|(vout, output)| {
                standard::is_dust(output) && !spent.contains(&OutPoint::new(parent.txid, vout))
            })
        });
        require(!leaves_dust, "missing-ephemeral-spends, did not spend parent's ephemeral dust")
    }

    pub(super) fn stage(&self, candidates: &[Candidate]) -> Change {
        let touched = candidates
            .iter()
            .flat_map(|candidate| &self.graph.parents(&candidate.entry.tx) | &candidate.conflicts);
        let before = self.graph.around(touched);
        let mut after = before.clone();
        after.apply(candidates);
        Change { before, after }
    }
}

impl Graph {
    /// Adds the candidates, and returns what they replaced.
    pub(super) fn apply(&mut self, candidates: &[Candidate]) -> BTreeSet<Txid> {
        let replaced = self.progeny(candidates.iter().flat_map(|it| &it.conflicts).copied());
        replaced.iter().for_each(|txid| self.remove(txid));
        candidates.iter().for_each(|candidate| self.insert(candidate.entry.clone()));
        replaced
    }
}
