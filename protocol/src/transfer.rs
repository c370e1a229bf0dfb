//! A payment's transactions: one reset for each input, and the Ark transaction that spends them.

use bitcoin::key::Keypair;
use bitcoin::{Amount, OutPoint, Txid, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::bonded::LeafId;
use crate::contract::{Claim, Scripted};
use crate::crypto::{self, Purpose, Salt, Signature};
use crate::error::{above_dust, count, distinct, exactly, require, total};
use crate::limits::{MAX_INPUTS, MAX_OUTPUTS};
use crate::terms::Terms;
use crate::virtual_tx::{Accountable, Cosigned, SignedTx, TxKind, VirtualTx};
use crate::vtxo::{Vtxo, VtxoSpec};
use crate::wire::Statement;

/// An owner's request that the operator sign a payment. A retry sends the same request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PaymentRequest {
    /// The VTXOs to spend, all the signer's.
    pub inputs: Vec<OutPoint>,
    /// The VTXOs to make. What the inputs hold beyond them is the operator's fee.
    pub outputs: Vec<VtxoSpec>,
    /// The contract that it funds or claims.
    pub scripted: Option<Box<Scripted>>,
}

impl PaymentRequest {
    /// A payment that has no contract.
    pub fn new(inputs: Vec<OutPoint>, outputs: Vec<VtxoSpec>) -> Self {
        Self { inputs, outputs, scripted: None }
    }
}

impl Statement for PaymentRequest {
    const TAG: &'static str = "arktower/payment";
}

/// One input of a signed payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransferInput {
    /// The VTXO.
    pub vtxo: OutPoint,
    /// The signatures of its reset.
    pub reset: Cosigned,
    /// The signatures that spend its reset output in the Ark transaction.
    pub ark: Cosigned,
}

/// A signed payment. The transactions are rebuilt from it, so none can differ from its template.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    /// What it spends.
    pub inputs: Vec<TransferInput>,
    /// What it makes.
    pub outputs: Vec<VtxoSpec>,
    /// The contract that it funds or claims.
    pub scripted: Option<Box<Scripted>>,
}

/// A payment's unsigned transactions, checked against every rule that needs no state.
#[derive(Clone, Debug)]
pub struct TransferDraft {
    inputs: Vec<Vtxo>,
    /// The salt of the keys that sign for each input.
    salts: Vec<Salt>,
    outputs: Vec<Vtxo>,
    scripted: Option<Box<Scripted>>,
    fee: Amount,
    resets: Vec<VirtualTx>,
    ark: VirtualTx,
}

impl TransferDraft {
    /// Builds the payment in which `sender` spends `inputs` into `outputs`.
    pub fn new(
        terms: &Terms,
        sender: XOnlyPublicKey,
        inputs: &[Vtxo],
        outputs: &[VtxoSpec],
    ) -> Result<Self, Invalid> {
        Self::scripted(terms, sender, inputs, outputs, None)
    }

    /// Like [`Self::new`], for a payment that may fund or claim a contract.
    pub fn scripted(
        terms: &Terms,
        sender: XOnlyPublicKey,
        inputs: &[Vtxo],
        outputs: &[VtxoSpec],
        scripted: Option<&Scripted>,
    ) -> Result<Self, Invalid> {
        count("inputs of a payment", inputs.len(), 1, MAX_INPUTS)?;
        count("outputs of a payment", outputs.len(), 1, MAX_OUTPUTS)?;
        distinct("input", inputs.iter().map(|vtxo| vtxo.outpoint))?;
        let specs = inputs.iter().map(|vtxo| &vtxo.spec).chain(outputs);
        distinct("salt", specs.map(|spec| (spec.owner, spec.salt)))?;
        let claim = scripted.and_then(Scripted::claim);
        require(claim.is_none() || inputs.len() == 1, "a contract is claimed alone")?;
        let claimant = claim.map(Claim::path).transpose()?.map(|path| path.owner);
        let is_others = |vtxo: &&Vtxo| claimant.unwrap_or(vtxo.spec.owner) != sender;
        if let Some(other) = inputs.iter().find(is_others) {
            return Err(Invalid::WrongOwner(other.outpoint));
        }
        check_contracts(terms, outputs, scripted)?;
        outputs.iter().try_for_each(|spec| above_dust(spec.amount))?;
        let spent = total(inputs.iter().map(|vtxo| vtxo.spec.amount))?;
        let made = total(outputs.iter().map(|spec| spec.amount))?;
        let fee = spent.checked_sub(made);
        let fee = fee.ok_or(Invalid::Unbalanced { inputs: spent, outputs: made })?;
        let depth = inputs.iter().map(|vtxo| vtxo.depth).max().unwrap_or(0).saturating_add(1);
        if depth > terms.timing.depth_limit {
            return Err(Invalid::TooDeep { depth, limit: terms.timing.depth_limit });
        }

        let reset = |vtxo: &Vtxo| match claim {
            None => Ok((vtxo.reset(terms)?, vtxo.spec.salt)),
            Some(claim) => {
                let (input, signer) = claim.open(terms, vtxo)?;
                Ok((vtxo.reset_of(terms, input, &signer, claim.path()?.locks().0)?, signer.salt))
            }
        };
        let ((resets, spends), salts) = inputs.iter().map(reset).collect::<Result<_, Invalid>>()?;
        let txouts = outputs.iter().map(|spec| spec.output(terms)).collect::<Result<_, _>>()?;
        let ark = VirtualTx::new(spends, txouts).with_anchor(fee);
        let expiry = inputs.iter().map(|vtxo| vtxo.expiry).min().unwrap_or_default();
        let inherited = claim.is_some() || inputs.iter().any(|vtxo| vtxo.foreign);
        let outputs = (0..)
            .zip(outputs)
            .map(|(vout, spec)| Vtxo {
                outpoint: OutPoint::new(ark.txid(), vout),
                spec: *spec,
                expiry,
                depth,
                foreign: inherited || spec.owner != sender,
            })
            .collect();
        let scripted = scripted.cloned().map(Box::new);
        Ok(Self { inputs: inputs.to_vec(), salts, outputs, scripted, fee, resets, ark })
    }

