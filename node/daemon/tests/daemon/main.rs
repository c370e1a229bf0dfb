//! The daemon as its users meet it: files, sockets and real engines, all on loopback.

#![allow(clippy::unwrap_used)]

mod api;
mod config;
mod events;
mod folder;
mod manual;
mod operator;
mod world;
