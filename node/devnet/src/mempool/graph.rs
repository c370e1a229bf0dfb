//! Unconfirmed transactions, and which spends which.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;

use arktower_protocol::units::Height;
use bitcoin::{Amount, OutPoint, Transaction, Txid, Weight, Wtxid};

/// A transaction with its ids, which are costly to compute.
pub(crate) struct Tx {
    pub(crate) body: Transaction,
    pub(crate) txid: Txid,
    pub(crate) wtxid: Wtxid,
}

impl Tx {
    pub(crate) fn new(body: Transaction) -> Arc<Self> {
        Arc::new(Self { txid: body.compute_txid(), wtxid: body.compute_wtxid(), body })
    }

    pub(crate) fn spent(&self) -> impl Iterator<Item = &OutPoint> {
        self.input.iter().map(|input| &input.previous_output)
    }

    pub(crate) fn spends_from(&self, parent: &Self) -> bool {
        self.spent().any(|outpoint| outpoint.txid == parent.txid)
    }
}

impl Deref for Tx {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        &self.body
    }
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) tx: Arc<Tx>,
    pub(crate) fee: Amount,
    /// Raised where signature checks cost more than bytes.
    pub(crate) weight: Weight,
    pub(crate) sigops: u64,
    pub(crate) time: u32,
    pub(crate) height: Height,
}

impl Entry {
    pub(crate) fn vsize(&self) -> u64 {
        self.weight.to_vbytes_ceil()
    }

    /// An estimate of the memory that Core would take for it.
    fn usage(&self) -> u64 {
        let items: usize = self.tx.input.iter().map(|input| input.witness.len()).sum();
        let parts = 150 * self.tx.input.len() + 40 * items + 10 * self.tx.output.len();
        (550 + parts + self.tx.total_size()) as u64
    }
}

#[derive(Clone, Default)]
pub(crate) struct Graph {
    entries: BTreeMap<Txid, Entry>,
    spenders: BTreeMap<OutPoint, Txid>,
    usage: u64,
}

impl Graph {
    pub(crate) fn get(&self, txid: &Txid) -> Option<&Entry> {
        self.entries.get(txid)
    }

    pub(crate) fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.values()
    }

    pub(crate) fn each<'a>(&'a self, txids: &'a BTreeSet<Txid>) -> impl Iterator<Item = &'a Entry> {
        txids.iter().filter_map(|txid| self.get(txid))
    }

    pub(crate) fn spender(&self, outpoint: &OutPoint) -> Option<Txid> {
        self.spenders.get(outpoint).copied()
    }

    pub(crate) fn usage(&self) -> u64 {
        self.usage
    }

    pub(super) fn insert(&mut self, entry: Entry) {
        self.spenders.extend(entry.tx.spent().map(|&outpoint| (outpoint, entry.tx.txid)));
        self.usage += entry.usage();
        self.entries.insert(entry.tx.txid, entry);
    }

    pub(super) fn remove(&mut self, txid: &Txid) {
        let Some(entry) = self.entries.remove(txid) else { return };
        self.usage -= entry.usage();
        for outpoint in entry.tx.spent() {
            self.spenders.remove(outpoint);
        }
    }

    pub(crate) fn parents(&self, tx: &Tx) -> BTreeSet<Txid> {
        tx.spent().map(|at| at.txid).filter(|txid| self.entries.contains_key(txid)).collect()
    }

    pub(crate) fn children(&self, tx: &Tx) -> BTreeSet<Txid> {
        let outputs = OutPoint::new(tx.txid, 0)..=OutPoint::new(tx.txid, u32::MAX);
        self.spenders.range(outputs).map(|(_, &spender)| spender).collect()
    }

    /// The given transactions and their ancestors.
    pub(crate) fn ancestry(&self, txids: impl IntoIterator<Item = Txid>) -> BTreeSet<Txid> {
        self.reach(txids, |tx| self.parents(tx))
    }

    /// The given transactions and their descendants.
    pub(crate) fn progeny(&self, txids: impl IntoIterator<Item = Txid>) -> BTreeSet<Txid> {
        self.reach(txids, |tx| self.children(tx))
    }

    /// The clusters that hold the given transactions.
    pub(super) fn clusters(&self, txids: impl IntoIterator<Item = Txid>) -> Vec<BTreeSet<Txid>> {
        let mut seen = BTreeSet::new();
        let clusters = txids.into_iter().filter_map(|txid| {
            if seen.contains(&txid) {
                return None;
            }
            let cluster = self.reach([txid], |tx| &self.parents(tx) | &self.children(tx));
            seen.extend(cluster.iter().copied());
            Some(cluster)
        });
        clusters.collect()
    }

    pub(super) fn all_clusters(&self) -> Vec<BTreeSet<Txid>> {
        self.clusters(self.entries.keys().copied())
    }

    /// A copy of the clusters that hold the given transactions, on which to try a change.
    pub(super) fn around(&self, txids: impl IntoIterator<Item = Txid>) -> Self {
        let mut copy = Self::default();
        for cluster in self.clusters(txids) {
            self.each(&cluster).for_each(|entry| copy.insert(entry.clone()));
        }
        copy
    }

    fn reach(
        &self,
        from: impl IntoIterator<Item = Txid>,
        next: impl Fn(&Tx) -> BTreeSet<Txid>,
    ) -> BTreeSet<Txid> {
        let mut reached = BTreeSet::new();
        let mut open: Vec<_> = from.into_iter().collect();
        while let Some(txid) = open.pop() {
            if let Some(entry) = self.get(&txid)
                && reached.insert(txid)
            {
                open.extend(next(&entry.tx));
            }
        }
        reached
    }
}
