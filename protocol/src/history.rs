//! A VTXO's history: every transaction between it and the chain.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bitcoin::{OutPoint, Txid, XOnlyPublicKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Invalid;
use crate::bonded::{BondedSignature, DoubleSign};
use crate::contract::Scripted;
use crate::crypto::{tagged_hash, tagged_hasher};
use crate::error::{count, distinct, exactly, require};
use crate::limits::{MAX_HISTORY_TXS, MAX_INPUTS};
use crate::terms::Terms;
use crate::transfer::{Transfer, TransferDraft};
use crate::tree::TreePath;
use crate::units::Height;
use crate::virtual_tx::{SignedTx, TxKind};
use crate::vtxo::{Vtxo, VtxoSpec};
use crate::wire::canonical;

/// The transactions that make one set of VTXOs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    /// A path from a batch to one VTXO.
    Tree(TreePath),
    /// A payment.
    Transfer(Transfer),
}

/// A hash of a whole step. Unlike a txid it covers the signatures, so junk cannot share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StepDigest(pub [u8; 32]);

impl Step {
    /// The step's digest.
    pub fn digest(&self) -> StepDigest {
        StepDigest(tagged_hash("arktower/step", &[&canonical(self)]))
    }

    /// The VTXOs that it spends.
    pub fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        let inputs = match self {
            Self::Tree(_) => &[][..],
            Self::Transfer(transfer) => &transfer.inputs,
        };
        inputs.iter().map(|input| input.vtxo)
    }

    /// The VTXOs that it makes, in order.
    pub fn outputs(&self) -> &[VtxoSpec] {
        match self {
            Self::Tree(path) => std::slice::from_ref(&path.shape.vtxo),
            Self::Transfer(transfer) => &transfer.outputs,
        }
    }

    /// The contract that it funds or claims.
    pub fn scripted(&self) -> Option<&Scripted> {
        match self {
            Self::Tree(_) => None,
            Self::Transfer(transfer) => transfer.scripted.as_deref(),
        }
    }

    /// Who signs for `first`, its first input.
    fn sender(&self, first: &Vtxo) -> XOnlyPublicKey {
        let claimed = self.scripted().and_then(|scripted| scripted.claim()?.path().ok());
        claimed.map_or(first.spec.owner, |path| path.owner)
    }

    /// How many transactions it stands for.
    pub fn transaction_count(&self) -> usize {
        match self {
            Self::Tree(path) => path.shape.branches.len(),
            Self::Transfer(transfer) => transfer.inputs.len() + 1,
        }
    }

    /// Verifies the step. `inputs` are the VTXOs that [`Step::inputs`] names, in that order.
    pub fn verify(&self, terms: &Terms, inputs: Vec<Vtxo>) -> Result<VerifiedStep, Invalid> {
        exactly("VTXOs spent", inputs.len(), self.inputs().count())?;
        if let Some((named, _)) =
            self.inputs().zip(&inputs).find(|(named, vtxo)| *named != vtxo.outpoint)
        {
            return Err(Invalid::UnknownInput(named));
        }
        let (txid, txs, outputs) = match self {
            Self::Tree(path) => {
                let (txs, vtxo) = path.shape.build(terms)?;
                exactly("pairs of signatures", path.signatures.len(), txs.len())?;
                let signed = (txs.iter().zip(&path.signatures))
                    .map(|(tx, pair)| tx.signed(terms, TxKind::Tree, &[*pair]));
                (vtxo.outpoint.txid, signed.collect::<Result<_, _>>()?, vec![vtxo])
            }
            Self::Transfer(transfer) => {
                let what = "inputs of a payment";
                let first = inputs.first().ok_or(Invalid::Count {
                    what,
                    found: 0,
                    min: 1,
                    max: MAX_INPUTS,
                })?;
                let (sender, outputs) = (self.sender(first), &transfer.outputs);
                let draft =
                    TransferDraft::scripted(terms, sender, &inputs, outputs, self.scripted())?;
                (draft.txid(), draft.signed(terms, &transfer.inputs)?, draft.outputs().to_vec())
            }
        };
        Ok(VerifiedStep { step: self.clone(), txid, txs, inputs, outputs })
    }
}

/// A step whose transactions match the templates and are fully signed.
///
/// It can be deserialised so that a node can store it. It never travels.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VerifiedStep {
    step: Step,
    txid: Txid,
    txs: Vec<SignedTx>,
    inputs: Vec<Vtxo>,
    outputs: Vec<Vtxo>,
}

