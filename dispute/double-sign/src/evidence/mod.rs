//! Evidence files: two spends that are said to be a double-sign, and the verdict on them.

mod file;
mod script;

use arktower_protocol::bonded::{BondedSignature, DoubleSign, Innocent, NotBonded};
use bitcoin::{Transaction, TxOut, XOnlyPublicKey};

pub use file::{MAX_FILE_BYTES, Malformed, Problem, decode_text};
pub use script::ScriptVerdict;

/// One signed input, with all that its sighash covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spend {
    /// The transaction, with its witnesses.
    pub tx: Transaction,
    /// The input that the bonded key is said to have signed.
    pub input: usize,
    /// The output that each input spends.
    pub prevouts: Vec<TxOut>,
}

/// Two spends that are said to be a double-sign.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Evidence {
    /// The key that is accused.
    pub bonded_key: XOnlyPublicKey,
    /// The spends.
    pub spends: [Spend; 2],
}

/// Why well-formed evidence shows no double-sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoDoubleSign {
    /// One spend, counted from 0, carries no signature by the bonded key.
    #[error("in spend {}, {}", .0 + 1, .1)]
    NotBonded(usize, NotBonded),
    /// Both claim one, but the relation does not hold.
    #[error(transparent)]
    Innocent(#[from] Innocent),
}

impl Evidence {
    /// Decides natively.
    pub fn verdict(&self) -> Result<DoubleSign, NoDoubleSign> {
        let [first, second] = self.spends.each_ref().map(|spend| spend.signature(self.bonded_key));
        let first = first.map_err(|cause| NoDoubleSign::NotBonded(0, cause))?;
        let second = second.map_err(|cause| NoDoubleSign::NotBonded(1, cause))?;
        Ok(DoubleSign::verify(self.bonded_key, [first, second])?)
    }
}

impl Spend {
    fn signature(&self, key: XOnlyPublicKey) -> Result<BondedSignature, NotBonded> {
        BondedSignature::from_spend(key, &self.tx, self.input, &self.prevouts)
    }
}
