//! What can be wrong with settings.

use std::fmt;

use crate::{AmountError, Role};

/// Where a setting was given.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The config file.
    File,
    /// This environment variable.
    Variable(String),
    /// The command line.
    Flag,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File => f.write_str("in config.toml"),
            Self::Variable(name) => write!(f, "in the variable {}", name.escape_debug()),
            Self::Flag => f.write_str("on the command line"),
        }
    }
}

/// Why settings cannot be used. It names keys and never values, which may be secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The file is not TOML.
    #[error("config.toml is not valid TOML in line {line}: {cause}; {hint}")]
    Syntax {
        /// The line, from 1.
        line: usize,
        /// The parser's reason.
        cause: String,
        /// What to try.
        hint: String,
    },
    /// The file has no `version`, or one that this release does not read.
    #[error("config.toml must begin with `version = 1`; a higher one needs a later arktower")]
    Version,
    /// The file has no `role`, or an unknown one.
    #[error("the role must be \"member\" or \"operator\"")]
    Role,
    /// The network is missing or unknown.
    #[error("the network must be \"regtest\", \"signet\" or \"mainnet\"")]
    Network,
    /// An override has no `=`.
    #[error("a setting on the command line must look like section.key=value")]
    Override,
    /// An override names `version`, `role` or `network`.
    #[error("{0} is fixed by `arktower init`; make another data folder to change it")]
    Fixed(String),
    /// There is no such key.
    #[error("unknown key {key:?} {place}; {}", match suggestion {
        Some(known) => format!("did you mean {known}?"),
        None => "the comments in config.toml list all keys".to_owned(),
    })]
    Unknown {
        /// The key.
        key: String,
        /// Where it was given.
        place: Source,
        /// The most similar key.
        suggestion: Option<String>,
    },
    /// The key belongs to the other role.
    #[error("{key:?} {place} does not apply, as this node's role is {role}; remove it")]
    OtherRole {
        /// The key.
        key: String,
        /// Where it was given.
        place: Source,
        /// This node's role.
        role: Role,
    },
    /// A value is wrong.
    #[error("{key} {place}: {problem}")]
    Value {
        /// The key.
        key: String,
        /// Where it was given.
        place: Source,
        /// What is wrong.
        problem: Problem,
    },
    /// A key needs a value.
    #[error("set {key}: {because}")]
    Missing {
        /// The key.
        key: &'static str,
        /// Why.
        because: &'static str,
    },
}

/// What is wrong with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// It is not of the form named.
    #[error("it must be {0}")]
    Expected(&'static str),
    /// The number does not fit.
    #[error("the number is out of range; choose one nearer to the default")]
    Range,
    /// It is no amount.
    #[error(transparent)]
    Amount(#[from] AmountError),
    /// It names no peer.
    #[error(transparent)]
    Peer(#[from] arktower_gossip::PeerError),
    /// It is an `https` URL.
    #[error(
        "the node calls Bitcoin Core without TLS; run a local proxy for https, and give its http:// URL"
    )]
    Tls,
}
