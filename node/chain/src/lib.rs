//! A node's link to Bitcoin: a chain follower, an on-chain wallet and a broadcaster, over Bitcoin
//! Core's JSON-RPC.
//!
//! An engine owns one [`Chain`] and drives it from one thread:
//!
//! ```no_run
//! # fn drive(chain: &mut arktower_chain::Chain) -> Result<(), arktower_chain::ChainError> {
//! # let now = std::time::Instant::now();
//! # let handle_durably = |_| ();
//! while let Some(event) = chain.next_event(now)? {
//!     handle_durably(event);
//!     chain.acknowledge()?;
//! }
//! chain.tick(now)
//! # }
//! ```

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

mod broadcaster;
mod chain;
mod error;
mod fee;
mod follower;
mod rpc;
mod sight;
mod wallet;

pub use broadcaster::{Bump, Job, JobState, JobStatus, Obstacle, Role};
pub use chain::{Chain, Config};
pub use error::ChainError;
pub use fee::CHILD_VBYTES;
pub use follower::{Block, Event};
pub use rpc::{Auth, Call, HttpTransport, Refusal, RpcError, Transport};
pub use sight::{Alarm, Blind};
pub use wallet::{Balance, Prepared, Reserve, ReserveNeed};
