//! The order in which a miner would take the mempool: chunks, by falling fee rate.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use bitcoin::{Amount, Txid, Weight};

use super::graph::{Entry, Graph};

/// Transactions of one cluster that are mined or evicted together, parents first.
pub(super) struct Chunk<'a> {
    pub(super) cluster: usize,
    pub(super) entries: Vec<&'a Entry>,
    pub(super) fee: Amount,
    pub(super) weight: Weight,
}

impl<'a> Chunk<'a> {
    fn new(cluster: usize, entries: Vec<&'a Entry>) -> Self {
        let fee = entries.iter().map(|entry| entry.fee).sum();
        let weight = entries.iter().map(|entry| entry.weight).sum();
        Self { cluster, entries, fee, weight }
    }

    fn compare_rate(&self, other: &Self) -> Ordering {
        let cross = |a: &Self, b: &Self| u128::from(a.fee.to_sat()) * u128::from(b.weight.to_wu());
        cross(self, other).cmp(&cross(other, self))
    }
}

impl Graph {
    /// Every chunk, best first.
    pub(super) fn chunks(&self) -> Vec<Chunk<'_>> {
        let clusters = self.all_clusters().into_iter().enumerate();
        let mut chunks: Vec<_> = clusters.flat_map(|(id, all)| self.linearise(id, all)).collect();
        // A cluster's rates never rise, so a stable sort keeps its parents first.
        chunks.sort_by(|a, b| b.compare_rate(a));
        chunks
    }

    /// Takes the best transaction with its ancestors, again and again.
    fn linearise(&self, cluster: usize, txids: BTreeSet<Txid>) -> Vec<Chunk<'_>> {
        let mut families: Vec<Vec<_>> = (txids.into_iter())
            .map(|txid| self.ancestry([txid]).iter().filter_map(|txid| self.get(txid)).collect())
            .collect();
        let mut chunks: Vec<Chunk> = Vec::new();
        while let Some(mut best) = (families.iter().filter(|family| !family.is_empty()))
            .map(|family| Chunk::new(cluster, family.clone()))
            .max_by(|a, b| a.compare_rate(b).then(b.weight.cmp(&a.weight)))
        {
            best.entries.sort_by_cached_key(|entry| self.ancestry([entry.tx.txid]).len());
            for family in &mut families {
                family.retain(|entry| !best.entries.iter().any(|it| std::ptr::eq(*it, *entry)));
            }
            while let Some(last) = chunks.pop_if(|last| best.compare_rate(last).is_gt()) {
                best = Chunk::new(cluster, [last.entries, best.entries].concat());
            }
            chunks.push(best);
        }
        chunks
    }

    /// Whether a miner earns at least as much from this as from `old` at any block size, and
    /// more at some.
    pub(super) fn improves_on(&self, old: &Self) -> bool {
        let (new, old) = (self.diagram(), old.diagram());
        let sides: Vec<_> = (new.iter().map(|&corner| side(corner, &old)))
            .chain(old.iter().map(|&corner| side(corner, &new).reverse()))
            .collect();
        sides.contains(&Ordering::Greater) && !sides.contains(&Ordering::Less)
    }

    /// The weight and the fee so far, at the start and after each chunk.
    fn diagram(&self) -> Vec<(i128, i128)> {
        let mut corners = vec![(0, 0)];
        let (mut weight, mut fee) = (0, 0);
        for chunk in self.chunks() {
            weight += i128::from(chunk.weight.to_wu());
            fee += i128::from(chunk.fee.to_sat());
            corners.push((weight, fee));
        }
        corners
    }
}

/// Whether a point is above or below a diagram, which is level after its last corner.
fn side((weight, fee): (i128, i128), diagram: &[(i128, i128)]) -> Ordering {
    match diagram.iter().zip(diagram.iter().skip(1)).find(|(_, end)| end.0 >= weight) {
        Some((start, end)) => {
            ((fee - start.1) * (end.0 - start.0)).cmp(&((end.1 - start.1) * (weight - start.0)))
        }
        None => fee.cmp(&diagram.last().map_or(0, |last| last.1)),
    }
}
