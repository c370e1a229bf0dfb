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
mod customer;
mod middleman;
mod net;
mod node;
mod play;
mod plot;
mod process;
mod puppet;
mod saved;
mod sybil;
mod theft;
mod voice;
mod wait;
mod wires;

pub use chain::ChainKind;
pub use customer::{Customer, expect_refusal};
pub use middleman::Middleman;
pub use net::{Layout, Net};
pub use node::Node;
pub use plot::Plot;
pub use puppet::{PrivateBatch, Puppet};
pub use sybil::Sybil;
pub use theft::Disguise;
pub use voice::{Reflex, Voice, silence};
pub use wait::{catch_signals, wait_for};
pub use wires::Wires;
