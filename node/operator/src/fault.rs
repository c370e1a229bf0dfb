//! What can go wrong in a step, whom to tell, and which of it ends the operator.

use arktower_api::ErrorKind;
use arktower_chain::ChainError;
use arktower_protocol::Invalid;
use arktower_protocol::keychain::KeychainError;
use arktower_protocol::messages::{Refusal, RefusalKind};
use arktower_protocol::terms::TermsError;
use arktower_store::StoreError;

use crate::guard::{Denied, Halt};

/// Why the operator must stop. It has let out nothing that it had not stored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fatal {
    /// A database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The wallet or the follower cannot go on.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The mnemonic gives no keys.
    #[error(transparent)]
    Keys(#[from] KeychainError),
    /// A new Ark's bonded key can be neither made nor read.
    #[error(transparent)]
    Guard(#[from] Halt),
    /// The policy's delays are unsafe.
    #[error(transparent)]
    Terms(#[from] TermsError),
    /// Another setting is out of range.
    #[error("{0}")]
    Policy(&'static str),
    /// The data folder was made with other settings, which users have pinned.
    #[error(
        "this Ark was started with another mnemonic, network, delay or depth limit; restore the \
         original settings"
    )]
    TermsChanged,
    /// The follower would start again at the tip, and miss what happened since it stopped.
    #[error("the data folder has lost its `chain` folder, which holds the wallet; put it back")]
    ChainMissing,
    /// A false Assert in that instance would go unanswered.
    #[error("a live instance runs dispute program {0}, which this release lacks; upgrade it")]
    Program(u16),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Fatal(Fatal),
    /// In words for a user.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// In words for the administrator only, as they may tell of its wallet or its machine.
    #[error(transparent)]
    Private(#[from] arktower_api::Error),
}

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

pub(crate) fn refuse<T>(kind: RefusalKind, reason: impl ToString) -> Result<T> {
    Err(Refusal::new(kind, reason).into())
}

pub(crate) fn fail<T>(kind: ErrorKind, message: impl ToString) -> Result<T> {
    Err(arktower_api::Error::new(kind, message).into())
}

impl Fault {
    /// What a user is told, unless the fault is fatal.
    pub(crate) fn into_refusal(self) -> Result<Refusal, Fatal> {
        match self {
            Self::Fatal(fatal) => Err(fatal),
            Self::Refused(refusal) => Ok(refusal),
            Self::Private(error) => {
                tracing::debug!(%error, "a request is put off");
                let reason = "the operator cannot use the chain just now; try again";
                Ok(Refusal::new(RefusalKind::NotNow, reason))
            }
        }
    }

    /// What the administrator is told.
    pub(crate) fn to_api(&self) -> arktower_api::Error {
        let kind = match self {
            Self::Private(error) => error.kind,
            Self::Fatal(_) => ErrorKind::Internal,
            Self::Refused(refusal) if refusal.kind == RefusalKind::NotNow => ErrorKind::Unavailable,
            Self::Refused(_) => ErrorKind::Invalid,
        };
        arktower_api::Error::new(kind, self)
    }

    /// Whether the same step may succeed later.
    pub(crate) fn is_passing(&self) -> bool {
        self.to_api().kind == ErrorKind::Unavailable
    }
}

impl From<Fatal> for Fault {
    fn from(fatal: Fatal) -> Self {
        Self::Fatal(fatal)
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Fatal(error.into())
    }
}

impl From<Invalid> for Fault {
    fn from(error: Invalid) -> Self {
        Refusal::new(RefusalKind::Invalid, error).into()
    }
}

impl From<arktower_dispute::Error> for Fault {
    fn from(error: arktower_dispute::Error) -> Self {
        Refusal::new(RefusalKind::Invalid, error).into()
    }
}

impl From<Denied> for Fault {
    fn from(denied: Denied) -> Self {
        let kind = match denied {
            Denied::Halted => RefusalKind::NotNow,
            Denied::Signed(_) => RefusalKind::Spent,
            Denied::Unknown(_) => RefusalKind::Unusable,
            Denied::Seen(_) | Denied::Invalid(_) => RefusalKind::Invalid,
        };
        Refusal::new(kind, denied).into()
    }
}

impl From<ChainError> for Fault {
    fn from(error: ChainError) -> Self {
        let kind = match error {
            _ if error.is_fatal() => return Self::Fatal(error.into()),
            _ if error.is_passing() => ErrorKind::Unavailable,
            ChainError::InsufficientFunds { .. } => ErrorKind::InsufficientFunds,
            ChainError::LabelInUse(_) => ErrorKind::Conflict,
            _ => ErrorKind::Invalid,
        };
        arktower_api::Error::new(kind, error).into()
    }
}
