//! The program as users run it: separate processes on loopback, over the devnet or `BITCOIND_EXE`.

#![allow(clippy::unwrap_used)]

mod acceptance;
mod backup;
mod chain_trouble;
mod command_line;
mod common;
mod contracts;
mod demo;
mod disputes;
mod drills;
mod evidence;
mod exits;
mod formats;
mod guides;
mod handover;
mod instances;
mod limits;
mod namespaces;
mod page;
mod shop;
mod upkeep;
