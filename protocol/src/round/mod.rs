//! Rounds: boarding, batch swaps and collaborative exits, joined in one commitment.
//!
//! The operator drives an [`Attempt`]. A user goes from [`Joining`] through [`Signing`] to
//! [`Secured`], and can give up its old coins only from the last.

use std::collections::BTreeMap;

use bitcoin::{
    Amount, OutPoint, ScriptBuf, Transaction, TxOut, Txid, WitnessVersion, XOnlyPublicKey,
};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::boarding::Boarding;
use crate::connector::Connector;
use crate::crypto::{Purpose, Salt, Signature};
use crate::error::{above_dust, count, distinct, exactly, require, total};
use crate::limits::{MAX_INPUTS, MAX_OUTPUTS};
use crate::musig::{KeyAgg, Nonce, Partial};
use crate::terms::ArkId;
use crate::tree::PathShape;
use crate::virtual_tx::Cosigned;
use crate::vtxo::{Vtxo, VtxoSpec};
use crate::wire::{Signed, Statement};

mod attempt;
mod batch;
mod client;
mod commitment;
pub mod handover;

pub use attempt::{Attempt, Outcome, Phase};
pub use client::{Joining, Secured, Signing};
pub use commitment::Funding;

/// A nonce for each tree transaction on a user's paths.
pub type Nonces = BTreeMap<Txid, Nonce>;
/// A partial signature for each tree transaction on a user's paths.
pub type Partials = BTreeMap<Txid, Partial>;
/// The signatures of each tree transaction on a user's paths.
pub type TreeSignatures = BTreeMap<Txid, Cosigned>;

/// A user's request to a round. Whatever the inputs hold beyond the outputs goes to the operator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundRequest {
    /// Fresh for each request, so that one leaf of a tree cannot pass for two requests' outputs.
    pub salt: Salt,
    /// Boarding outputs to spend.
    pub boardings: Vec<Boarding>,
    /// VTXOs to forfeit.
    pub forfeits: Vec<OutPoint>,
    /// The value of each new VTXO, all for the signer.
    pub vtxos: Vec<Amount>,
    /// Outputs to put on chain.
    #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_OUTPUTS>")]
    pub exits: Vec<TxOut>,
    /// A VTXO to get in the successor's Ark, in place of any other output.
    pub handover: Option<handover::Move>,
}

impl RoundRequest {
    /// A request that has yet to name its inputs and outputs.
    pub fn empty(salt: Salt) -> Self {
        let (boardings, forfeits, vtxos, exits) = Default::default();
        Self { salt, boardings, forfeits, vtxos, exits, handover: None }
    }
}

impl Statement for RoundRequest {
    const TAG: &'static str = "arktower/round-request";
}

/// Names a signed round request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId(pub [u8; 32]);

impl RequestId {
    /// The id of `request`.
    pub fn of(ark: ArkId, request: &Signed<RoundRequest>) -> Self {
        Self(request.digest(ark))
    }
}

/// A round request that has passed every check that needs no state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Participant {
    owner: XOnlyPublicKey,
    request: RoundRequest,
    forfeits: Vec<Vtxo>,
}

