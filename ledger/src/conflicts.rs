//! The conflict index: the first signature seen for each leaf, and the first spend of each outpoint.
//!
//! Signatures yield evidence. Outpoints back receipts: a false path can share a true one's txids
//! while its root names another leaf, so a lock on leaves alone would miss the true root.

use std::collections::BTreeMap;

use arktower_protocol::bonded::{BondedSignature, DoubleSign, LeafId};
use arktower_protocol::history::{StepDigest, VerifiedHistory, VerifiedStep};
use arktower_protocol::terms::Terms;
use arktower_protocol::virtual_tx::TxKind;
use arktower_store::{Batch, Store, StoreError, Table};
use bitcoin::{OutPoint, Txid};

use crate::Ledger;
use crate::exposure::Shift;
use crate::log::{self, Entry};

const SIGNATURES: Table<LeafId, BondedSignature> = Table::new("signatures");
const LOCKS: Table<OutPoint, (Txid, StepDigest)> = Table::new("locks");
/// A payment's spend of an outpoint that another step had locked. A tree path can claim any
/// outpoint, even under the payment's own txid, and must not hide it from a watchtower.
const SHADOWED: Table<OutPoint, (Txid, StepDigest)> = Table::new("shadowed");
/// Kept for good.
const DOUBLE_SIGNS: Table<LeafId, [BondedSignature; 2]> = Table::new("double-signs");

/// The index entries of one write.
#[derive(Default)]
pub(crate) struct Claims {
    signatures: BTreeMap<LeafId, BondedSignature>,
    evidence: BTreeMap<LeafId, DoubleSign>,
}

impl Claims {
    /// Indexes a step, and tells whether it is the first to spend each of its outpoints.
    pub(crate) fn add(
        &mut self,
        ledger: &Ledger,
        batch: &mut Batch,
        step: &VerifiedStep,
        digest: StepDigest,
    ) -> Result<bool, StoreError> {
        step.bonded().try_for_each(|signature| self.sign(ledger, batch, signature))?;
        let mut first = true;
        for tx in step.transactions() {
            for input in &tx.tx.input {
                let at = input.previous_output;
                let Some((spender, _)) = ledger.store.get(&LOCKS, &at)? else {
                    batch.put(&LOCKS, &at, &(tx.txid, digest))?;
                    continue;
                };
                first &= spender == tx.txid;
                if tx.kind != TxKind::Tree && ledger.store.get(&SHADOWED, &at)?.is_none() {
                    batch.put(&SHADOWED, &at, &(tx.txid, digest))?;
                }
            }
        }
        Ok(first)
    }

    /// Indexes a valid signature.
    fn sign(
        &mut self,
        ledger: &Ledger,
        batch: &mut Batch,
        signature: &BondedSignature,
    ) -> Result<(), StoreError> {
        let id = signature.id;
        let pending = self.signatures.get(&id).copied();
        let Some(first) =
            pending.map_or_else(|| ledger.store.get(&SIGNATURES, &id), |s| Ok(Some(s)))?
        else {
            self.signatures.insert(id, *signature);
            return batch.put(&SIGNATURES, &id, signature);
        };
        match DoubleSign::verify(ledger.terms.keys.bonded, [first, *signature]) {
            Ok(evidence) => self.accuse(ledger, evidence),
            Err(_) => Ok(()),
        }
    }

    fn accuse(&mut self, ledger: &Ledger, evidence: DoubleSign) -> Result<(), StoreError> {
        if ledger.store.get(&DOUBLE_SIGNS, &evidence.id())?.is_none() {
            self.evidence.entry(evidence.id()).or_insert(evidence);
        }
        Ok(())
    }

    pub(crate) fn finish(
        self,
        batch: &mut Batch,
        log_end: &mut u64,
    ) -> Result<Vec<DoubleSign>, StoreError> {
        for (id, evidence) in &self.evidence {
            batch.put(&DOUBLE_SIGNS, id, evidence.pair())?;
            log::append(batch, log_end, &Entry::DoubleSign(Box::new(*evidence.pair())))?;
        }
        Ok(self.evidence.into_values().collect())
    }
}

impl Ledger {
    /// Takes signatures from a block or the mempool, and returns the double-signs that were
    /// unknown. Invalid signatures are ignored.
    pub fn observe(
        &mut self,
        signatures: impl IntoIterator<Item = BondedSignature>,
    ) -> Result<Vec<DoubleSign>, StoreError> {
        let (mut batch, mut claims) = (Batch::default(), Claims::default());
        for signature in signatures {
            if signature.is_valid(self.terms.keys.bonded) {
                claims.sign(self, &mut batch, &signature)?;
            }
        }
        self.commit(batch, claims, Shift::default(), self.log_end)
    }

    /// Stores a double-sign that was found elsewhere, and tells whether it was unknown.
    pub fn record_evidence(&mut self, evidence: DoubleSign) -> Result<bool, StoreError> {
        let mut claims = Claims::default();
        claims.accuse(self, evidence)?;
        Ok(!self.commit(Batch::default(), claims, Shift::default(), self.log_end)?.is_empty())
    }

    /// A double-sign by the bonded key, if any is known.
    pub fn evidence(&self) -> Option<&DoubleSign> {
        self.evidence.as_ref()
    }

    /// Whether a known double-sign is on a leaf that `history` spends.
    pub fn is_double_signed(&self, history: &VerifiedHistory) -> Result<bool, StoreError> {
        if self.evidence.is_some() {
            for signature in history.steps().iter().flat_map(|step| step.bonded()) {
                if self.store.get(&DOUBLE_SIGNS, &signature.id)?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

/// Whether the index holds no other spend of this signature's leaf. A failed read says no.
pub(crate) fn is_sole(store: &Store, signature: &BondedSignature) -> bool {
    let first = store.get(&SIGNATURES, &signature.id);
    first.is_ok_and(|first| first.is_none_or(|first| first.sighash() == signature.sighash()))
}

/// The first spend of `outpoint`, and then the first later one by a payment.
pub(crate) fn spends(
    store: &Store,
    outpoint: OutPoint,
) -> Result<impl Iterator<Item = (Txid, StepDigest)>, StoreError> {
    Ok(store.get(&LOCKS, &outpoint)?.into_iter().chain(store.get(&SHADOWED, &outpoint)?))
}

pub(crate) fn first_evidence(
    store: &Store,
    terms: &Terms,
) -> Result<Option<DoubleSign>, StoreError> {
    let first = store.with_prefix(&DOUBLE_SIGNS, &())?.next().transpose()?;
    Ok(first.and_then(|(_, pair)| DoubleSign::verify(terms.keys.bonded, pair).ok()))
}

/// Removes an expired step's own entries, and leaves those of any step that it conflicts with.
pub(crate) fn forget(
    store: &Store,
    batch: &mut Batch,
    step: &VerifiedStep,
    digest: StepDigest,
) -> Result<(), StoreError> {
    for signature in step.bonded() {
        let first = store.get(&SIGNATURES, &signature.id)?;
        if first.is_some_and(|first| first.sighash() == signature.sighash()) {
            batch.delete(&SIGNATURES, &signature.id)?;
        }
    }
    for input in step.transactions().iter().flat_map(|tx| &tx.tx.input) {
        for table in [&LOCKS, &SHADOWED] {
            if store.get(table, &input.previous_output)?.is_some_and(|(_, by)| by == digest) {
                batch.delete(table, &input.previous_output)?;
            }
        }
    }
    Ok(())
}
