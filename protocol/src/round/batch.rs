//! A whole VTXO tree, as only the operator builds it.

use std::collections::BTreeSet;
use std::ops::Range;

use bitcoin::{Amount, OutPoint, TxOut};

use super::Cosigners;
use crate::Invalid;
use crate::crypto::Salt;
use crate::error::{count, total};
use crate::limits::MAX_ROUND_LEAVES;
use crate::musig::KeyAgg;
use crate::output::Lock;
use crate::terms::Terms;
use crate::tree::{Branch, PathShape, Sibling, split};
use crate::units::Height;
use crate::virtual_tx::{Accountable, VirtualTx};
use crate::vtxo::VtxoSpec;

/// A subtree whose scripts are known, before its batch has an outpoint.
pub(super) struct Subtree {
    leaves: Range<usize>,
    cosigners: Cosigners,
    keys: KeyAgg,
    lock: Lock,
    amount: Amount,
    outputs: Vec<TxOut>,
    children: Vec<Subtree>,
}

/// One transaction of a placed tree.
pub(super) struct Node {
    pub(super) tx: VirtualTx,
    pub(super) cosigners: Cosigners,
    pub(super) keys: KeyAgg,
}

/// One VTXO's path, with the position of each of its transactions among the nodes.
pub(super) struct Leaf {
    pub(super) shape: PathShape,
    pub(super) nodes: Vec<usize>,
}

/// A tree below a known batch output. Parents come before children, and leaves in request order.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) nodes: Vec<Node>,
    pub(super) leaves: Vec<Leaf>,
}

/// What every node of one tree shares.
pub(super) struct Plan<'a> {
    pub(super) terms: &'a Terms,
    pub(super) salt: Salt,
    pub(super) expiry: Height,
    pub(super) vtxos: &'a [VtxoSpec],
}

impl Subtree {
    pub(super) fn output(&self) -> TxOut {
        self.as_sibling().output()
    }

    fn as_sibling(&self) -> Sibling {
        Sibling { key: self.lock.output_key(), amount: self.amount }
    }
}

impl Plan<'_> {
    pub(super) fn root(&self) -> Result<Subtree, Invalid> {
        count("VTXOs in a round", self.vtxos.len(), 1, MAX_ROUND_LEAVES)?;
        self.subtree(0..self.vtxos.len())
    }

    fn subtree(&self, leaves: Range<usize>) -> Result<Subtree, Invalid> {
        let below = self.vtxos.get(leaves.clone()).unwrap_or_default();
        let (children, outputs) = if let [vtxo] = below {
            (Vec::new(), vec![vtxo.output(self.terms)?])
        } else {
            let children = split(leaves.clone()).map(|child| self.subtree(child));
            let children = children.collect::<Result<Vec<_>, _>>()?;
            let outputs = children.iter().map(Subtree::output).collect();
            (children, outputs)
        };
        let owners: BTreeSet<_> = below.iter().map(|vtxo| vtxo.owner).collect();
        // No two nodes cover the same range of leaves, so no two get the same salt.
        let salt = self.salt.child(&(leaves.start as u64).to_be_bytes(), leaves.len());
        let cosigners = Cosigners { keys: owners.into_iter().collect(), salt };
        let keys = cosigners.aggregate(&outputs)?;
        let lock = Lock::expiring(self.terms, keys.key(), self.expiry);
        let amount = total(outputs.iter().map(|output| output.value))?;
        Ok(Subtree { leaves, cosigners, keys, lock, amount, outputs, children })
    }

    pub(super) fn place(&self, root: Subtree, batch: OutPoint) -> Batch {
        let mut placed = Batch::default();
        let mut work = vec![(root, batch, Vec::new(), Vec::new())];
        while let Some((subtree, outpoint, branches, mut nodes)) = work.pop() {
            let Subtree { leaves, cosigners, keys, lock, amount, outputs, children } = subtree;
            let holder = keys.key();
            let tx = VirtualTx::new(vec![Accountable { outpoint, amount, holder, lock }], outputs);
            nodes.push(placed.nodes.len());
            let through =
                |siblings, index| [&branches[..], &[Branch { holder, siblings, index }]].concat();
            if let Some([vtxo]) = self.vtxos.get(leaves) {
                let shape = PathShape {
                    batch,
                    expiry: self.expiry,
                    branches: through(Vec::new(), 0),
                    vtxo: *vtxo,
                };
                placed.leaves.push(Leaf { shape, nodes: nodes.clone() });
            }
            let all: Vec<_> = children.iter().map(Subtree::as_sibling).collect();
            for (index, child) in children.into_iter().enumerate().rev() {
                let mut siblings = all.clone();
                siblings.remove(index);
                let outpoint = OutPoint::new(tx.txid(), index as u32);
                work.push((child, outpoint, through(siblings, index as u8), nodes.clone()));
            }
            placed.nodes.push(Node { tx, cosigners, keys });
        }
        placed
    }
}
