//! A member's node as a state machine: Ark client, ledger, watchtower and prover.
//!
//! To follow a payment, read `plan` and `send`, then `relay` and `intake` (what every member does
//! with it), then `credit` and `receive`.
//! `watch` decides when a coin goes into a `swap` or an `exit`, and `instance` holds membership and
//! disputes.

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

mod backup;
mod coin;
mod contract;
mod credit;
mod delivery;
mod exit;
mod fault;
mod follow;
mod holdings;
mod instance;
mod intake;
mod invoices;
mod journal;
mod member;
mod node;
mod operator;
mod orders;
mod outbox;
mod peers;
mod plan;
mod policy;
mod receive;
mod reclaim;
mod recovery;
mod relay;
mod selection;
mod send;
mod swap;
mod tower;
mod views;
mod waiting;
mod wallet;
mod watch;
mod withdraw;

pub use backup::Backup;
pub use fault::Fatal;
pub use holdings::Holdings;
pub use member::{Member, Now, Setup};
pub use policy::Policy;
