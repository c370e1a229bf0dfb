//! The Ark ledger: every payment that a member has seen, and what follows from them.
//!
//! [`Ledger::record`] stores a payment and finds its conflicts. A [`Window`] then waits for more,
//! and [`acceptance::judge`] decides. Time and the chain's state are arguments.

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

pub mod acceptance;

mod conflicts;
mod exposure;
mod extension;
mod ledger;
mod log;
mod window;

pub use extension::Extension;
pub use ledger::{Ledger, LedgerError, Recorded};
pub use window::Window;
