//! What can go wrong in running or driving a regtest chain.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use bitcoin::Amount;
use serde::{Deserialize, Serialize};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure to run or drive a regtest chain.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or program could not be used.
    #[error("cannot use {path}: {1}", path = .0.display())]
    File(PathBuf, io::Error),
    /// Another process holds the folder.
    #[error("another devnet is using {}; stop it, or choose another folder", .0.display())]
    Locked(PathBuf),
    /// The block file is not one that this version wrote.
    #[error("{} is damaged or of another version; move it away to start a new chain", .0.display())]
    Damaged(PathBuf),
    /// The address is not a loopback address.
    #[error("the devnet listens on loopback only, and {0} is not; use 127.0.0.1 or ::1")]
    NotLoopback(SocketAddr),
    /// The address could not be served.
    #[error("cannot listen on {0}: {1}; choose another port")]
    Listen(SocketAddr, io::Error),
    /// An option is out of range.
    #[error("{0}")]
    Option(&'static str),
    /// Core's kernel failed.
    #[error("Bitcoin Core's kernel failed: {0}; check that the disk has room")]
    Kernel(#[from] bitcoinkernel::KernelError),
    /// Bitcoin Core exited or never answered. Holds what it printed.
    #[error("BITCOIND_EXE did not start; it must name bitcoind 29 or later. It said: {0}")]
    Daemon(String),
    /// The chain did not answer.
    #[error("cannot reach the chain: {0}; check that it is running, and its URL and cookie")]
    Unreachable(#[from] ureq::Error),
    /// The chain is not regtest.
    #[error("this chain is {0}; mining, funding and reorganising are for regtest only")]
    NotRegtest(String),
    /// The chain refused a call.
    #[error(transparent)]
    Rpc(#[from] RpcError),
    /// The chain's answer to the named call has an unexpected shape.
    #[error("the answer to {0} is not Bitcoin Core's; check the URL")]
    Malformed(String),
    /// The mempool refused a package. Holds Core's reasons.
    #[error("the package was refused: {0}")]
    Package(String),
    /// The branch of a reorganisation did not become the chain.
    #[error("the new branch was refused; its transactions must be valid at the fork")]
    Branch,
    /// The faucet holds only this much.
    #[error("the faucet holds only {0}; ask for less, or mine more blocks")]
    Faucet(Amount),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File(path.to_owned(), cause)
    }
}

/// A refused call, with Bitcoin Core's code and words.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message} (code {code})")]
pub struct RpcError {
    /// Core's error code.
    pub code: i64,
    /// The reason.
    pub message: String,
}

/// Core's error codes.
#[derive(Clone, Copy)]
pub(crate) enum Code {
    Misc = -1,
    Type = -3,
    NotFound = -5,
    Parameter = -8,
    Decode = -22,
    Verify = -25,
    Rejected = -26,
    Confirmed = -27,
    Request = -32600,
    Method = -32601,
    Internal = -32603,
    Parse = -32700,
}

impl Code {
    pub(crate) fn says(self, message: impl ToString) -> RpcError {
        RpcError { code: self as i64, message: message.to_string() }
    }
}

impl From<Error> for RpcError {
    fn from(error: Error) -> Self {
        Code::Internal.says(error)
    }
}
