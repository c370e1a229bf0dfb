//! What a successor says to the old operator, and to the users who are on their way to it.

use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::crypto::Salt;
use crate::limits::MAX_MOVES;
use crate::round::handover::{Arrival, Landing, Move};
use crate::round::{Nonces, Partials, Proposal, TreeSignatures};
use crate::terms::ArkId;
use crate::wire::{Signed, Statement};

/// How a plan stands at the successor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HostStep {
    /// The new owners have yet to answer.
    Wait,
    /// It has failed because of these moves, each named by its index.
    LeftOut(
        #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_MOVES>")] Vec<(u16, Refusal)>,
    ),
    /// Every new owner has its path.
    Landed(Box<Landing>),
}

/// What the successor needs from a new owner next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GuestStep {
    /// Nothing is on its way to this key.
    Idle,
    /// Others have yet to answer.
    Wait,
    /// Check the proposal for this move from that Ark, and send nonces.
    Propose(ArkId, Move, Box<Proposal>),
    /// Sign under these aggregate nonces.
    Sign(Salt, Nonces),
    /// Check and store the signed path.
    Secure(Salt, TreeSignatures),
}

/// What a new owner says. An attempt is named by its [`Proposal::salt`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GuestReply {
    /// Asks for the next step.
    Poll,
    /// Accepts a proposal.
    Nonces(Salt, Nonces),
    /// Signs its own path.
    Partials(Salt, Partials),
    /// It has stored the path.
    Arrived(Salt, Box<Signed<Arrival>>),
}

impl Statement for GuestReply {
    const TAG: &'static str = "arktower/guest";
}
