//! What a user can tell a member node to do with money.

use arktower_protocol::units::Blocks;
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
