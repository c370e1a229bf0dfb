//! A whole Ark on one machine, and the means to cheat in it. Regtest only.
//!
//! A [`Net`] runs a chain, an operator and members as separate processes of the unmodified
//! program. A [`Puppet`] takes one member's keys and the operator's bonded key from their data
//! folders, and signs what honest code never would.

pub mod demo;
pub mod drill;
pub mod story;

mod books;
mod chain;
mod net;
mod node;
mod play;
mod plot;
mod process;
mod puppet;
mod saved;
mod voice;
mod wait;

pub use chain::ChainKind;
pub use net::{Layout, Net};
pub use node::Node;
pub use plot::Plot;
pub use puppet::{Disguise, PrivateBatch, Puppet};
pub use voice::Voice;
pub use wait::{catch_signals, wait_for};
