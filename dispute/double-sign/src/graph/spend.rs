//! What the graph's transactions have in common: their frame, their fees, and how they are sent.

use std::fmt;

use arktower_protocol::crypto::SECP;
use arktower_protocol::units::Height;
use bitcoin::absolute::LockTime;
use bitcoin::opcodes::all::OP_RETURN;
use bitcoin::script::Builder;
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, FeeRate, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Weight, Witness,
    XOnlyPublicKey,
};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// A sequence that disables relative locks, so that no leaf with one can be spent under it.
pub(super) const UNLOCKED: Sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;

/// What a transaction does in an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    /// Turns a bond into the Assert's inputs.
    Claim,
    /// Publishes a trace, and puts up the stake.
    Assert,
    /// Burns the stake of a false Assert.
    Disprove,
    /// Burns the collateral.
    Slash,
    /// Returns the collateral to the operator.
    Release,
    /// Returns a bond, a Claim's outputs or a stake to its member.
    TakeBack,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Claim => "claim",
            Self::Assert => "assert",
            Self::Disprove => "disprove",
            Self::Slash => "slash",
            Self::Release => "release",
            Self::TakeBack => "take_back",
        })
    }
}

/// A signed transaction to send.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Broadcast {
    /// The transaction.
    pub tx: Transaction,
    /// What it does.
    pub role: Role,
    /// The fee that it pays by itself.
    pub fee: Amount,
    /// A BIP 86 output of the member's key, or of the operator's disprove key, for a fee child.
    /// In a Slash or a take-back it holds the member's money.
    pub cpfp_vout: u32,
    /// The height by which it should confirm.
    pub deadline: Option<Height>,
}

impl Broadcast {
    /// The last output of every transaction here is its broadcaster's.
    pub(super) fn new(role: Role, tx: Transaction, prevouts: &[TxOut]) -> Self {
        let fee = total(prevouts) - total(&tx.output);
        let cpfp_vout = tx.output.len().saturating_sub(1) as u32;
        Self { tx, role, fee, cpfp_vout, deadline: None }
    }
}

fn total(outputs: &[TxOut]) -> Amount {
    outputs.iter().map(|output| output.value).sum()
}

/// The fee for `weight`, rounded up to whole virtual bytes as relay does.
pub(crate) fn fee(weight: Weight, rate: FeeRate) -> Amount {
    let millisat = (4 * weight.to_vbytes_ceil()).saturating_mul(rate.to_sat_per_kwu());
    Amount::from_sat(millisat.div_ceil(1000))
}

/// The BIP 86 output of `key`.
pub(super) fn pay(value: Amount, key: XOnlyPublicKey) -> TxOut {
    TxOut { value, script_pubkey: ScriptBuf::new_p2tr(&SECP, key, None) }
}

pub(super) fn burn(value: Amount) -> TxOut {
    TxOut { value, script_pubkey: Builder::new().push_opcode(OP_RETURN).into_script() }
}

/// An unsigned version 2 transaction.
pub(super) fn frame(
    inputs: impl IntoIterator<Item = (OutPoint, Sequence)>,
    output: Vec<TxOut>,
) -> Transaction {
    let input = |(previous_output, sequence)| TxIn { previous_output, sequence, ..TxIn::default() };
    let input = inputs.into_iter().map(input).collect();
    Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output }
}

/// `tx` with these witnesses, one an input.
pub(super) fn witnessed(
    mut tx: Transaction,
    witnesses: impl IntoIterator<Item = Witness>,
) -> Transaction {
    for (input, witness) in tx.input.iter_mut().zip(witnesses) {
        input.witness = witness;
    }
    tx
}

/// Gives `tx` one output, which pays `to` all of `value` but the fee, and signs each input.
pub(super) fn sweep(
    mut tx: Transaction,
    value: Amount,
    to: ScriptBuf,
    rate: FeeRate,
    sign: impl Fn(&Transaction, usize) -> Result<Witness>,
) -> Result<Transaction> {
    let mut paying = |value| {
        tx.output = vec![TxOut { value, script_pubkey: to.clone() }];
        let witnesses = (0..tx.input.len()).map(|input| sign(&tx, input));
        Ok::<_, Error>(witnessed(tx.clone(), witnesses.collect::<Result<Vec<_>>>()?))
    };
    let left = value.checked_sub(fee(paying(value)?.weight(), rate));
    paying(left.filter(|left| *left >= to.minimal_non_dust()).ok_or(Error::Fee(value))?)
}
