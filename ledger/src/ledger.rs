//! The stored steps, from their arrival to their pruning.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use arktower_protocol::Invalid;
use arktower_protocol::bonded::DoubleSign;
use arktower_protocol::history::{
    History, HistoryDigest, StepDigest, VerifiedHistory, VerifiedStep,
};
use arktower_protocol::terms::{ArkId, Terms};
use arktower_protocol::units::Height;
use arktower_protocol::virtual_tx::{SignedTx, TxKind};
use arktower_store::{Batch, Store, StoreError, Table};
use bitcoin::{OutPoint, Txid};
use serde::{Deserialize, Serialize};

use crate::conflicts::{self, Claims};
use crate::exposure::{Exposure, Shift};
use crate::log::{self, Entry};

const FORMAT: u32 = 1;
/// Steps pruned in one call, so that a large batch's expiry does not stall the node.
const PRUNED_AT_ONCE: usize = 2_000;

const ARK: Table<(), ArkId> = Table::new("ark");
/// Keyed by digest, not txid: the operator can sign a false path that shares a true one's txids.
pub(crate) const STEPS: Table<StepDigest, Stored> = Table::new("steps");
/// Each step and its log position, under the height after which nothing in it matters.
const ENDINGS: Table<([u8; 4], StepDigest), Option<u64>> = Table::new("endings");
/// The first field of each entry of [`STEPS`], which reads without parsing a key.
pub(crate) const HEADS: Table<StepDigest, Head> = Table::new("steps");
/// Its first two fields.
const PARENTS: Table<StepDigest, (Head, Vec<(Txid, StepDigest)>)> = Table::new("steps");

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub(crate) head: Head,
    parents: Vec<(Txid, StepDigest)>,
    pub(crate) step: Arc<VerifiedStep>,
}

/// What a child needs of a step, beyond the step as it travels.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Head {
    /// It or an ancestor spends an outpoint that an earlier step had spent otherwise.
    pub(crate) latecomer: bool,
    /// The history that it came as the end of, unless it came as an ancestor.
    pub(crate) history: Option<HistoryDigest>,
    /// Each output's place, expiry and depth, and whether it is foreign.
    pub(crate) outputs: Vec<(OutPoint, Height, u16, bool)>,
}

impl Stored {
    pub(crate) fn new(
        step: Arc<VerifiedStep>,
        parents: Vec<(Txid, StepDigest)>,
        latecomer: bool,
        history: Option<HistoryDigest>,
    ) -> Self {
        let outputs =
            step.outputs().iter().map(|it| (it.outpoint, it.expiry, it.depth, it.foreign));
        Self { head: Head { latecomer, history, outputs: outputs.collect() }, parents, step }
    }
}

/// New steps, on their way into one write.
pub(crate) struct Change {
    batch: Batch,
    claims: Claims,
    shift: Shift,
    log_end: u64,
    new: bool,
}

impl Change {
    pub(crate) fn new(ledger: &Ledger) -> Self {
        let (batch, claims, shift) = Default::default();
        Self { batch, claims, shift, log_end: ledger.log_end, new: false }
    }

    /// Adds a step that is marked as its ancestors are, and tells whether it is a latecomer.
    pub(crate) fn add(
        &mut self,
        ledger: &Ledger,
        digest: StepDigest,
        mut stored: Stored,
    ) -> Result<bool, StoreError> {
        let Self { batch, claims, shift, log_end, new } = self;
        *new = true;
        stored.head.latecomer |= !claims.add(ledger, batch, &stored.step, digest)?;
        shift.add(ledger, batch, &stored.step)?;
        let position = match stored.step.sender() {
            Some(_) => Some(log::append(batch, log_end, &Entry::Payment(digest))?),
            None => None,
        };
        batch.put(&ENDINGS, &(sortable(last_expiry(&stored.step)), digest), &position)?;
        batch.put(&STEPS, &digest, &stored)?;
        Ok(stored.head.latecomer)
    }

    pub(crate) fn stage(self, ledger: &mut Ledger) -> Result<Recorded, StoreError> {
        let evidence = ledger.stage(self.batch, self.claims, self.shift, self.log_end)?;
        Ok(Recorded { new: self.new, evidence })
    }
}

/// Why the ledger could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    /// The input is at fault.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// The database is at fault.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The folder holds another Ark's ledger.
    #[error("the ledger belongs to another Ark; use a separate data folder for each operator")]
    OtherArk,
}

/// What recording a history brought to light.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recorded {
    /// Whether any of its steps was unknown.
    pub new: bool,
    /// Double-signs that were unknown. They must be broadcast.
    pub evidence: Vec<DoubleSign>,
}

