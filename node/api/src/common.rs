//! Types that members and operators share.

use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, OutPoint, Txid, XOnlyPublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Why a call had no effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// What the caller can do about it.
    pub kind: ErrorKind,
    /// The cause and the remedy.
    pub message: String,
}

impl Error {
    /// An error of this `kind`.
    pub fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input is wrong.
    Invalid,
    /// The token is missing or wrong, or the call came from another site.
    Unauthorized,
    /// There is no such thing.
    NotFound,
    /// There is too little money.
    InsufficientFunds,
    /// The node's state forbids it.
    Conflict,
    /// The same call may succeed later.
    Unavailable,
    /// The node itself failed.
    Internal,
}

/// A node's view of the chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ChainStatus {
    /// The last block that the node has processed.
    #[schemars(with = "Option<u32>")]
    pub height: Option<Height>,
    /// Why the node cannot see the chain, if it cannot.
    pub blind: Option<String>,
    /// A reorg deeper than the Ark assumes, until a person clears it.
    pub alarm: Option<String>,
}

/// The confirmed coins kept for fees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct FeeReserve {
    /// What the node's duties could cost.
    #[schemars(with = "u64")]
    pub needed_sat: Amount,
    /// What must be added to the on-chain wallet.
    #[schemars(with = "u64")]
    pub shortfall_sat: Amount,
}

/// A transaction that this node broadcasts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Transaction {
    /// Its id.
    #[schemars(with = "String")]
    pub txid: Txid,
    /// What it does, such as `commitment`, `assert` or `sweep`.
    pub role: String,
    /// How far it has come, such as `waiting`, `in_mempool` or `confirmed`.
    pub state: String,
    /// The block that holds it.
    #[schemars(with = "Option<u32>")]
    pub height: Option<Height>,
    /// The height by which it must confirm.
    #[schemars(with = "Option<u32>")]
    pub deadline: Option<Height>,
    /// Its own fee and its fee child's.
    #[schemars(with = "u64")]
    pub fee_sat: Amount,
    /// What last held it up.
    pub error: Option<String>,
    /// The signed transaction.
    pub hex: String,
}

/// A collateral instance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Instance {
    /// The manifest's hash.
    pub id: String,
    /// What the chain says of the collateral.
    pub state: InstanceState,
    /// The collateral output.
    #[schemars(with = "String")]
    pub collateral: OutPoint,
    /// What a Slash burns.
    #[schemars(with = "u64")]
    pub capacity_sat: Amount,
    /// Each member's bond.
    #[schemars(with = "u64")]
    pub bond_sat: Amount,
    /// Δ.
    pub delta_ms: u32,
    /// t_d.
    #[schemars(with = "u32")]
    pub disprove_window: Blocks,
    /// T_r.
    #[schemars(with = "u32")]
    pub release_height: Height,
    /// Receipts that a payment needs.
    pub quorum: u16,
    /// The members' keys.
    #[schemars(with = "Vec<String>")]
    pub members: Vec<XOnlyPublicKey>,
}

/// The life of an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum InstanceState {
    /// The collateral does not have enough confirmations yet.
    Funding,
    /// The collateral backs payments.
    Active,
    /// A member has burned the collateral.
    Slashed,
    /// The collateral has returned to the operator, or may at any time.
    Released,
}
