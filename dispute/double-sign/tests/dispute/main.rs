//! Setup and disputes from end to end, with Bitcoin Core's interpreter judging every transaction.

#![allow(clippy::unwrap_used, reason = "the helpers of tests")]

mod accuser;
mod chain;
mod evidence;
mod graph;
mod plan;
mod setup;
mod world;
