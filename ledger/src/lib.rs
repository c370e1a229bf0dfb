//! The Ark ledger: every payment that a member has seen, and what follows from them.
//!
//! [`Ledger::record`] stores a payment and finds its conflicts. A [`Window`] then waits for more,
//! and [`acceptance::judge`] decides. Time and the chain's state are arguments.
//!
//! ```
//! use arktower_ledger::Ledger;
//! # use arktower_forge::{Forge, key};
//! # let (forge, folder) = (Forge::default(), tempfile::tempdir()?);
//! # let coin = forge.batch(&[(key("alice"), 21_000)])?.remove(0);
//! # let pay = |to| forge.pay(&key("alice"), &[&coin], &[(key(to).x_only_public_key().0, 21_000)]);
//! # let (to_bob, to_carol) = (pay("bob")?.remove(0).history, pay("carol")?.remove(0).history);
//!
//! let mut ledger = Ledger::open(folder.path(), *forge.terms())?;
//! assert!(ledger.record(&to_bob)?.evidence.is_empty());
//! // The same VTXO again.
//! assert_eq!(ledger.record(&to_carol)?.evidence.len(), 1);
//! assert!(ledger.conflicts(&to_bob)?);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(not(test), warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic))]

pub mod acceptance;

mod conflicts;
mod exposure;
mod extension;
mod ledger;
mod log;
mod window;

pub use extension::Extension;
pub use ledger::{Ledger, LedgerError, Recorded};
pub use window::Window;
