//! The bodies that the shell defines itself. All others are in `arktower_api`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Role;

/// What a node is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Info {
    /// Its role.
    pub role: Role,
    /// `regtest`, `signet` or `mainnet`.
    pub network: String,
    /// The release that it runs.
    pub version: String,
    /// Its address and name on the gossip network.
    pub peer: String,
}

/// Whether a node needs a person.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Health {
    /// Whether it has no problem.
    pub ok: bool,
    /// A fixed word for each problem, such as `chain_blind`.
    pub problems: Vec<String>,
}

/// The call took effect, and has nothing to return.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Done {}

/// An address of the on-chain wallet.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct OnchainAddress {
    pub(crate) address: String,
}

/// The operator's terms in their wire encoding.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct EncodedTerms {
    pub(crate) hex: String,
}

/// Whether new instances may invite a user.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Admission {
    pub(crate) admitted: bool,
}

/// Whether the operator serves exits only.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct WindDown {
    pub(crate) on: bool,
}
