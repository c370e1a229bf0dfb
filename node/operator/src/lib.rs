//! An Ark's operator as a synchronous engine: payments, rounds, the watchtower and collateral
//! instances, around a guard that alone holds the bonded key.
//!
//! It loses nothing but mining fees, and nobody can burn its collateral, whatever users send, abort
//! or retry, and wherever it is stopped. `docs/operator-internals.md` says why.

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

mod admin;
mod fault;
mod group;
mod guard;
mod inputs;
mod instance;
mod operator;
mod payments;
mod policy;
mod records;
mod round;
mod views;
mod watch;

use std::time::Duration;

use arktower_protocol::units::Blocks;

pub use fault::Fatal;
pub use guard::{ArchiveError, Halt, Imported, export_guard, import_guard};
pub use operator::{Operator, Setup};
pub use policy::Policy;

const ONE_BLOCK: Blocks = Blocks::new(1);
/// The pause before a step that could not be taken is tried again.
const RETRY: Duration = Duration::from_secs(1);
