//! The Ark protocol with accountable outputs: scripts, trees, transactions, messages, and their
//! verification. Nothing here does I/O or reads a clock.
//!
//! A payment starts as a [`transfer::TransferDraft`], travels as a [`history::History`], and is
//! trusted only as a [`history::VerifiedHistory`]. New VTXOs come from a [`round`].
//!
//! ```
//! use arktower_protocol::history::History;
//! use arktower_protocol::{limits, wire};
//! # use arktower_forge::{Forge, key};
//! # let forge = Forge::default();
//! # let terms = forge.terms();
//! # let bytes = wire::encode(&forge.batch(&[(key("alice"), 21_000)])?[0].history.to_wire());
//!
//! let history: History = wire::decode(&bytes, limits::MAX_MESSAGE_BYTES)?;
//! let verified = history.verify(terms, |_| None)?;
//! assert_eq!(verified.tip().outputs()[0].spec.amount.to_sat(), 21_000);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

pub mod address;
pub mod boarding;
pub mod bonded;
pub mod connector;
pub mod contract;
pub mod crypto;
pub mod fees;
pub mod history;
pub mod invoice;
pub mod keychain;
pub mod limits;
pub mod manifest;
pub mod messages;
pub mod musig;
pub mod onchain;
pub mod output;
pub mod round;
pub mod terms;
pub mod transfer;
pub mod tree;
pub mod units;
pub mod virtual_tx;
pub mod vtxo;
pub mod wire;

mod error;
mod keys;

pub use error::Invalid;
