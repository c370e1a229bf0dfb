//! A mempool with Bitcoin Core's relay rules.

mod admit;
mod chunk;
mod floor;
mod graph;
mod package;
mod standard;
mod topology;

use std::collections::BTreeSet;
use std::sync::Arc;

use bitcoin::constants::MAX_BLOCK_SIGOPS_COST;
use bitcoin::{Amount, Transaction, Weight};

pub(crate) use admit::Candidate;
use admit::Offer;
use floor::Floor;
pub(crate) use floor::Rate;
pub(crate) use graph::{Entry, Graph, Tx};
pub(crate) use package::Verdict;
pub(crate) use standard::MAX_DATA_BYTES;

use crate::chain::{Chain, Shift, now};
use crate::options::RESERVED_WEIGHT;
use crate::reject::Reject;

pub(crate) const MAX_CLUSTER_COUNT: usize = 64;
pub(crate) const MAX_CLUSTER_VSIZE: u64 = 101_000;
/// Core mines nothing that pays less.
const MIN_BLOCK_RATE: Rate = Rate(1);
const RESERVED_SIGOPS: u64 = 400;

pub(crate) struct Mempool {
    graph: Graph,
    floor: Floor,
    max_usage: u64,
}

impl Mempool {
    pub(crate) fn new(megabytes: u32) -> Self {
        let max_usage = u64::from(megabytes) * 1_000_000;
        Self { graph: Graph::default(), floor: Floor::default(), max_usage }
    }

    pub(crate) fn graph(&self) -> &Graph {
        &self.graph
    }

    pub(crate) fn max_usage(&self) -> u64 {
        self.max_usage
    }

    /// The rate to which evictions have raised the minimum.
    pub(crate) fn floor(&self) -> Rate {
        self.floor.at(now(), self.fullness())
    }

    /// Adds a transaction that has just been vetted.
    pub(crate) fn admit(&mut self, candidate: Candidate) -> Result<(), Reject> {
        let txid = candidate.entry.tx.txid;
        self.graph.apply(&[candidate]);
        self.trim();
        self.graph.get(&txid).map(drop).ok_or(Reject::Full)
    }

    /// Every entry, best first, and parents before their children.
    pub(crate) fn in_order(&self) -> impl Iterator<Item = &Entry> {
        self.graph.chunks().into_iter().flat_map(|chunk| chunk.entries)
    }

    /// The transactions of the next block, and their fees.
    pub(crate) fn template(&self, max_weight: Weight) -> (Vec<Transaction>, Amount) {
        let (mut weight, mut sigops) = (RESERVED_WEIGHT, RESERVED_SIGOPS);
        let (mut transactions, mut fees) = (Vec::new(), Amount::ZERO);
        let mut skipped = BTreeSet::new();
        for chunk in self.graph.chunks() {
            let cost: u64 = chunk.entries.iter().map(|entry| entry.sigops).sum();
            if skipped.contains(&chunk.cluster)
                || chunk.fee < MIN_BLOCK_RATE.fee(chunk.weight.to_vbytes_ceil())
                || weight + chunk.weight >= max_weight
                || sigops + cost >= MAX_BLOCK_SIGOPS_COST as u64
            {
                skipped.insert(chunk.cluster);
                continue;
            }
            weight += chunk.weight;
            sigops += cost;
            fees += chunk.fee;
            transactions.extend(chunk.entries.iter().map(|entry| entry.tx.body.clone()));
        }
        (transactions, fees)
    }

    /// Drops what new blocks confirm or contradict, and takes back what old ones held.
    pub(crate) fn handle_shift(&mut self, chain: &Chain, shift: &Shift) {
        for stored in shift.joined.iter().filter_map(|hash| chain.block(hash)) {
            for (tx, txid) in stored.block.txdata.iter().zip(&stored.txids) {
                self.graph.remove(txid);
                let rivals =
                    tx.input.iter().filter_map(|it| self.graph.spender(&it.previous_output));
                self.graph.progeny(rivals).iter().for_each(|rival| self.graph.remove(rival));
            }
            self.floor.handle_block(now(), self.fullness());
        }
        if !shift.left.is_empty() {
            let left = shift.left.iter().filter_map(|hash| chain.block(hash));
            let returning = left.flat_map(|stored| stored.block.txdata.iter().skip(1));
            self.rebuild(chain, returning.cloned().map(Tx::new));
        }
    }

    /// Locks, maturity and inputs may all have changed, so everything is examined again.
    fn rebuild(&mut self, chain: &Chain, returning: impl Iterator<Item = Arc<Tx>>) {
        let waiting: Vec<_> = self.in_order().map(|entry| entry.tx.clone()).collect();
        let old = std::mem::take(&mut self.graph);
        for tx in returning.chain(waiting) {
            let Ok(mut candidate) = self.examine(chain, &tx, &[], Offer::Returning) else {
                continue;
            };
            match old.get(&tx.txid) {
                Some(entry) => candidate.entry = entry.clone(),
                None if candidate.check_scripts().is_err() => continue,
                None => {}
            }
            let candidates = [candidate];
            if self.stage(&candidates).check_clusters().is_ok() {
                self.graph.apply(&candidates);
            }
        }
        self.trim();
    }

    /// Evicts the worst chunks until the rest fits.
    fn trim(&mut self) {
        if self.graph.usage() <= self.max_usage {
            return;
        }
        let chunks = self.graph.chunks().into_iter().map(|chunk| {
            let txids: Vec<_> = chunk.entries.iter().map(|entry| entry.tx.txid).collect();
            (Rate::of(chunk.fee, chunk.weight.to_vbytes_ceil()), txids)
        });
        let mut chunks: Vec<_> = chunks.collect();
        while let Some((rate, txids)) = chunks.pop_if(|_| self.graph.usage() > self.max_usage) {
            txids.iter().for_each(|txid| self.graph.remove(txid));
            self.floor.handle_eviction(rate, now());
        }
    }

    fn fullness(&self) -> f64 {
        self.graph.usage() as f64 / self.max_usage as f64
    }
}
