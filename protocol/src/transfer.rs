//! A payment's transactions: one reset for each input, and the Ark transaction that spends them.

use bitcoin::key::Keypair;
use bitcoin::{OutPoint, Txid, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::crypto::{self, Purpose, Signature};
use crate::error::{above_dust, count, distinct, exactly, total};
use crate::limits::{MAX_INPUTS, MAX_OUTPUTS};
use crate::terms::Terms;
use crate::virtual_tx::{Cosigned, SignedTx, TxKind, VirtualTx};
use crate::vtxo::{Vtxo, VtxoSpec};
use crate::wire::Statement;

/// An owner's request that the operator sign a payment. A retry sends the same request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PaymentRequest {
    /// The VTXOs to spend, all the signer's.
    pub inputs: Vec<OutPoint>,
    /// The VTXOs to make, of the same total value.
    pub outputs: Vec<VtxoSpec>,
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
}

/// A payment's unsigned transactions, checked against every rule that needs no state.
#[derive(Clone, Debug)]
pub struct TransferDraft {
    inputs: Vec<Vtxo>,
    outputs: Vec<Vtxo>,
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
        count("inputs of a payment", inputs.len(), 1, MAX_INPUTS)?;
        count("outputs of a payment", outputs.len(), 1, MAX_OUTPUTS)?;
        distinct("input", inputs.iter().map(|vtxo| vtxo.outpoint))?;
        let specs = inputs.iter().map(|vtxo| &vtxo.spec).chain(outputs);
        distinct("salt", specs.map(|spec| (spec.owner, spec.salt)))?;
        if let Some(other) = inputs.iter().find(|vtxo| vtxo.spec.owner != sender) {
            return Err(Invalid::WrongOwner(other.outpoint));
        }
        outputs.iter().try_for_each(|spec| above_dust(spec.amount))?;
        // Relay admits the zero-value anchor only in a transaction that pays no fee.
        let spent = total(inputs.iter().map(|vtxo| vtxo.spec.amount))?;
        let made = total(outputs.iter().map(|spec| spec.amount))?;
        if spent != made {
            return Err(Invalid::Unbalanced { inputs: spent, outputs: made });
        }
        let depth = inputs.iter().map(|vtxo| vtxo.depth).max().unwrap_or(0).saturating_add(1);
        if depth > terms.timing.depth_limit {
            return Err(Invalid::TooDeep { depth, limit: terms.timing.depth_limit });
        }

        let (resets, spends) =
            inputs.iter().map(|vtxo| vtxo.reset(terms)).collect::<Result<_, _>>()?;
        let txouts = outputs.iter().map(|spec| spec.output(terms)).collect::<Result<_, _>>()?;
        let ark = VirtualTx::new(spends, txouts);
        let expiry = inputs.iter().map(|vtxo| vtxo.expiry).min().unwrap_or_default();
        let inherited = inputs.iter().any(|vtxo| vtxo.foreign);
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
        Ok(Self { inputs: inputs.to_vec(), outputs, resets, ark })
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
        let inputs = self.inputs.iter().zip(checked).map(|(vtxo, [reset, ark])| {
            let cosign = |purpose: Purpose, (digest, operator)| {
                let holder = crypto::sign(&purpose.keypair(owner, &vtxo.spec.salt)?, digest);
                Ok::<_, Invalid>(Cosigned { operator, holder })
            };
            let (reset, ark) = (cosign(Purpose::Vtxo, reset)?, cosign(Purpose::Reset, ark)?);
            Ok(TransferInput { vtxo: vtxo.outpoint, reset, ark })
        });
        Ok(Transfer {
            inputs: inputs.collect::<Result<_, Invalid>>()?,
            outputs: self.outputs.iter().map(|vtxo| vtxo.spec).collect(),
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
