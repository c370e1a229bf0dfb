//! Why a step of setup or of a dispute cannot be taken.

use arktower_bitvm::interpreter::Rejected;
use arktower_protocol::Invalid;
use arktower_protocol::bonded::Innocent;
use arktower_protocol::keychain::KeychainError;
use arktower_protocol::terms::TermsError;
use bitcoin::{Amount, XOnlyPublicKey};

use crate::plan::Unsafe;
use crate::program::{Leaf, ProgramError};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a step of setup or of a dispute cannot be taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The instance's terms would not protect both sides.
    #[error(transparent)]
    Unsafe(#[from] Unsafe),
    /// The Ark's terms would not.
    #[error(transparent)]
    Terms(#[from] TermsError),
    /// A member sent something wrong.
    #[error("member {member} {fault}; go on without it")]
    Member {
        /// The member's key.
        member: XOnlyPublicKey,
        /// What it did.
        fault: Fault,
    },
    /// A draft is not what was offered, or not what the member enrolled with.
    #[error("the draft changes {0}; sign nothing, and wait for another")]
    Draft(&'static str),
    /// A phase of setup was ended early.
    #[error("{0} of the members have yet to answer; wait, or go on without them")]
    Awaiting(usize),
    /// A manifest, a nonce or a signature is faulty.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// One-time keys or signatures do not belong to the program.
    #[error(transparent)]
    Program(#[from] ProgramError),
    /// A key cannot be derived.
    #[error(transparent)]
    Keychain(#[from] KeychainError),
    /// The arguments of a call do not belong together.
    #[error("the {0} does not belong to this instance")]
    Foreign(&'static str),
    /// The stored evidence would be disproved.
    #[error("the evidence is no double-sign, so it is not asserted: {0}")]
    Innocent(#[from] Innocent),
    /// A fee would leave too little to relay.
    #[error("{} sat cannot pay the fee and leave an output; lower the fee rate", .0.to_sat())]
    Fee(Amount),
    /// Bitcoin Core refuses a transaction that this crate built.
    #[error("this program built a transaction that does not run ({0}); please report it")]
    Interpreter(#[from] Rejected),
}

impl Error {
    /// The member to leave out, if one is at fault.
    pub fn culprit(&self) -> Option<XOnlyPublicKey> {
        match self {
            Self::Member { member, .. } => Some(*member),
            _ => None,
        }
    }
}

/// What a member did wrong in setup.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// Its entry is oversized, or is not its own.
    #[error("sent a bad entry ({0})")]
    Entry(Invalid),
    /// Its one-time keys do not fit the program.
    #[error("sent bad one-time keys ({0})")]
    OneTimeKeys(ProgramError),
    /// The instance has as many members as it can take.
    #[error("came after the instance was full")]
    Full,
    /// It sent too few or too many of these.
    #[error("sent the wrong number of {0}")]
    Count(&'static str),
    /// One of its nonces is no pair of points.
    #[error("sent a malformed nonce")]
    Nonce,
    /// Its signature for this leaf does not verify.
    #[error("sent an invalid signature for the disprove leaf \"{0}\"")]
    DisproveSignature(Leaf),
    /// One of its partial signatures does not verify.
    #[error("sent an invalid partial signature")]
    Partial,
}

impl Fault {
    pub(crate) fn by(self, member: XOnlyPublicKey) -> Error {
        Error::Member { member, fault: self }
    }
}
