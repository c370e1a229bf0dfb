//! The network of an Ark, on libp2p: broadcasts among members, and requests between any two nodes.
//!
//! An engine sends [`Command`]s and is told [`Event`]s.

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

mod admission;
mod allowance;
mod barrier;
mod codec;
mod driver;
mod event;
mod gate;
mod limits;
mod network;
mod peer;
mod stack;
#[cfg(test)]
mod tests;

pub use event::{Command, Event, PublishError, RequestError, Tag, Ticket, Verdict};
pub use network::{Config, Network, StartError, start};
pub use peer::{Peer, PeerError, peer_key, peer_name};