/// One member's Ark ledger. Every change is on disk when its method returns, unless it is staged.
pub struct Ledger {
    pub(crate) store: Store,
    pub(crate) terms: Terms,
    pub(crate) exposure: Exposure,
    pub(crate) evidence: Option<DoubleSign>,
    pub(crate) log_end: u64,
    /// The highest height that no reorg is assumed to undo.
    pub(crate) tip: Height,
    /// The last such height at which nothing was left to prune.
    pruned: Option<Height>,
}

impl Ledger {
    /// Opens or creates the ledger of the Ark with these `terms`.
    pub fn open(path: &Path, terms: Terms) -> Result<Self, LedgerError> {
        let store = Store::open(path, "ledger", FORMAT)?;
        match store.get(&ARK, &())? {
            None => store.put(&ARK, &(), &terms.id())?,
            Some(ark) if ark == terms.id() => {}
            Some(_) => return Err(LedgerError::OtherArk),
        }
        Ok(Self {
            exposure: Exposure::load(&store)?,
            evidence: conflicts::first_evidence(&store, &terms)?,
            log_end: log::end(&store)?,
            tip: Height::default(),
            pruned: None,
            store,
            terms,
        })
    }

    /// Verifies `history`, without repeating the work for steps that are recorded.
    pub fn verify(&self, history: &History) -> Result<VerifiedHistory, Invalid> {
        // A failed read only costs a fresh verification.
        history.verify(&self.terms, |digest| Some(self.store.get(&STEPS, digest).ok()??.step))
    }

    /// Stores `history` and locks every outpoint on its paths.
    ///
    /// The chain is not consulted. The operator's signatures are evidence wherever they hang, and
    /// only the operator can fill the ledger with paths that lead nowhere.
    pub fn record(&mut self, history: &VerifiedHistory) -> Result<Recorded, StoreError> {
        let mut change = Change::new(self);
        let (tip, whole) = (history.tip().step().digest(), history.digest());
        if self.ending(tip, whole).is_some() {
            return self.sync().map(|()| Recorded::default());
        }
        let is_known =
            self.store.get(&HEADS, &tip)?.is_some_and(|head| head.history == Some(whole));
        let is_variant = !is_known && self.has_other_parents(history)?;
        let mut earlier: BTreeMap<Txid, (StepDigest, bool)> = BTreeMap::new();
        for step in history.steps() {
            let digest = step.step().digest();
            if let Some(latecomer) = self.latecomer(digest)? {
                earlier.insert(step.txid(), (digest, latecomer));
                continue;
            }
            let parents = step.inputs().iter().map(|vtxo| vtxo.outpoint.txid);
            let parents = parents.filter_map(|txid| Some((txid, *earlier.get(&txid)?)));
            let (parents, late): (Vec<_>, Vec<_>) =
                parents.map(|(txid, (digest, late))| ((txid, digest), late)).unzip();
            // The children of a variant are variants, so they must not pass as mere extensions.
            let is_end = step.txid() == history.tip().txid() && !is_variant;
            let ends = is_end.then_some(whole);
            let stored = Stored::new(step.clone(), parents, late.contains(&true), ends);
            earlier.insert(step.txid(), (digest, change.add(self, digest, stored)?));
        }
        let recorded = change.stage(self)?;
        if is_variant {
            let mut change = Change::new(self);
            log::append_variant(self, &mut change.batch, &mut change.log_end, history)?;
            change.stage(self)?;
        }
        self.sync()?;
        Ok(recorded)
    }

