//! BIP 431: an unconfirmed version 3 transaction has one small child or one parent, no more.

use std::collections::BTreeSet;

use bitcoin::Txid;

use super::graph::{Entry, Graph, Tx};
use crate::reject::Reject;

const MAX_VSIZE: u64 = 10_000;
const MAX_CHILD_VSIZE: u64 = 1_000;
pub(super) const TOO_MANY_CHILDREN: &str = "would exceed descendant count limit";

fn is_restricted(tx: &Tx) -> bool {
    tx.version.0 == 3
}

impl Graph {
    /// Checks `entry` among the mempool and the rest of its `package`. Returns the sibling that
    /// must go to make room for it, if there is one that it does not already conflict with.
    pub(super) fn check_topology(
        &self,
        entry: &Entry,
        package: &[&Tx],
        conflicts: &BTreeSet<Txid>,
    ) -> Result<Option<Txid>, Reject> {
        let tx = &*entry.tx;
        let violation = |rule| Err(Reject::Topology(tx.txid, rule));
        let pooled = self.parents(tx);
        let parents_of = |tx: &Tx| package.iter().filter(|it| tx.spends_from(it)).count();
        let parents: Vec<&Tx> = (self.each(&pooled).map(|parent| &*parent.tx))
            .chain(package.iter().copied().filter(|parent| tx.spends_from(parent)))
            .collect();

        if !is_restricted(tx) {
            return match parents.iter().any(|parent| is_restricted(parent)) {
                true => violation("is non-version=3 and cannot spend from version=3 tx"),
                false => Ok(None),
            };
        }
        if !parents.iter().all(|parent| is_restricted(parent)) {
            return violation("is version=3 and cannot spend from non-version=3 tx");
        }
        if entry.vsize() > MAX_VSIZE {
            return violation("is too big: over 10000 virtual bytes");
        }
        let parent = match parents[..] {
            [] => return Ok(None),
            [parent] if self.parents(parent).is_empty() && parents_of(parent) == 0 => parent,
            _ => return violation("would have too many ancestors"),
        };
        if entry.vsize() > MAX_CHILD_VSIZE {
            return violation("is too big: a child of over 1000 virtual bytes");
        }
        if package.iter().any(|other| other.txid != tx.txid && other.spends_from(parent)) {
            return violation(TOO_MANY_CHILDREN);
        }
        // Only a reorganisation leaves more than one, and then none is evicted.
        let siblings = self.progeny(self.children(parent));
        match siblings.first() {
            None => Ok(None),
            Some(_) if !siblings.is_disjoint(conflicts) => Ok(None),
            Some(&only) if siblings.len() == 1 && self.ancestry([only]).len() == 2 => {
                Ok(Some(only))
            }
            Some(_) => violation(TOO_MANY_CHILDREN),
        }
    }
}