    /// What the inputs hold beyond the outputs. The operator gets it by owing less; on chain it lies
    /// in the Ark transaction's anchor, and helps to pay for the exit.
    pub fn fee(&self) -> Amount {
        self.fee
    }

    /// The output of each reset.
    pub fn reset_outputs(&self) -> &[Accountable] {
        self.ark.spends()
    }

    /// The id of every collaborative leaf of its outputs and of their resets, for the guard to reserve.
    pub fn leaf_ids(&self, terms: &Terms) -> Result<Vec<LeafId>, Invalid> {
        let mut ids = Vec::new();
        for vtxo in &self.outputs {
            match self.scripted.as_deref().filter(|_| vtxo.spec.is_contract()) {
                Some(scripted) => ids.extend(scripted.contract().leaf_ids(terms)?),
                None => ids.extend(vtxo.spec.leaf_ids(terms)?),
            }
        }
        Ok(ids)
    }

    /// The Ark transaction's id, which names the payment.
    pub fn txid(&self) -> Txid {
        self.ark.txid()
    }

    /// The VTXOs that it makes.
    pub fn outputs(&self) -> &[Vtxo] {
        &self.outputs
    }

    /// What the operator signs, every input of each in this order: the resets, then the Ark
    /// transaction.
    pub fn transactions(&self) -> impl Iterator<Item = &VirtualTx> {
        self.resets.iter().chain([&self.ark])
    }

    /// Adds the owner's signatures, but only once all of the operator's have verified: with one
    /// missing, it could publish a reset that nothing can follow, and sweep it.
    pub fn complete(
        &self,
        terms: &Terms,
        owner: &Keypair,
        operator: &[Signature],
    ) -> Result<Transfer, Invalid> {
        exactly("signatures of the operator", operator.len(), 2 * self.inputs.len())?;
        let (on_resets, on_ark) = operator.split_at(self.inputs.len());
        let mut checked = Vec::new();
        for (index, (reset, signatures)) in
            self.resets.iter().zip(on_resets.iter().zip(on_ark)).enumerate()
        {
            let both =
                [(reset.sighash(0)?, *signatures.0), (self.ark.sighash(index)?, *signatures.1)];
            for (digest, signature) in &both {
                crypto::verify("operator's", terms.keys.bonded, *digest, signature)?;
            }
            checked.push(both);
        }
        let inputs = self.inputs.iter().zip(&self.salts).zip(checked);
        let inputs = inputs.map(|((vtxo, salt), [reset, ark])| {
            let cosign = |purpose: Purpose, (digest, operator)| {
                let holder = crypto::sign(&purpose.keypair(owner, salt)?, digest);
                Ok::<_, Invalid>(Cosigned { operator, holder })
            };
            let (reset, ark) = (cosign(Purpose::Vtxo, reset)?, cosign(Purpose::Reset, ark)?);
            Ok(TransferInput { vtxo: vtxo.outpoint, reset, ark })
        });
        Ok(Transfer {
            inputs: inputs.collect::<Result<_, Invalid>>()?,
            outputs: self.outputs.iter().map(|vtxo| vtxo.spec).collect(),
            scripted: self.scripted.clone(),
        })
    }

    pub(crate) fn signed(
        &self,
        terms: &Terms,
        inputs: &[TransferInput],
    ) -> Result<Vec<SignedTx>, Invalid> {
        let on_ark: Vec<_> = inputs.iter().map(|input| input.ark).collect();
        (self.resets.iter().zip(inputs))
            .map(|(reset, input)| reset.signed(terms, TxKind::Reset, &[input.reset]))
            .chain([self.ark.signed(terms, TxKind::Ark, &on_ark)])
            .collect()
    }
}

/// An output whose leaves are not shown could hide one that needs no operator and no delay.
fn check_contracts(
    terms: &Terms,
    outputs: &[VtxoSpec],
    scripted: Option<&Scripted>,
) -> Result<(), Invalid> {
    let mut outputs = outputs.iter();
    if let Some(Scripted::Funds(contract)) = scripted
        && let Some(first) = outputs.next()
    {
        let is_funded = contract.spec(terms, first.amount)? == *first;
        require(is_funded, "the first output is not the contract that is shown")?;
    }
    require(
        !outputs.any(VtxoSpec::is_contract),
        "an output is a contract whose paths are not shown",
    )
}