impl VerifiedStep {
    /// The step as it travels.
    pub fn step(&self) -> &Step {
        &self.step
    }

    /// The id of its last transaction, which holds its VTXOs.
    pub fn txid(&self) -> Txid {
        self.txid
    }

    /// Its transactions, parents first.
    pub fn transactions(&self) -> &[SignedTx] {
        &self.txs
    }

    /// The VTXOs that it spends.
    pub fn inputs(&self) -> &[Vtxo] {
        &self.inputs
    }

    /// The VTXOs that it makes.
    pub fn outputs(&self) -> &[Vtxo] {
        &self.outputs
    }

    /// Who paid, if the step is a payment.
    pub fn sender(&self) -> Option<XOnlyPublicKey> {
        self.inputs.first().map(|first| self.step.sender(first))
    }

    /// Every signature of the operator's in it.
    pub fn bonded(&self) -> impl Iterator<Item = &BondedSignature> {
        self.txs.iter().flat_map(|tx| &tx.bonded)
    }
}

/// Steps, parents first. The last is the one that the history is about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(
    #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_HISTORY_TXS>")] pub Vec<Step>,
);

/// A hash of a list of whole steps, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryDigest([u8; 32]);

/// A step's encoding shows where it ends, so no two lists give the same bytes.
fn hash_steps<'a>(hasher: Sha256, steps: impl IntoIterator<Item = &'a Step>) -> Sha256 {
    steps.into_iter().fold(hasher, |hasher, step| hasher.chain_update(canonical(step)))
}

impl HistoryDigest {
    const TAG: &str = "arktower/history";

    fn finish(hasher: Sha256) -> Self {
        Self(hasher.finalize().into())
    }
}

impl History {
    /// The digest of all steps but the last, and that of all.
    pub fn digests(&self) -> (HistoryDigest, HistoryDigest) {
        let ancestors = self.0.split_last().map_or(&[][..], |(_, ancestors)| ancestors);
        let ancestors = hash_steps(tagged_hasher(HistoryDigest::TAG), ancestors);
        let whole = hash_steps(ancestors.clone(), self.0.last());
        (HistoryDigest::finish(ancestors), HistoryDigest::finish(whole))
    }

    /// Verifies every step, except those for which `known` returns an earlier result.
    ///
    /// This says nothing of the chain: see [`VerifiedHistory::locate`].
    pub fn verify(
        &self,
        terms: &Terms,
        mut known: impl FnMut(&StepDigest) -> Option<Arc<VerifiedStep>>,
    ) -> Result<VerifiedHistory, Invalid> {
        let transactions = self.0.iter().map(|step| step.transaction_count().max(1)).sum();
        count("transactions in a history", transactions, 1, MAX_HISTORY_TXS)?;
        let mut vtxos = BTreeMap::new();
        let mut steps = Vec::new();
        for step in &self.0 {
            let inputs = step
                .inputs()
                .map(|outpoint| {
                    vtxos.get(&outpoint).copied().ok_or(Invalid::UnknownInput(outpoint))
                })
                .collect::<Result<Vec<_>, _>>()?;
            let verified = match known(&step.digest()).filter(|known| known.inputs == inputs) {
                Some(verified) => verified,
                None => Arc::new(step.verify(terms, inputs)?),
            };
            vtxos.extend(verified.outputs.iter().map(|vtxo| (vtxo.outpoint, *vtxo)));
            steps.push(verified);
        }
        VerifiedHistory::from_steps(terms, steps)
    }
}

/// A complete history of verified steps, with no conflict inside it.
///
/// Like a step, it is deserialised from a node's own store only.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VerifiedHistory {
    steps: Vec<Arc<VerifiedStep>>,
    tip: Arc<VerifiedStep>,
}

