//! What a member node shows.

use arktower_protocol::units::Height;
use bitcoin::{Amount, OutPoint, Txid, XOnlyPublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::order::ContractPath;
use crate::{ChainStatus, FeeReserve, Instance};

/// A member's state at a glance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    /// The key that owns its VTXOs, and names it as a member.
    #[schemars(with = "String")]
    pub key: XOnlyPublicKey,
    /// Its Ark address, once it has the operator's terms.
    pub address: Option<String>,
    /// Its view of the chain.
    pub chain: ChainStatus,
    /// Whether it is connected to the operator.
    pub operator_connected: bool,
    /// What is wrong with the operator's terms or its latest offer.
    pub operator_problem: Option<String>,
    /// Why it could not accept an instant payment now; absent if it could.
    pub not_accepting: Option<Why>,
    /// Whether it has agreed to join the operator's instances.
    pub joined: bool,
    /// The instances of which it is a member, oldest first.
    pub instances: Vec<Instance>,
    /// The value that all members hold on the strength of the collateral.
    #[schemars(with = "u64")]
    pub exposure_sat: Amount,
    /// This member's part of it.
    #[schemars(with = "u64")]
    pub share_sat: Amount,
    /// Its fee reserve.
    pub fee_reserve: FeeReserve,
    /// The id of a leaf that the operator is known to have signed twice.
    pub double_sign: Option<String>,
    /// The height by which it must next have swapped a VTXO or begun its exit.
    #[schemars(with = "Option<u32>")]
    pub next_deadline: Option<Height>,
}

/// A reason, for programs and for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Why {
    /// A fixed word, such as `no_quorum`.
    pub code: String,
    /// A sentence.
    pub message: String,
}

/// A member's money, by how safe it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Balance {
    /// VTXOs that nobody else has owned since their batch.
    #[schemars(with = "u64")]
    pub final_sat: Amount,
    /// Accepted payments and their change, backed by the collateral.
    #[schemars(with = "u64")]
    pub instant_sat: Amount,
    /// Payments that are not accepted, and coins on their way through a payment or a round.
    #[schemars(with = "u64")]
    pub pending_sat: Amount,
    /// VTXOs on their way on chain.
    #[schemars(with = "u64")]
    pub exiting_sat: Amount,
    /// Contracts in which the node has a path. Another's path may take them.
    #[schemars(with = "u64")]
    pub locked_sat: Amount,
    /// The on-chain wallet, fee reserve included.
    #[schemars(with = "u64")]
    pub onchain_sat: Amount,
    /// Bonds.
    #[schemars(with = "u64")]
    pub bonded_sat: Amount,
}

/// One VTXO.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Vtxo {
    /// Where it is.
    #[schemars(with = "String")]
    pub outpoint: OutPoint,
    /// Its value.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
    /// How safe it is, or what is happening to it.
    pub state: VtxoState,
    /// Payments between it and a batch.
    pub depth: u16,
    /// When the operator can sweep it.
    #[schemars(with = "u32")]
    pub expiry: Height,
    /// When the node exits with it, unless it has been swapped.
    #[schemars(with = "u32")]
    pub exit_by: Height,
}

/// The states of a [`Vtxo`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum VtxoState {
    /// Nobody else has owned it since its batch.
    Final,
    /// The collateral backs it.
    Instant,
    /// It can be spent after a swap.
    Pending,
    /// It is being paid to someone.
    Sending,
    /// It is in a round.
    Swapping,
    /// It is on its way on chain.
    Exiting,
    /// It conflicts with another transaction, and counts for nothing.
    Void,
    /// It is a contract.
    Locked,
}

/// A VTXO with several paths, of which this node owns at least one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Contract {
    /// Where it is.
    #[schemars(with = "String")]
    pub vtxo: OutPoint,
    /// Its value.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
    /// How it stands.
    pub state: ContractState,
    /// Whether this node paid for it.
    pub funded_here: bool,
    /// When the operator can sweep it, unless it is claimed or on chain.
    #[schemars(with = "u32")]
    pub expiry: Height,
    /// Its paths.
    pub paths: Vec<ContractPath>,
    /// The transaction that spent it, on chain or off.
    #[schemars(with = "Option<String>")]
    pub spent_by: Option<Txid>,
    /// The secrets that its spend has revealed, in hex.
    pub preimages: Vec<String>,
}

/// The states of a [`Contract`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ContractState {
    /// No path has been taken.
    Open,
    /// This node is taking one, or is putting the contract on chain.
    Claiming,
    /// It is spent, or has expired.
    Closed,
}

/// One line of a member's history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Activity {
    /// Counts from 1.
    pub id: u64,
    /// When it began.
    pub created_at: u64,
    /// What it is.
    pub kind: ActivityKind,
    /// How it stands.
    pub status: ActivityStatus,
    /// Why it is or was pending, or why it was rejected, was lost or failed.
    pub reason: Option<Why>,
    /// What it moves.
    #[schemars(with = "u64")]
    pub amount_sat: Amount,
    /// What this node has paid the operator and the miners for it, apart from fee children.
    #[schemars(with = "u64")]
    pub fee_sat: Amount,
    /// Its Ark transactions, or its transactions on chain.
    #[schemars(with = "Vec<String>")]
    pub txids: Vec<Txid>,
    /// The user's note, or the invoice's.
    pub label: Option<String>,
    /// The invoice that it pays.
    pub invoice: Option<String>,
    /// For a received payment, the time from its arrival to the verdict.
    pub wait_ms: Option<u64>,
    /// For a received payment, whether it no longer depends on the collateral.
    pub settled: bool,
}

