//! A regtest chain that needs no Bitcoin Core installed, and the means to drive one.
//!
//! [`Devnet`] validates blocks with Core's kernel, keeps a mempool under Core's relay rules and
//! answers Core's calls; [`Server`] puts it on a loopback port. [`Regtest`] starts either that or
//! the real daemon for a test, and [`Control`] mines, funds, reorganises and floods both alike.
//!
//! ```
//! use arktower_devnet::Regtest;
//! use bitcoin::{Amount, ScriptBuf};
//!
//! let (chain, script) = (Regtest::start()?, ScriptBuf::new_p2a());
//! chain.fund(&script, Amount::from_sat(21_000))?;
//! assert_eq!(chain.balance(&[script])?, Amount::from_sat(21_000));
//! # Ok::<_, arktower_devnet::Error>(())
//! ```

mod chain;
mod control;
mod devnet;
mod error;
mod loopback;
mod mempool;
mod options;
mod regtest;
mod reject;
mod rpc;
mod server;

pub use control::{Control, Flood};
pub use devnet::Devnet;
pub use error::{Error, RpcError};
pub use loopback::own_loopback;
pub use options::Options;
pub use regtest::Regtest;
pub use server::Server;
