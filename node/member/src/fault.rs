//! What can go wrong in a step, and which of it ends the node.

use arktower_api::ErrorKind;
use arktower_chain::ChainError;
use arktower_ledger::LedgerError;
use arktower_protocol::Invalid;
use arktower_protocol::keychain::KeychainError;
use arktower_store::StoreError;

/// Why the node must stop. It has let out nothing that it had not stored, so a restart carries on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fatal {
    /// A database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The ledger cannot be opened.
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    /// The wallet or the follower cannot be opened.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The mnemonic gives no keys.
    #[error(transparent)]
    Keys(#[from] KeychainError),
    /// The data folder was made with another mnemonic or for another network.
    #[error(
        "the data folder belongs to another mnemonic or network; restore the original settings"
    )]
    OtherOwner,
    /// The follower would start again at the tip, and miss what happened since it stopped.
    #[error("the data folder has lost its `chain` folder, which holds the wallet; put it back")]
    ChainMissing,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Fatal(Fatal),
    /// The step is given up, and a later one tries again.
    #[error(transparent)]
    Passing(#[from] arktower_api::Error),
}

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

pub(crate) fn refuse<T>(kind: ErrorKind, message: impl ToString) -> Result<T> {
    Err(arktower_api::Error::new(kind, message).into())
}

pub(crate) fn invalid(message: impl ToString) -> Fault {
    arktower_api::Error::new(ErrorKind::Invalid, message).into()
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Fatal(error.into())
    }
}

impl From<LedgerError> for Fault {
    fn from(error: LedgerError) -> Self {
        match error {
            LedgerError::Invalid(error) => error.into(),
            error => Self::Fatal(error.into()),
        }
    }
}

impl From<Invalid> for Fault {
    fn from(error: Invalid) -> Self {
        invalid(error)
    }
}

impl From<arktower_dispute::Error> for Fault {
    fn from(error: arktower_dispute::Error) -> Self {
        invalid(error)
    }
}

impl From<ChainError> for Fault {
    fn from(error: ChainError) -> Self {
        let kind = match error {
            _ if error.is_fatal() => return Self::Fatal(error.into()),
            _ if error.is_passing() => ErrorKind::Unavailable,
            ChainError::InsufficientFunds { .. } => ErrorKind::InsufficientFunds,
            _ => ErrorKind::Invalid,
        };
        arktower_api::Error::new(kind, error).into()
    }
}