impl VerifiedHistory {
    /// Joins verified steps, parents first.
    pub fn from_steps(terms: &Terms, steps: Vec<Arc<VerifiedStep>>) -> Result<Self, Invalid> {
        let transactions = steps.iter().map(|step| step.txs.len()).sum();
        count("transactions in a history", transactions, 1, MAX_HISTORY_TXS)?;
        distinct("step", steps.iter().map(|step| step.txid))?;
        let tip = steps.last().cloned().ok_or(Invalid::Unrelated)?;

        let mut signed = BTreeMap::new();
        for signature in steps.iter().flat_map(|step| step.bonded()) {
            let earlier = *signed.entry(signature.id).or_insert(signature);
            if let Ok(evidence) = DoubleSign::verify(terms.keys.bonded, [*earlier, *signature]) {
                return Err(Invalid::DoubleSign(Box::new(evidence)));
            }
        }
        // A tree path only claims its batch's script, so two can spend one outpoint under two ids.
        let mut spenders = BTreeMap::new();
        for tx in steps.iter().flat_map(|step| &step.txs) {
            for (input, prevout) in tx.tx.input.iter().zip(&tx.prevouts) {
                let spend = (tx.txid, prevout);
                if *spenders.entry(input.previous_output).or_insert(spend) != spend {
                    return Err(Invalid::Duplicate("spent output"));
                }
            }
        }

        // Only the chain can confirm what a path claims of its batch, and it is not asked about
        // transactions of the history itself.
        let own: BTreeSet<_> = spenders.values().map(|(txid, _)| *txid).collect();
        let nested = steps.iter().any(
            |step| matches!(&step.step, Step::Tree(path) if own.contains(&path.shape.batch.txid)),
        );
        require(!nested, "a batch is claimed inside another transaction of the history")?;

        let mut wanted: BTreeMap<OutPoint, &Vtxo> = BTreeMap::new();
        for step in steps.iter().rev() {
            let mut used = step.txid == tip.txid;
            for vtxo in &step.outputs {
                match wanted.remove(&vtxo.outpoint) {
                    Some(spent) if spent != vtxo => {
                        return Err(Invalid::UnknownInput(vtxo.outpoint));
                    }
                    spent => used |= spent.is_some(),
                }
            }
            if !used {
                return Err(Invalid::Unrelated);
            }
            wanted.extend(step.inputs.iter().map(|vtxo| (vtxo.outpoint, vtxo)));
        }
        match wanted.keys().next().copied() {
            Some(missing) => Err(Invalid::UnknownInput(missing)),
            None => Ok(Self { steps, tip }),
        }
    }

    /// Collects the history that ends in `tip` from stored steps, which `load` finds by txid.
    pub fn assemble<E: From<Invalid>>(
        terms: &Terms,
        tip: Arc<VerifiedStep>,
        mut load: impl FnMut(Txid) -> Result<Option<Arc<VerifiedStep>>, E>,
    ) -> Result<Self, E> {
        let mut seen = BTreeSet::new();
        let mut wanted = tip.inputs.clone();
        let mut steps = vec![tip];
        while let Some(Vtxo { outpoint, .. }) = wanted.pop() {
            if seen.insert(outpoint.txid) {
                let step = load(outpoint.txid)?.ok_or(Invalid::UnknownInput(outpoint))?;
                wanted.extend(&step.inputs);
                steps.push(step);
            }
        }
        // A step is deeper than each of its parents, so this puts parents first.
        steps.sort_by_key(|step| step.outputs.first().map(|vtxo| vtxo.depth));
        Ok(Self::from_steps(terms, steps)?)
    }

    /// The history as it travels.
    pub fn to_wire(&self) -> History {
        History(self.steps.iter().map(|step| step.step.clone()).collect())
    }

    /// The digest of the history as it travels.
    pub fn digest(&self) -> HistoryDigest {
        let steps = self.steps.iter().map(|step| &step.step);
        HistoryDigest::finish(hash_steps(tagged_hasher(HistoryDigest::TAG), steps))
    }

    /// The steps, parents first.
    pub fn steps(&self) -> &[Arc<VerifiedStep>] {
        &self.steps
    }

    /// The step that the history is about.
    pub fn tip(&self) -> &Arc<VerifiedStep> {
        &self.tip
    }

    /// The earliest expiry among the ancestors of its last step.
    pub fn expiry(&self) -> Height {
        self.tip.outputs.first().map_or_else(Height::default, |vtxo| vtxo.expiry)
    }

    /// Every transaction once, parents first: what an exit must confirm.
    pub fn transactions(&self) -> Vec<&SignedTx> {
        let mut seen = BTreeSet::new();
        self.steps.iter().flat_map(|step| &step.txs).filter(|tx| seen.insert(tx.txid)).collect()
    }
}
