//! Instance setup. A member polls the operator for its next [`SetupStep`] and answers with a
//! [`SetupReply`], so it needs no inbound connection.

use bitcoin::taproot::{TapLeafHash, TapNodeHash};
use bitcoin::{OutPoint, TxOut};
use serde::{Deserialize, Serialize};

use crate::crypto::{Salt, Signature};
use crate::manifest::{InstanceId, InstanceTerms, Manifest, Member};
use crate::musig::{Nonce, Partial};
use crate::wire::Statement;

/// The operator's invitation to enrol in a new instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// Tells this offer from every other.
    pub id: Salt,
    /// What the manifest will say.
    pub instance: InstanceTerms,
}

/// The instance as the operator proposes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Draft {
    /// The manifest.
    pub manifest: Manifest,
    /// Where the collateral will be.
    pub collateral: OutPoint,
    /// The hashes in each member's graph, so that a member need build only its own scripts.
    pub roots: Vec<Roots>,
}

/// All that a member's graph commits to of the dispute program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roots {
    /// The leaf of each input of the Assert.
    pub assert: Vec<TapLeafHash>,
    /// The root of the tree of disprove leaves.
    pub disprove: TapNodeHash,
}

/// What the operator needs from a member next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetupStep {
    /// No setup concerns this user.
    Idle,
    /// Post a bond and enrol.
    Offer(Offer),
    /// Others have yet to answer.
    Wait,
    /// Check the draft; send nonces and disprove signatures.
    Draft(Box<Draft>),
    /// Sign every Slash.
    Sign {
        /// The instance.
        instance: InstanceId,
        /// The aggregate nonce of each member's Slash.
        nonces: Vec<Nonce>,
    },
    /// Store the finished signature and confirm it.
    Slash {
        /// The instance.
        instance: InstanceId,
        /// The collateral's signature in this member's Slash.
        signature: Signature,
    },
    /// Send a nonce for an early Release.
    Release {
        /// The instance.
        instance: InstanceId,
        /// The Release's only output.
        output: TxOut,
    },
    /// Stop accepting payments under the instance, then sign its Release.
    SignRelease {
        /// The instance.
        instance: InstanceId,
        /// The aggregate nonce.
        nonce: Nonce,
    },
}

/// A member's answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetupReply {
    /// Asks for the next step.
    Poll,
    /// Takes up an offer.
    Enrol {
        /// The offer's id.
        offer: Salt,
        /// The entry for the manifest.
        member: Member,
    },
    /// Accepts a draft.
    Nonces {
        /// The instance.
        instance: InstanceId,
        /// A nonce for each member's Slash.
        nonces: Vec<Nonce>,
        /// A signature for each disprove leaf of the sender's own graph.
        disproves: Vec<Signature>,
    },
    /// Signs every Slash.
    Partials {
        /// The instance.
        instance: InstanceId,
        /// A share for each member's Slash.
        partials: Vec<Partial>,
    },
    /// Confirms that the sender has stored its own valid Slash.
    Stored(InstanceId),
    /// Agrees to an early Release.
    ReleaseNonce {
        /// The instance.
        instance: InstanceId,
        /// The sender's nonce.
        nonce: Nonce,
    },
    /// Signs an early Release.
    ReleasePartial {
        /// The instance.
        instance: InstanceId,
        /// The sender's share.
        partial: Partial,
    },
}

impl Statement for SetupReply {
    const TAG: &'static str = "arktower/setup";
}
