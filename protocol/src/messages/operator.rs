//! Messages between a user and the operator. The user always asks, and every request can be
//! repeated, so a lost answer or a restart on either side costs nothing.

use bitcoin::{OutPoint, Txid};
use serde::{Deserialize, Serialize};

use super::Refusal;
use super::handover::GuestReply;
use super::setup::SetupReply;
use crate::crypto::Salt;
use crate::round::handover::{Departure, Plan};
use crate::round::{
    Authorisation, Nonces, Partials, Proposal, RequestId, RoundRequest, TreeSignatures,
};
use crate::terms::Terms;
use crate::transfer::{PaymentRequest, Transfer};
use crate::wire::{Signed, Statement};

/// A request to the operator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OperatorRequest {
    /// Asks for the terms.
    Terms,
    /// Asks for the operator's signatures on a payment.
    Pay(Signed<PaymentRequest>),
    /// Hands over a fully signed payment, which makes its outputs live. Anyone may.
    Complete(Transfer),
    /// Asks for the payments made to the signer.
    Inbox(Signed<InboxQuery>),
    /// Asks for a place in a round. The answer is the request's [`RoundStep`].
    Register(Signed<RoundRequest>),
    /// Takes part in a round. The answer is the request's next [`RoundStep`].
    Round(Signed<RoundMessage>),
    /// Takes part in instance setup. The answer is the signer's next step.
    Setup(Signed<SetupReply>),
    /// Asks for the fee schedule.
    Fees,
    /// Asks what an instance set up now would look like.
    Prospect,
    /// Asks for the signer's unspent VTXOs, as a node does that has lost its records.
    Holdings(Signed<HoldingsQuery>),
    /// Asks a successor to make VTXOs for the sender's users, or how that stands.
    Host(Box<Plan>),
    /// Takes part in a handover, as a new owner.
    Guest(Signed<GuestReply>),
}

impl Statement for Terms {
    const TAG: &'static str = "arktower/terms";
}

/// A request for the payments made to the signer, from a cursor on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InboxQuery(pub u64);

impl Statement for InboxQuery {
    const TAG: &'static str = "arktower/inbox";
}

/// A request for the signer's unspent VTXOs, from the first or from the one named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HoldingsQuery(pub Option<OutPoint>);

impl Statement for HoldingsQuery {
    const TAG: &'static str = "arktower/holdings";
}

/// A user's message about one of its round requests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundMessage {
    /// The request.
    pub request: RequestId,
    /// What the user says.
    pub reply: RoundReply,
}

impl Statement for RoundMessage {
    const TAG: &'static str = "arktower/round";
}

/// What a user says in a round. An attempt is named by its [`Proposal::salt`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RoundReply {
    /// Asks for the next step.
    Poll,
    /// Accepts a proposal.
    Nonces(Salt, Nonces),
    /// Signs the user's own paths.
    Partials(Salt, Partials),
    /// Gives up the old coins.
    Authorise(Salt, Authorisation),
}

/// What the operator needs from a user next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RoundStep {
    /// The request is queued, or others have yet to answer.
    Wait,
    /// Check the proposal and send nonces.
    Propose(Box<Proposal>),
    /// Sign under these aggregate nonces.
    Sign(Salt, Nonces),
    /// Check the signed paths, then authorise.
    Authorise(Salt, TreeSignatures),
    /// This commitment is broadcast. If it does not confirm, another attempt follows.
    Committed(Txid),
    /// The operator holds no such request any more, and its inputs are free.
    Dropped(Refusal),
    /// Check that the new Ark holds the VTXO that was asked for, then authorise.
    Depart(Salt, Box<Departure>),
}
