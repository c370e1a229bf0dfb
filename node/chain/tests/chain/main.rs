//! The follower, the wallet and the broadcaster against a regtest chain: the devnet, or the Bitcoin
//! Core that `BITCOIND_EXE` names.

#![allow(clippy::unwrap_used)]

mod coins;
mod exits;
mod fees;
mod following;
mod node;
mod samples;
mod wallet;