impl Participant {
    /// Checks `owner`'s request. `forfeits` are the VTXOs that it names, in that order.
    pub fn new(
        owner: XOnlyPublicKey,
        request: RoundRequest,
        forfeits: Vec<Vtxo>,
    ) -> Result<Self, Invalid> {
        count(
            "inputs of a request",
            request.boardings.len() + request.forfeits.len(),
            1,
            MAX_INPUTS,
        )?;
        let moved = request.handover.map(|moved| moved.amount);
        let vtxos = || request.vtxos.iter().copied().chain(moved);
        let outputs = vtxos().count() + request.exits.len();
        count("outputs of a request", outputs, 1, MAX_OUTPUTS)?;
        require(
            moved.is_none() || (outputs == 1 && request.boardings.is_empty()),
            "a handover takes only VTXOs, and has no other output",
        )?;
        exactly("VTXOs to forfeit", forfeits.len(), request.forfeits.len())?;
        for (named, vtxo) in request.forfeits.iter().zip(&forfeits) {
            if *named != vtxo.outpoint {
                return Err(Invalid::UnknownInput(*named));
            }
            if vtxo.spec.owner != owner {
                return Err(Invalid::WrongOwner(*named));
            }
        }
        vtxos().try_for_each(above_dust)?;
        for exit in &request.exits {
            let script = &exit.script_pubkey;
            // Later witness versions too, but no longer than a commitment's weight allows for.
            let is_later =
                script.witness_version() > Some(WitnessVersion::V0) && script.len() <= 34;
            let segwit = script.is_p2wpkh() || script.is_p2wsh() || is_later;
            if !(segwit || script.is_p2pkh() || script.is_p2sh()) {
                return Err(Invalid::NonStandardOutput);
            }
            if exit.value < script.minimal_non_dust() {
                return Err(Invalid::Dust(exit.value));
            }
        }
        let boarded = request.boardings.iter().map(|boarding| boarding.amount);
        let inputs = total(boarded.chain(forfeits.iter().map(|vtxo| vtxo.spec.amount)))?;
        let outputs = total(request.exits.iter().map(|exit| exit.value).chain(vtxos()))?;
        if inputs < outputs {
            return Err(Invalid::Unbalanced { inputs, outputs });
        }
        let participant = Self { owner, request, forfeits };
        distinct("input", participant.inputs())?;
        Ok(participant)
    }

    /// Who asks.
    pub fn owner(&self) -> XOnlyPublicKey {
        self.owner
    }

    /// What it asks for.
    pub fn request(&self) -> &RoundRequest {
        &self.request
    }

    /// The VTXOs that it gives up.
    pub fn forfeits(&self) -> &[Vtxo] {
        &self.forfeits
    }

    /// Every boarding output and VTXO that it spends.
    pub fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        let boardings = self.request.boardings.iter().map(|boarding| boarding.outpoint);
        boardings.chain(self.request.forfeits.iter().copied())
    }

    /// Its new VTXOs in the attempt with this salt. No two attempts share a leaf.
    fn new_vtxos(&self, attempt: &Salt) -> impl Iterator<Item = VtxoSpec> {
        self.request.vtxos.iter().enumerate().map(move |(index, amount)| VtxoSpec {
            owner: self.owner,
            salt: attempt.child(&self.request.salt.0, index),
            amount: *amount,
        })
    }
}

/// Who signs for the holder of one tree output.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cosigners {
    /// The owners of the VTXOs below it.
    pub keys: Vec<XOnlyPublicKey>,
    /// Tweaks their aggregate.
    pub salt: Salt,
}

impl Cosigners {
    /// The holder key of an output that is to be split into `outputs` and an anchor.
    ///
    /// The key commits to those outputs, so a user can be brought to sign only one spend of it.
    /// Otherwise an operator could propose one commitment twice, collect signatures for a second
    /// tree, withhold them, and cut the user's path with it.
    fn aggregate(&self, outputs: &[TxOut]) -> Result<KeyAgg, Invalid> {
        let aggregate = KeyAgg::new(&self.keys)?;
        let split: Vec<u8> = outputs.iter().flat_map(bitcoin::consensus::serialize).collect();
        let salt = self.salt.child(&split, outputs.len());
        aggregate.tweaked(Purpose::Tree.tweak(aggregate.key(), &salt))
    }
}

/// One user's view of an attempt: the commitment, and only its own paths.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// Names the attempt, and salts its outputs.
    pub salt: Salt,
    /// The unsigned commitment.
    pub commitment: Transaction,
    /// The output that each of its inputs spends.
    pub prevouts: Vec<TxOut>,
    /// For each new VTXO, its path and the cosigners of each transaction on it.
    pub paths: Vec<(PathShape, Vec<Cosigners>)>,
    /// A connector for each VTXO to forfeit.
    pub connectors: Vec<Connector>,
    /// Where forfeits pay.
    pub payout: ScriptBuf,
}

/// The signatures with which a user gives up its old coins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authorisation {
    /// One for each forfeit.
    pub forfeits: Vec<Signature>,
    /// One for each boarding input of the commitment.
    pub boardings: Vec<Signature>,
}
