//! What a user can tell a member node to do with money.

use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, OutPoint};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Characters in a label or an idempotency key.
pub const MAX_TEXT: usize = 256;

/// Anything that spends. A node quotes it first if asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Order {
    /// See [`Board`].
    Board(Board),
    /// See [`Pay`].
    Pay(Pay),
    /// Swaps VTXOs for a fresh one in the next round.
    Refresh(Selection),
    /// Moves VTXOs on chain through a round.
    Offboard(Payout),
    /// Takes VTXOs on chain without the operator.
    Exit(Selection),
    /// Pays from the on-chain wallet.
    Withdraw(Payout),
    /// See [`Join`].
    Join(Join),
    /// See [`Leave`].
    Leave(Leave),
    /// See [`Handover`].
    Handover(Handover),
    /// See [`Htlc`].
    Htlc(Htlc),
    /// See [`NewContract`].
    Contract(NewContract),
    /// See [`Claim`].
    Claim(Claim),
}

/// Moves on-chain coins into the Ark.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Board {
    /// The value of the new VTXO. Fees come on top.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
}

/// Pays another user of the Ark.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pay {
    /// An Ark address, or an invoice's `bitcoin:` URI.
    pub to: String,
    /// Needed unless the invoice names an amount.
    #[schemars(with = "Option<u64>")]
    pub amount_sat: Option<Amount>,
    /// A note for this node's history. The default is the invoice's label.
    pub label: Option<String>,
}

/// Some or all of the node's VTXOs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    /// The VTXOs; all that are eligible if absent.
    #[schemars(with = "Option<Vec<String>>")]
    pub vtxos: Option<Vec<OutPoint>>,
}

/// A payment to a Bitcoin address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Payout {
    /// The Bitcoin address.
    pub address: String,
    /// What arrives there; everything, less fees, if absent.
    #[schemars(with = "Option<u64>")]
    pub amount_sat: Option<Amount>,
}

/// Agrees to post a bond in the operator's next instance, and in those that follow it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Join {
    /// The largest bond to post. The default is twice the present one.
    #[schemars(with = "Option<u64>")]
    pub max_bond_sat: Option<Amount>,
}

/// Joins no further instance. The present ones cover the node until they end, and return its bonds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Leave {}

/// Moves VTXOs to the Ark of the operator's successor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Handover {
    /// The address of a running node in that Ark.
    pub to: String,
    /// The VTXOs; all that are eligible, up to 16, if absent.
    #[schemars(with = "Option<Vec<String>>")]
    pub vtxos: Option<Vec<OutPoint>>,
}

/// Pays for a secret. The money returns by itself if the secret is not shown in time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Htlc {
    /// The payee's Ark address.
    pub to: String,
    /// What the contract holds.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
    /// The SHA-256 of the secret's 32 bytes, in hex.
    pub hash: String,
    /// The height from which the payer can take the money back.
    #[schemars(with = "u32")]
    pub timeout: Height,
    /// A note for this node's history.
    pub label: Option<String>,
}

/// Puts money into a VTXO with several paths.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewContract {
    /// What it holds.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
    /// Two to eight, with at least one of each way.
    pub paths: Vec<ContractPath>,
    /// A note for this node's history.
    pub label: Option<String>,
}

/// One way to spend a contract.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ContractPath {
    /// With whom.
    pub way: Way,
    /// The Ark address of whoever must sign.
    pub owner: String,
    /// Tapscript in hex that takes its own items off the stack, and fails unless it is met.
    #[serde(default)]
    pub condition: String,
    /// The leaf's version. Only 192, the default, is admitted.
    pub leaf_version: Option<u8>,
}

/// With whom a path is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    /// With the operator, off chain.
    Collaborative,
    /// Alone, on chain, after the exit delay.
    Unilateral,
}

/// Takes a contract's money: off chain if a path and the operator allow it, or else on chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Claim {
    /// The contract.
    #[schemars(with = "String")]
    pub vtxo: OutPoint,
    /// What the path's condition takes, in hex, first things first.
    #[serde(default)]
    pub witness: Vec<String>,
    /// The path's index. It is needed for a condition of more than hash and time locks.
    pub path: Option<u8>,
}

/// What an order would do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Quote {
    /// What it moves or locks.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
    /// What it costs, at present fee rates.
    #[schemars(with = "u64")]
    pub fee_sat: Amount,
    /// The least number of blocks until it is done.
    #[schemars(with = "u32")]
    pub blocks: Blocks,
    /// Terms and warnings to read first.
    pub notes: Vec<String>,
}
