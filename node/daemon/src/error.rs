//! Why a node was not made, did not start, or stopped.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use arktower_gossip::StartError;
use arktower_protocol::keychain::KeychainError;

use crate::ConfigError;

/// Why a node was not made, did not start, or stopped. It never quotes a secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is wrong.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The mnemonic is wrong.
    #[error(transparent)]
    Mnemonic(#[from] KeychainError),
    /// `init` would replace this file.
    #[error("{} exists already, and is left as it is; run that node, or choose another data folder", .0.display())]
    Exists(PathBuf),
    /// `backup` would replace this file.
    #[error("{} exists already, and is left as it is; choose another file name", .0.display())]
    BackupExists(PathBuf),
    /// The folder has no config file.
    #[error("{} holds no node; make one with `arktower init`, or name another data folder", .0.display())]
    NotInitialized(PathBuf),
    /// Another process runs on the folder.
    #[error("another node is running on {}; stop it, or choose another data folder", .0.display())]
    Locked(PathBuf),
    /// Mainnet was not agreed to.
    #[error(
        "this software is unaudited, and may lose your money; to run it on mainnet all the same, pass --accept-unaudited-mainnet"
    )]
    Mainnet,
    /// A file cannot be read or written.
    #[error("cannot use {}: {cause}; check that it exists, its owner, and the free space", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        cause: io::Error,
    },
    /// A file does not hold what it should.
    #[error("{} is damaged, or from a later version; {remedy}", path.display())]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What to do.
        remedy: &'static str,
    },
    /// The API's address is not free.
    #[error("the API cannot listen at {address}: {cause}; free it or change api.listen")]
    Listen {
        /// The address.
        address: SocketAddr,
        /// The system's reason.
        cause: io::Error,
    },
    /// The port that an earlier run chose is not free.
    #[error(
        "{0} is taken, and other nodes know this one by it since an earlier run; free it, or name another port in gossip.listen"
    )]
    PortTaken(String),
    /// The network did not start.
    #[error(transparent)]
    Network(#[from] StartError),
    /// The system refused a thread, a socket or a signal handler.
    #[error("the system refused a resource: {0}; check the limits on threads and open files")]
    System(io::Error),
    /// The member's engine cannot go on.
    #[error(transparent)]
    Member(#[from] arktower_member::Fatal),
    /// The operator's engine cannot go on.
    #[error(transparent)]
    Operator(#[from] arktower_operator::Fatal),
    /// A backup cannot be opened.
    #[error("cannot restore {}: {cause}; check the file and the words", path.display())]
    Backup {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        cause: &'static str,
    },
    /// The mnemonic's passphrase is missing or will not do.
    #[error(
        "the mnemonic needs a passphrase, but {0}; put it in a file that ARKTOWER_PASSPHRASE_FILE names"
    )]
    Passphrase(&'static str),
    /// A backup was asked of an operator.
    #[error(
        "an operator that is restored from a backup can sign twice or pay twice, so none is made; use mirrored disks and operator.guard_mirror"
    )]
    OperatorBackup,
    /// This part of the node panicked.
    #[error("the {0} crashed, which is a bug; start the node again, and report its log")]
    Panicked(&'static str),
}

impl Error {
    /// Whether the cause is what the user gave, so that trying again unchanged cannot help.
    pub fn is_input(&self) -> bool {
        use Error::{Config, Exists, Mainnet, Mnemonic, NotInitialized};
        matches!(self, Config(_) | Mnemonic(_) | Exists(_) | NotInitialized(_) | Mainnet)
            || matches!(
                self,
                Self::Backup { .. }
                    | Self::BackupExists(_)
                    | Self::Damaged { .. }
                    | Self::OperatorBackup
                    | Self::Passphrase(_)
            )
    }

    pub(crate) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }
}