    /// Whether a step of `history` is recorded with parents that are not in it.
    fn has_other_parents(&self, history: &VerifiedHistory) -> Result<bool, StoreError> {
        let digests = BTreeSet::from_iter(history.steps().iter().map(|step| step.step().digest()));
        for digest in &digests {
            let parents = self.store.get(&PARENTS, digest)?.map(|(_, parents)| parents);
            if parents.iter().flatten().any(|(_, parent)| !digests.contains(parent)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the step is a latecomer, if it is recorded.
    pub(crate) fn latecomer(&self, digest: StepDigest) -> Result<Option<bool>, StoreError> {
        Ok(self.store.get(&HEADS, &digest)?.map(|head| head.latecomer))
    }

    /// Makes all that was staged durable. After an error the ledger must not be used again.
    pub fn sync(&self) -> Result<(), StoreError> {
        self.store.sync()
    }

    /// Durably writes a change, and returns its new double-signs.
    pub(crate) fn commit(
        &mut self,
        batch: Batch,
        claims: Claims,
        shift: Shift,
        log_end: u64,
    ) -> Result<Vec<DoubleSign>, StoreError> {
        let evidence = self.stage(batch, claims, shift, log_end)?;
        self.sync()?;
        Ok(evidence)
    }

    /// Writes a change without a sync, and only then lets memory reflect it.
    fn stage(
        &mut self,
        mut batch: Batch,
        claims: Claims,
        shift: Shift,
        mut log_end: u64,
    ) -> Result<Vec<DoubleSign>, StoreError> {
        let evidence = claims.finish(&mut batch, &mut log_end)?;
        let shares = shift.finish(&mut batch)?;
        self.store.write_unsynced(batch)?;
        self.log_end = log_end;
        self.exposure.update(shares);
        self.evidence = self.evidence.or(evidence.first().copied());
        Ok(evidence)
    }

    /// Whether `history` conflicts with anything seen, or is not recorded at all.
    ///
    /// If it does not, the ledger holds its locks, and a receipt for it may be signed.
    pub fn conflicts(&self, history: &VerifiedHistory) -> Result<bool, StoreError> {
        let latecomer = self.latecomer(history.tip().step().digest())?;
        Ok(latecomer != Some(false) || self.is_double_signed(history)?)
    }

    /// The recorded transaction that spends `outpoint`, and the earliest expiry of what it makes.
    /// A payment's comes before a tree's.
    pub fn spender(&self, outpoint: OutPoint) -> Result<Option<(SignedTx, Height)>, StoreError> {
        let mut found = Vec::new();
        for (txid, digest) in conflicts::spends(&self.store, outpoint)? {
            if let Some(Stored { step, .. }) = self.store.get(&STEPS, &digest)? {
                let tx = step.transactions().iter().find(|tx| tx.txid == txid);
                found.extend(tx.cloned().zip(step.outputs().first().map(|vtxo| vtxo.expiry)));
            }
        }
        Ok(found.into_iter().min_by_key(|(tx, _)| tx.kind == TxKind::Tree))
    }

    /// The history that ends in the step with this digest, unless it has expired.
    pub(crate) fn history(&self, tip: StepDigest) -> Result<Option<VerifiedHistory>, StoreError> {
        let Some(Stored { step, parents, .. }) = self.store.get(&STEPS, &tip)? else {
            return Ok(None);
        };
        let mut digests = BTreeMap::from_iter(parents);
        let history = VerifiedHistory::assemble(&self.terms, step, |txid| {
            let Some(digest) = digests.get(&txid) else { return Ok(None) };
            Ok(self.store.get(&STEPS, digest)?.map(|stored| {
                digests.extend(stored.parents);
                stored.step
            }))
        });
        match history {
            Err(LedgerError::Store(error)) => Err(error),
            // An ancestor has been pruned.
            other => Ok(other.ok()),
        }
    }

    /// Moves on to the chain's `tip`: expired outputs leave the exposure, and later the disk.
    pub fn advance(&mut self, tip: Height) -> Result<(), StoreError> {
        // What a reorg can undo has not expired yet.
        self.tip = self.tip.max(tip - self.terms.timing.confirmations);
        // A search steps over all that was deleted since the last compaction, so it waits for a block.
        if self.pruned == Some(self.tip) {
            return Ok(());
        }
        let mut batch = Batch::default();
        let mut shift = Shift::default();
        shift.expire(self, &mut batch, PRUNED_AT_ONCE)?;
        // A conflict mined just before expiry must still find the signature that it contradicts.
        let horizon = sortable(self.tip - self.terms.timing.margin);
        for ending in self.store.with_prefix(&ENDINGS, &())?.take(PRUNED_AT_ONCE) {
            let (key @ (height, digest), position) = ending?;
            if height >= horizon {
                break;
            }
            if let Some(Stored { step, .. }) = self.store.get(&STEPS, &digest)? {
                conflicts::forget(&self.store, &mut batch, &step, digest)?;
            }
            position.map_or(Ok(()), |position| log::remove(&mut batch, position))?;
            batch.delete(&STEPS, &digest)?;
            batch.delete(&ENDINGS, &key)?;
        }
        log::prune(&self.store, &mut batch, horizon, PRUNED_AT_ONCE)?;
        self.pruned = batch.is_empty().then_some(self.tip);
        self.commit(batch, Claims::default(), shift, self.log_end).map(drop)
    }
}

/// An input can outlive the payment that merged it with an older one, and must stay locked.
fn last_expiry(step: &VerifiedStep) -> Height {
    step.inputs().iter().chain(step.outputs()).map(|vtxo| vtxo.expiry).max().unwrap_or_default()
}

pub(crate) fn sortable(height: Height) -> [u8; 4] {
    height.get().to_be_bytes()
}
