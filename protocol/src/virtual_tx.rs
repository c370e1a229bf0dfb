//! The template of every virtual transaction: version 3, no fee, and an anchor last.

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, XOnlyPublicKey,
};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::bonded::BondedSignature;
use crate::crypto::{self, Signature};
use crate::error::exactly;
use crate::output::{Lock, leaf_hash, sighash};
use crate::terms::Terms;
use crate::units::Height;

/// The pay-to-anchor output through which anyone can pay a virtual transaction's fee.
pub fn anchor() -> TxOut {
    TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_p2a() }
}

pub(crate) fn template(
    inputs: impl IntoIterator<Item = OutPoint>,
    mut output: Vec<TxOut>,
) -> Transaction {
    output.push(anchor());
    let input = inputs.into_iter().map(unsigned_input).collect();
    Transaction { version: Version(3), lock_time: LockTime::ZERO, input, output }
}

pub(crate) fn unsigned_input(previous_output: OutPoint) -> TxIn {
    TxIn { previous_output, sequence: Sequence::ENABLE_RBF_NO_LOCKTIME, ..TxIn::default() }
}

/// An accountable output, as an input needs it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Accountable {
    /// Where it is.
    pub outpoint: OutPoint,
    /// Its value.
    pub amount: Amount,
    /// The key that signs beside the bonded key.
    pub holder: XOnlyPublicKey,
    /// Its leaves.
    pub lock: Lock,
}

impl Accountable {
    /// The output itself.
    pub fn output(&self) -> TxOut {
        TxOut { value: self.amount, script_pubkey: self.lock.script_pubkey() }
    }
}

/// The two signatures of one collaborative leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cosigned {
    /// The bonded key's.
    pub operator: Signature,
    /// The holder key's.
    pub holder: Signature,
}

/// An unsigned virtual transaction whose first inputs spend collaborative leaves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VirtualTx {
    tx: Transaction,
    txid: Txid,
    spends: Vec<Accountable>,
    prevouts: Vec<TxOut>,
}

impl VirtualTx {
    pub(crate) fn new(spends: Vec<Accountable>, outputs: Vec<TxOut>) -> Self {
        Self::with_extra_input(spends, None, outputs)
    }

    pub(crate) fn with_extra_input(
        spends: Vec<Accountable>,
        extra: Option<(OutPoint, TxOut)>,
        outputs: Vec<TxOut>,
    ) -> Self {
        let (inputs, prevouts): (Vec<_>, Vec<_>) =
            spends.iter().map(|spend| (spend.outpoint, spend.output())).chain(extra).unzip();
        let tx = template(inputs, outputs);
        Self { txid: tx.compute_txid(), tx, spends, prevouts }
    }

    pub(crate) fn not_before(mut self, height: Height) -> Self {
        if height != Height::default() {
            self.tx.lock_time = height.lock_time();
            self.txid = self.tx.compute_txid();
        }
        self
    }

    /// Puts `value` into the anchor. Relay admits any amount there, as the fee stays zero.
    pub(crate) fn with_anchor(mut self, value: Amount) -> Self {
        if let Some(anchor) = self.tx.output.last_mut().filter(|_| value != Amount::ZERO) {
            anchor.value = value;
            self.txid = self.tx.compute_txid();
        }
        self
    }

    /// The transaction, without witnesses.
    pub fn tx(&self) -> &Transaction {
        &self.tx
    }

    /// Its id.
    pub fn txid(&self) -> Txid {
        self.txid
    }

    /// The accountable outputs that it spends, in input order.
    pub fn spends(&self) -> &[Accountable] {
        &self.spends
    }

    /// The output that each input spends.
    pub fn prevouts(&self) -> &[TxOut] {
        &self.prevouts
    }

    /// What both parties sign for `input`.
    pub fn sighash(&self, input: usize) -> Result<[u8; 32], Invalid> {
        let spend =
            self.spends.get(input).ok_or(Invalid::Template("no such collaborative input"))?;
        sighash(&self.tx, input, &self.prevouts, Some(leaf_hash(spend.lock.together())))
    }

    /// Verifies a pair of signatures for each collaborative input, and puts them in place.
    pub(crate) fn signed(
        &self,
        terms: &Terms,
        kind: TxKind,
        signatures: &[Cosigned],
    ) -> Result<SignedTx, Invalid> {
        exactly("pairs of signatures", signatures.len(), self.spends.len())?;
        let mut tx = self.tx.clone();
        for ((input, spend), pair) in tx.input.iter_mut().zip(&self.spends).zip(signatures) {
            input.witness = spend.lock.witness_together(&pair.operator, &pair.holder);
        }
        let mut bonded = Vec::new();
        for (index, (spend, pair)) in self.spends.iter().zip(signatures).enumerate() {
            // Verifying the dispute's own form of the sighash shows that this can serve as evidence.
            let evidence =
                BondedSignature::from_spend(terms.keys.bonded, &tx, index, &self.prevouts)
                    .map_err(|_| Invalid::Signature("operator's"))?;
            let digest = evidence.sighash();
            crypto::verify("operator's", terms.keys.bonded, digest, &pair.operator)?;
            crypto::verify("holder's", spend.holder, digest, &pair.holder)?;
            bonded.push(evidence);
        }
        Ok(SignedTx { kind, txid: self.txid, tx, prevouts: self.prevouts.clone(), bonded })
    }
}

/// What a virtual transaction does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TxKind {
    /// Splits a batch, or turns its last part into a VTXO.
    Tree,
    /// Moves a VTXO into an output that the operator can sweep at expiry.
    Reset,
    /// Spends reset outputs into new VTXOs.
    Ark,
    /// Gives a swapped VTXO to the operator.
    Forfeit,
}

/// A virtual transaction with valid signatures, ready to broadcast.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SignedTx {
    /// What it does.
    pub kind: TxKind,
    /// Its id.
    pub txid: Txid,
    /// The transaction. Its last output is the anchor.
    pub tx: Transaction,
    /// The output that each input spends.
    pub prevouts: Vec<TxOut>,
    /// The operator's signature on each collaborative input.
    pub bonded: Vec<BondedSignature>,
}