/// The kinds of [`Activity`]. Stored, so it only ever gains variants at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ActivityKind {
    /// A payment from another user.
    Receive,
    /// A payment to another user.
    Send,
    /// On-chain coins moved into the Ark.
    Board,
    /// A batch swap.
    Refresh,
    /// A collaborative exit.
    Offboard,
    /// A unilateral exit.
    Exit,
    /// A payment from the on-chain wallet.
    Withdraw,
    /// Joining an instance.
    Join,
    /// Joining no further instance.
    Leave,
    /// VTXOs moved to the successor's Ark.
    Handover,
    /// A VTXO moved here from another Ark.
    Arrive,
    /// A payment into a contract.
    Contract,
    /// A claim of a contract, off chain. What it gives is a payment received.
    Claim,
}

/// The states of an [`Activity`]. A received payment is safe if it is `accepted` or `done`.
/// Stored, so it only ever gains variants at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ActivityStatus {
    /// It is under way. A received payment is in its window.
    InProgress,
    /// A received payment is final on the strength of the collateral.
    Accepted,
    /// A received payment is valid, but final only after a swap. Or an offboard or a handover is
    /// signed, and its commitment can still confirm.
    Pending,
    /// A received payment is worthless.
    Rejected,
    /// It is complete. A received payment that was pending has been swapped or taken on chain.
    Done,
    /// It had no effect.
    Failed,
    /// Another transaction took the money on chain.
    Lost,
}

/// A request for an invoice.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewInvoice {
    /// What to ask for; the payer chooses if absent.
    #[schemars(with = "Option<u64>")]
    pub amount_sat: Option<Amount>,
    /// A note that the payer sees.
    pub label: Option<String>,
    /// Seconds for which it may be paid. The default is an hour.
    pub expires_in_s: Option<u64>,
}

/// A request for payment, and what has come of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Invoice {
    /// Its reference.
    pub id: String,
    /// The BIP 321 URI to give the payer.
    pub uri: String,
    /// What it asks for.
    #[schemars(with = "Option<u64>")]
    pub amount_sat: Option<Amount>,
    /// The note.
    pub label: Option<String>,
    /// When it was made.
    pub created_at: u64,
    /// When payers' nodes stop paying it. A later payment still counts.
    pub expires_at: u64,
    /// How it stands.
    pub status: InvoiceStatus,
    /// The sum of its payments that are safe.
    #[schemars(with = "u64")]
    pub paid_sat: Amount,
    /// The sum of those that are not safe yet.
    #[schemars(with = "u64")]
    pub pending_sat: Amount,
    /// The ids of its payments in the history.
    pub payments: Vec<u64>,
}

/// The states of an [`Invoice`], which count safe payments only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum InvoiceStatus {
    /// Nothing is paid.
    Open,
    /// Nothing is paid, and its time is up.
    Expired,
    /// Less than its amount is paid.
    Underpaid,
    /// Its amount is paid.
    Paid,
    /// More than its amount is paid.
    Overpaid,
}

/// Something that happened, for the event stream and webhooks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    /// Counts from 1, without gaps.
    pub id: u64,
    /// When it happened.
    pub at: u64,
    /// Its type, such as `payment.accepted`.
    pub kind: String,
    /// A sentence about it.
    pub message: String,
    /// The line of the history that it concerns, as it was then.
    pub activity: Option<Activity>,
}

/// Another member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Peer {
    /// Its key.
    #[schemars(with = "String")]
    pub key: XOnlyPublicKey,
    /// Its libp2p identity.
    pub peer: String,
    /// Whether broadcasts flow between the two.
    pub connected: bool,
    /// Whether this node has all that it has seen.
    pub caught_up: bool,
    /// The latest round trip.
    pub round_trip_ms: Option<u64>,
}

/// This member's accusation in one instance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Dispute {
    /// The instance.
    pub instance: String,
    /// The id of the leaf that was signed twice.
    pub leaf: String,
    /// Whether this member holds an affected VTXO, and so accused at once.
    pub holder: bool,
    /// What the member is doing or waiting for.
    pub stage: String,
    /// Every member's dispute transactions that are on chain.
    pub transactions: Vec<DisputeTransaction>,
}

/// A confirmed transaction of a dispute.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DisputeTransaction {
    /// Its id.
    #[schemars(with = "String")]
    pub txid: Txid,
    /// `claim`, `assert`, `disprove`, `slash`, `release` or `take_back`.
    pub role: String,
    /// The member whose graph it belongs to.
    #[schemars(with = "Option<String>")]
    pub member: Option<XOnlyPublicKey>,
    /// The block that holds it.
    #[schemars(with = "u32")]
    pub height: Height,
}
