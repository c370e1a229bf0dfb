//! One VTXO's path through its batch's tree.
//!
//! Each VTXO has a leaf transaction of its own, so one user's exit starts nobody else's exit delay.

use std::ops::Range;

use bitcoin::opcodes::all::OP_PUSHNUM_1;
use bitcoin::script::Builder;
use bitcoin::{Amount, OutPoint, TxOut, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::error::{above_dust, count, require, total};
use crate::limits::{MAX_TREE_PATH, RADIX};
use crate::output::Lock;
use crate::terms::Terms;
use crate::units::Height;
use crate::virtual_tx::{Accountable, Cosigned, VirtualTx};
use crate::vtxo::{Vtxo, VtxoSpec};

/// Splits two or more leaves into at most [`RADIX`] subtrees, all full but the last.
pub(crate) fn split(leaves: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut width = 1;
    while width * RADIX < leaves.len() {
        width *= RADIX;
    }
    let end = leaves.end;
    leaves.step_by(width).map(move |start| start..end.min(start + width))
}

/// An output beside the path. Only its value matters, and that it is taproot and so relayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sibling {
    /// Its taproot output key.
    pub key: [u8; 32],
    /// Its value.
    pub amount: Amount,
}

impl Sibling {
    pub(crate) fn output(&self) -> TxOut {
        let script = Builder::new().push_opcode(OP_PUSHNUM_1).push_slice(self.key);
        TxOut { value: self.amount, script_pubkey: script.into_script() }
    }
}

/// One transaction of a path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Branch {
    /// The holder key of the output that it spends.
    #[serde(deserialize_with = "crate::keys::recurring")]
    pub holder: XOnlyPublicKey,
    /// Its outputs that leave the path.
    pub siblings: Vec<Sibling>,
    /// The index of the output that stays on the path.
    pub index: u8,
}

/// A path without its signatures.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathShape {
    /// The batch output.
    pub batch: OutPoint,
    /// When the operator can sweep the batch.
    pub expiry: Height,
    /// The transactions, from the batch down.
    pub branches: Vec<Branch>,
    /// The VTXO at the end.
    pub vtxo: VtxoSpec,
}

impl PathShape {
    /// Rebuilds the transactions, from the batch down, and the VTXO.
    pub fn build(&self, terms: &Terms) -> Result<(Vec<VirtualTx>, Vtxo), Invalid> {
        count("transactions of a tree path", self.branches.len(), 1, MAX_TREE_PATH)?;
        let alone = self.branches.last().is_some_and(|leaf| leaf.siblings.is_empty());
        require(alone, "a VTXO must be the only output of its leaf transaction")?;
        above_dust(self.vtxo.amount)?;

        // Values flow up from the VTXO, and txids down from the batch.
        let mut on_path = self.vtxo.output(terms)?;
        let mut levels = Vec::new();
        for branch in self.branches.iter().rev() {
            count(
                "siblings in a tree transaction",
                branch.siblings.len(),
                branch.index.into(),
                RADIX - 1,
            )?;
            branch.siblings.iter().try_for_each(|sibling| above_dust(sibling.amount))?;
            let mut outputs: Vec<_> = branch.siblings.iter().map(Sibling::output).collect();
            outputs.insert(branch.index.into(), on_path);
            let amount = total(outputs.iter().map(|output| output.value))?;
            let lock = Lock::expiring(terms, branch.holder, self.expiry);
            on_path = TxOut { value: amount, script_pubkey: lock.script_pubkey() };
            levels.push((branch, lock, amount, outputs));
        }
        let mut outpoint = self.batch;
        let mut txs = Vec::new();
        for (branch, lock, amount, outputs) in levels.into_iter().rev() {
            let tx = VirtualTx::new(
                vec![Accountable { outpoint, amount, holder: branch.holder, lock }],
                outputs,
            );
            outpoint = OutPoint::new(tx.txid(), branch.index.into());
            txs.push(tx);
        }
        Ok((txs, Vtxo { outpoint, spec: self.vtxo, expiry: self.expiry, depth: 0, foreign: false }))
    }
}

/// A signed path from a batch to one VTXO.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreePath {
    /// The transactions.
    pub shape: PathShape,
    /// The signatures of each.
    pub signatures: Vec<Cosigned>,
}
