//! A node as a process: its data folder and settings, the shell around its engine, its HTTP API,
//! and a client of that API.
//!
//! ```no_run
//! use arktower_daemon::{Config, Mainnet, Node, Overrides, Role, init};
//!
//! let folder = std::path::Path::new("operator");
//! init(folder, Role::Operator, bitcoin::Network::Regtest, None, &Overrides::new())?;
//! let node = Node::start(Config::load(folder, &Overrides::from_env())?, Mainnet::Refuse)?;
//! println!("fund me at {}", node.client().onchain_address()?);
//! node.wait()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

mod amount;
mod backup;
mod client;
mod config;
mod engine;
mod error;
mod files;
mod folder;
mod http;
mod node;
mod ports;
mod qr;
mod seal;
mod webhook;

pub use amount::{AmountError, parse_amount};
pub use backup::{back_up, restore};
pub use client::{Client, ClientError, EventStream, OperatorClient};
pub use config::{Config, ConfigError, Overrides, Problem, Role, Source, parse_network};
pub use error::Error;
pub use folder::{Endpoint, Initialized, default_folder, init, network_seed, read_mnemonic};
pub use http::{Health, Info};
pub use node::{Mainnet, Node, run};
pub use qr::qr_text;
pub use seal::encrypt_mnemonic;
pub use webhook::webhook_signature;
