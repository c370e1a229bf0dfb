//! The dispute that burns an operator's collateral for a double-sign. Nothing here does I/O or
//! reads a clock.
//!
//! A [`Plan`] gives an instance's terms. [`setup`] leaves each member with a [`Cover`] and the
//! operator with a [`Defence`], which say what to broadcast for any state of the chain. The
//! [`program`] is what Script runs, and [`evidence`] runs it on a file.
//!
//! ```
//! use arktower_dispute::evidence::{Evidence, ScriptVerdict};
//!
//! let evidence = Evidence::parse(&std::fs::read("../../tests/fixtures/evidence/guilty-plain.json")?)?;
//! println!("leaf {} was signed twice", evidence.verdict()?.id());
//! assert!(matches!(evidence.script_verdict()?, ScriptVerdict::DoubleSign { .. }));
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

pub mod evidence;
pub mod program;
pub mod setup;

mod accuser;
mod blueprint;
mod defender;
mod error;
mod graph;
mod instance;
mod plan;

pub use accuser::{Accusation, Cover, Outcome, Step};
pub use blueprint::{Blueprint, Weights};
pub use defender::{Challenge, Defence, Duty};
pub use error::{Error, Fault};
pub use graph::{Broadcast, Role, bond_output, bond_script, collateral_output, take_back_bond};
pub use instance::{Instance, Sighting};
pub use plan::{Plan, RIVAL_SLASH, Unsafe, check_terms, dispute_blocks};
