//! Payments that extend a recorded history, at a cost that does not grow with its depth.
//!
//! Each recorded tip keeps a digest of its whole history, signatures included. If the ancestors of
//! a new payment have that digest, they are the very steps that were verified, and none is loaded.

use std::collections::BTreeSet;
use std::sync::Arc;

use arktower_protocol::Invalid;
use arktower_protocol::history::{History, HistoryDigest, Step, StepDigest, VerifiedStep};
use arktower_protocol::limits::MAX_HISTORY_TXS;
use arktower_protocol::messages::member::Receipt;
use arktower_protocol::vtxo::Vtxo;
use arktower_store::StoreError;

use crate::conflicts;
use crate::ledger::{Change, HEADS, Head, STEPS, Stored};
use crate::{Ledger, Recorded};

/// A verified step whose ancestors are all in the ledger that made this.
#[derive(Clone, Debug)]
pub struct Extension {
    digest: StepDigest,
    whole: HistoryDigest,
    stored: Stored,
}

impl Extension {
    /// The step.
    pub fn tip(&self) -> &Arc<VerifiedStep> {
        &self.stored.step
    }

    /// The receipt for the history that it ends.
    pub fn receipt(&self) -> Receipt {
        Receipt { payment: self.tip().txid(), history: self.whole }
    }
}

impl Ledger {
    /// Verifies `history` from its last step alone, if it is a recorded history or adds one payment
    /// to one. Whatever this accepts, [`Ledger::verify`] accepts; on `None`, only that can tell.
    pub fn verify_extension(&self, history: &History) -> Result<Option<Extension>, Invalid> {
        let transactions: usize = history.0.iter().map(Step::transaction_count).sum();
        let [.., parent, tip] = history.0.as_slice() else { return Ok(None) };
        // Once the operator has signed twice, the index no longer speaks for every ancestor.
        if transactions > MAX_HISTORY_TXS || self.evidence.is_some() {
            return Ok(None);
        }
        let ((ancestors, whole), digest) = (history.digests(), tip.digest());
        if self.ending(digest, whole).is_some() {
            let stored = self.store.get(&STEPS, &digest).ok().flatten();
            return Ok(stored.map(|stored| Extension { digest, whole, stored }));
        }
        // It is recorded with other ancestors, and only the long way logs both.
        if !matches!(self.latecomer(digest), Ok(None)) {
            return Ok(None);
        }
        let parent_digest = parent.digest();
        let Some(head) = self.ending(parent_digest, ancestors) else { return Ok(None) };
        let made = head.outputs.iter().zip(parent.outputs()).map(|(place, &spec)| {
            let (outpoint, expiry, depth, foreign) = *place;
            Vtxo { outpoint, spec, expiry, depth, foreign }
        });
        let inputs = tip.inputs().map(|at| made.clone().find(|vtxo| vtxo.outpoint == at));
        let Some(inputs) = inputs.collect::<Option<Vec<_>>>() else { return Ok(None) };
        let Some(first) = inputs.first() else { return Ok(None) };
        let parents = vec![(first.outpoint.txid, parent_digest)];
        let step = Arc::new(tip.verify(&self.terms, inputs)?);
        // A salt that is used again can put a double-sign inside one history.
        let mut ids = BTreeSet::new();
        if !step.bonded().all(|s| ids.insert(s.id) && conflicts::is_sole(&self.store, s)) {
            return Ok(None);
        }
        let stored = Stored::new(step, parents, head.latecomer, Some(whole));
        Ok(Some(Extension { digest, whole, stored }))
    }

    /// The head of the step with `digest`, if it was recorded as the end of `history` and no ancestor can have
    /// been pruned. A failed read only costs a full verification.
    pub(crate) fn ending(&self, digest: StepDigest, history: HistoryDigest) -> Option<Head> {
        let head = self.store.get(&HEADS, &digest).ok()??;
        let is_live = head.outputs.iter().all(|(_, expiry, ..)| *expiry >= self.tip);
        (is_live && head.history == Some(history)).then_some(head)
    }

    /// Does for an extension what [`Ledger::record`] does for a history.
    pub fn record_extension(&mut self, extension: &Extension) -> Result<Recorded, StoreError> {
        let recorded = self.stage_extension(extension)?;
        self.sync()?;
        Ok(recorded)
    }

    /// The same, but a power cut can undo it until [`Ledger::sync`], so that many share one synced
    /// write. Nothing that rests on it, such as a receipt, may leave before that.
    pub fn stage_extension(&mut self, extension: &Extension) -> Result<Recorded, StoreError> {
        let mut change = Change::new(self);
        if self.latecomer(extension.digest)?.is_none() {
            change.add(self, extension.digest, extension.stored.clone())?;
        }
        change.stage(self)
    }

    /// Whether a receipt for `extension` may be signed: it is recorded, it conflicts with nothing
    /// seen, and no double-sign is known.
    pub fn locks(&self, extension: &Extension) -> Result<bool, StoreError> {
        Ok(self.evidence.is_none() && self.latecomer(extension.digest)? == Some(false))
    }
}
