//! Everything that travels between nodes. Enums only ever gain variants at their end.

use serde::{Deserialize, Serialize};

use crate::limits::{MAX_PAGE_ITEMS, MAX_REASON_CHARS};

pub mod handover;
pub mod member;
pub mod operator;
pub mod setup;

/// A request to one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "requests are moved once, and never kept")]
pub enum Request {
    /// From any user to the operator.
    Operator(operator::OperatorRequest),
    /// From a member to another.
    Member(member::MemberRequest),
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    /// The request took effect, durably.
    Done,
    /// The request had no effect.
    Refused(Refusal),
    /// The operator's terms, signed by its manifest key.
    Terms(Box<crate::wire::Signed<crate::terms::Terms>>),
    /// The operator's signatures on a payment, in the order of
    /// [`TransferDraft::transactions`](crate::transfer::TransferDraft::transactions).
    Signatures(Vec<crate::crypto::Signature>),
    /// The state of a round request.
    Round(operator::RoundStep),
    /// The state of instance setup.
    Setup(setup::SetupStep),
    /// Payments that wait for a user at the operator.
    Inbox(Page<crate::history::History>),
    /// What a member has seen.
    CatchUp(Page<member::Broadcast>),
    /// What the operator charges now.
    Fees(crate::fees::FeeSchedule),
    /// The terms of an instance set up now. They bind nobody.
    Prospect(crate::manifest::InstanceTerms),
    /// Some of a user's unspent VTXOs.
    Holdings {
        /// Each with its history.
        #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_PAGE_ITEMS>")]
        vtxos: Vec<(bitcoin::OutPoint, crate::history::History)>,
        /// Where to go on, if there are more.
        next: Option<bitcoin::OutPoint>,
    },
    /// The state of a handover, for the old operator.
    Host(handover::HostStep),
    /// The state of a handover, for a new owner. It can take the place of an empty inbox.
    Guest(handover::GuestStep),
}

/// Part of a numbered log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(bound(deserialize = "T: Deserialize<'de>"))]
pub struct Page<T> {
    /// The entries, oldest first.
    #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_PAGE_ITEMS>")]
    pub items: Vec<T>,
    /// The cursor to ask for next. The first is 0.
    pub next: u64,
    /// Whether the log ends here, for now.
    pub complete: bool,
}

/// Why a request had no effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", printable(.reason))]
pub struct Refusal {
    /// What the sender can do about it.
    pub kind: RefusalKind,
    /// The cause and the remedy, for a person. It is a peer's text: never trust or execute it.
    pub reason: String,
}

fn printable(text: &str) -> String {
    let short: String = text.chars().take(MAX_REASON_CHARS).collect();
    short.escape_debug().to_string().replace("\\'", "'")
}

impl Refusal {
    /// A refusal of this `kind`.
    pub fn new(kind: RefusalKind, reason: impl ToString) -> Self {
        Self { kind, reason: reason.to_string() }
    }
}

/// The kinds of [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum RefusalKind {
    /// The request can never succeed.
    Invalid,
    /// The same request may succeed later.
    NotNow,
    /// An input is unknown. Send the payment that made it, then retry.
    UnknownInput,
    /// An input is spent, or locked by another request.
    Spent,
    /// An input is expired, or its history is being unrolled. Exit with it.
    Unusable,
    /// The sender may not ask this.
    Forbidden,
    /// The request pays less than the fee schedule asks. Fetch the schedule and make a new request.
    FeeTooLow,
}
