//! What the HTTP API takes and returns. Engines fill these types, and the daemon serves them.
//!
//! In JSON, amounts are whole sats, times are Unix seconds, and ids and keys are hex. A later
//! release may add fields and values, so clients should ignore those that they do not know.

pub mod member;
pub mod operator;
pub mod order;

mod common;

pub use common::{ChainStatus, Error, ErrorKind, FeeReserve, Instance, InstanceState, Transaction};
