//! The boundary between the node and Bitcoin Core.

use std::path::PathBuf;

use serde_json::Value;

/// One JSON-RPC call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Call {
    /// Core's name for the call.
    pub method: &'static str,
    /// The positional parameters, as an array.
    pub params: Value,
}

/// Core's error answer to one call.
#[derive(Debug, Clone, PartialEq, Eq, serde::Deserialize, thiserror::Error)]
#[error("{message} (code {code})")]
pub struct Refusal {
    /// Core's RPC error code.
    pub code: i64,
    /// Core's explanation.
    pub message: String,
}

/// Carries calls to Bitcoin Core, or to something that answers as Core does.
pub trait Transport: Send {
    /// Runs the calls in order and returns one answer for each. The node may repeat any call.
    fn call(&self, batch: &[Call]) -> Result<Vec<Result<Value, Refusal>>, RpcError>;
}

/// Why Core gave no usable answer.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RpcError {
    /// The configured URL is unusable. It is not repeated, as it may hold a password.
    #[error("Core's URL must have the form http://HOST:PORT; set the credentials apart from it")]
    Url,
    /// The cookie file cannot be read.
    #[error("cannot read Core's cookie file {} ({cause}); is Core running?", path.display())]
    Cookie {
        /// The configured file.
        path: PathBuf,
        /// The operating system's reason.
        cause: std::io::ErrorKind,
    },
    /// The connection failed.
    #[error("cannot reach Core ({0}); check that it runs, and its URL")]
    Unreachable(String),
    /// Core accepted the connection and did not answer in time.
    #[error("Core did not answer in time; check its load")]
    TimedOut,
    /// Core rejected the credentials.
    #[error("Core rejected the credentials; check the cookie file, or the user and password")]
    Unauthorized,
    /// Core answered with an HTTP error.
    #[error("Core answered with HTTP status {0}; check the URL, rpcallowip and rpcwhitelist")]
    Http(u16),
    /// The answer is larger than any that Core gives to this call.
    #[error("the answer is longer than {limit} bytes; check that the URL is Core's")]
    TooLarge {
        /// The most bytes that were allowed.
        limit: u64,
    },
    /// The answer to the named call does not have Core's shape.
    #[error("the answer to {0} is malformed; check that the URL is Core's")]
    Malformed(&'static str),
    /// Core refused a call that should succeed, as it does while it starts.
    #[error("Core refused {method}: {refusal}")]
    Refused {
        /// The call.
        method: &'static str,
        /// Core's answer.
        refusal: Refusal,
    },
    /// Blocks kept arriving in the middle of a query.
    #[error("Core's tip keeps changing; try again once it has caught up")]
    TipMoving,
}
