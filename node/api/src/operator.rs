//! What an operator shows, and what its administrator can tell it.

use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, Txid, XOnlyPublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{ChainStatus, FeeReserve, Instance};

/// An operator's state at a glance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    /// The Ark's id.
    pub ark: String,
    /// The key that signs collaborative leaves.
    #[schemars(with = "String")]
    pub bonded_key: XOnlyPublicKey,
    /// Its view of the chain.
    pub chain: ChainStatus,
    /// Why the guard signs nothing; absent if it signs.
    pub guard_problem: Option<String>,
    /// Why requests wait for a round; absent if nothing holds them up.
    pub round_problem: Option<String>,
    /// Whether it serves only offboards and handovers.
    pub winding_down: bool,
    /// Requests that wait for a commitment to be signed.
    pub queued_requests: usize,
    /// Its instances, oldest first.
    pub instances: Vec<Instance>,
    /// The latest setup or early Release since it started.
    pub setup: Option<SetupProgress>,
    /// Its fee reserve.
    pub fee_reserve: FeeReserve,
}

/// An operator's money, by where it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Balance {
    /// Confirmed coins that are free for rounds.
    #[schemars(with = "u64")]
    pub available_sat: Amount,
    /// Coins that are unconfirmed, or held by a round or a setup.
    #[schemars(with = "u64")]
    pub pending_sat: Amount,
    /// Coins kept for fees.
    #[schemars(with = "u64")]
    pub reserve_sat: Amount,
    /// What batches and connectors hold beyond the users' VTXOs. It returns as they expire.
    #[schemars(with = "u64")]
    pub in_batches_sat: Amount,
    /// Unspent collateral.
    #[schemars(with = "u64")]
    pub collateral_sat: Amount,
}

/// What is locked where, and what the business has earned.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Liquidity {
    /// Confirmed coins that are free for rounds.
    #[schemars(with = "u64")]
    pub available_sat: Amount,
    /// The batches that are not yet swept, earliest expiry first.
    pub batches: Vec<Batch>,
    /// The users' unspent VTXOs.
    #[schemars(with = "u64")]
    pub owed_sat: Amount,
    /// Those of them that others have owned since their batch: a bound on the members' exposure.
    #[schemars(with = "u64")]
    pub exposure_sat: Amount,
    /// The largest capacity among the active instances.
    #[schemars(with = "u64")]
    pub capacity_sat: Amount,
    /// Fees that users have paid in settled rounds.
    #[schemars(with = "u64")]
    pub earned_sat: Amount,
    /// Mining fees of its confirmed transactions.
    #[schemars(with = "u64")]
    pub mining_fees_sat: Amount,
}

/// One batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Batch {
    /// The commitment that made it.
    #[schemars(with = "String")]
    pub commitment: Txid,
    /// When it can be swept.
    #[schemars(with = "u32")]
    pub expiry: Height,
    /// Its value when it was made.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
    /// What a sweep would return, if nobody unrolls any more of it.
    #[schemars(with = "u64")]
    pub locked_sat: Amount,
}

/// One signed commitment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Round {
    /// Counts from 1.
    pub id: u64,
    /// The commitment.
    #[schemars(with = "String")]
    pub commitment: Txid,
    /// What became of it.
    pub state: RoundState,
    /// The requests that it serves.
    pub requests: usize,
    /// The VTXOs that it makes.
    pub vtxos: usize,
    /// The VTXOs that are forfeited for it.
    pub forfeits: usize,
    /// The value of its batch.
    #[schemars(with = "u64")]
    pub batch_sat: Amount,
    /// What its requests pay the operator.
    #[schemars(with = "u64")]
    pub earned_sat: Amount,
    /// When its batch can be swept.
    #[schemars(with = "u32")]
    pub expiry: Height,
}

/// The life of a [`Round`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RoundState {
    /// The commitment does not have enough confirmations yet.
    Broadcast,
    /// Its VTXOs can be spent.
    Settled,
    /// Another transaction has spent one of its inputs for good.
    Failed,
}

/// Asks for a new collateral instance.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewInstance {
    /// What a Slash burns. The collateral is this and the fee allowance.
    #[schemars(with = "u64")]
    pub capacity_sat: Amount,
    /// Δ. The default is the policy's.
    pub delta_ms: Option<u32>,
    /// Receipts that a payment needs. The default is a majority.
    pub quorum: Option<u16>,
    /// T_r. The default follows from the policy's `instance_blocks`.
    #[schemars(with = "Option<u32>")]
    pub release_height: Option<Height>,
    /// Whom to invite. The default is every admitted applicant that is online.
    #[schemars(with = "Option<Vec<String>>")]
    pub members: Option<Vec<XOnlyPublicKey>>,
}

/// What a [`NewInstance`] would lock and cost.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct InstancePlan {
    /// Who would be invited.
    #[schemars(with = "Vec<String>")]
    pub members: Vec<XOnlyPublicKey>,
    /// What a Slash burns.
    #[schemars(with = "u64")]
    pub capacity_sat: Amount,
    /// What the operator locks until T_r.
    #[schemars(with = "u64")]
    pub collateral_sat: Amount,
    /// Each member's bond.
    #[schemars(with = "u64")]
    pub bond_sat: Amount,
    /// What the operator keeps for fees, should all members accuse at once.
    #[schemars(with = "u64")]
    pub fee_reserve_sat: Amount,
    /// Δ.
    pub delta_ms: u32,
    /// t_d.
    #[schemars(with = "u32")]
    pub disprove_window: Blocks,
    /// T_r.
    #[schemars(with = "u32")]
    pub release_height: Height,
}

/// How far a setup or an early Release has come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SetupProgress {
    /// Its step.
    pub phase: SetupPhase,
    /// Whom it waits for.
    #[schemars(with = "Vec<String>")]
    pub awaited: Vec<XOnlyPublicKey>,
    /// Whom it has left out.
    pub left_out: Vec<LeftOut>,
    /// The instance's id, once it is done.
    pub instance: Option<String>,
    /// Why it failed, or what holds it up.
    pub error: Option<String>,
}

/// The steps of a setup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SetupPhase {
    /// Members post their bonds.
    Enrolling,
    /// Every member has enrolled, and some bond has yet to confirm.
    Bonding,
    /// Members sign the dispute graph.
    Signing,
    /// Members sign an early Release.
    Releasing,
    /// The collateral, or its Release, is broadcast.
    Done,
    /// Nothing was funded or released.
    Failed,
}

/// A member that a setup went on without.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LeftOut {
    /// Its key.
    #[schemars(with = "String")]
    pub key: XOnlyPublicKey,
    /// What it did.
    pub reason: String,
}

/// A user who has asked to join, is a member, or has spoiled a round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct User {
    /// Its key.
    #[schemars(with = "String")]
    pub key: XOnlyPublicKey,
    /// Whether it is asking to join now.
    pub applying: bool,
    /// Whether a new instance may invite it.
    pub admitted: bool,
    /// The ids of the unreleased instances of which it is a member.
    pub instances: Vec<String>,
    /// Whether it is banned from rounds for now.
    pub banned: bool,
    /// What it last did wrong.
    pub offence: Option<String>,
}

/// An instance as anyone needs it for an audit against the chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PublishedManifest {
    /// Its summary.
    pub instance: Instance,
    /// The script that the collateral output must have, in hex.
    pub collateral_script: String,
    /// The manifest in its wire encoding, in hex.
    pub manifest: String,
}
