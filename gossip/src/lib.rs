//! The network of an Ark, on libp2p: broadcasts among members, and requests between any two nodes.
//!
//! An engine sends [`Command`]s and is told [`Event`]s.
//!
//! ```
//! use arktower_gossip::{Command, Config, Event, Tag};
//!
//! # tokio::runtime::Runtime::new()?.block_on(async {
//! let (sender, mut events) = tokio::sync::mpsc::unbounded_channel();
//! let listen = vec!["/ip4/127.0.0.1/tcp/0".into()];
//! let config = Config { seed: [7; 32].into(), listen, operator: None };
//! let network = arktower_gossip::start(config, move |event| sender.send(event).is_ok()).await?;
//! network.send(Command::Barrier { tag: Tag(1), after: std::time::Duration::ZERO });
//! assert_eq!(events.recv().await, Some(Event::Barrier { tag: Tag(1) }));
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! # })?;
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

mod admission;
mod allowance;
mod barrier;
mod codec;
mod driver;
mod envelope;
mod event;
mod gate;
mod limits;
mod network;
mod notes;
mod peer;
mod stack;
#[cfg(test)]
mod tests;

pub use event::{Command, Event, PublishError, RequestError, Tag, Ticket, Verdict};
pub use network::{Config, Network, StartError, start};
pub use peer::{Peer, PeerError, peer_key, peer_name};
