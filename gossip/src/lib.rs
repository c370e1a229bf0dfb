//! The network of an Ark, on libp2p: broadcasts among members, and requests between any two nodes.
//!
//! An engine sends [`Command`]s and is told [`Event`]s.

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

mod event;
mod peer;

pub use event::{Command, Event, PublishError, RequestError, Tag, Ticket, Verdict};
pub use peer::{Peer, PeerError, peer_key, peer_name};
