//! The relay rules and the calls, on the devnet or, with `BITCOIND_EXE` set, on Bitcoin Core.
#![allow(clippy::unwrap_used)]

mod calls;
mod chain;
mod congestion;
mod packages;
mod replacement;
mod server;
mod standard;
mod support;
