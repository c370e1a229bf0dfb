//! The operator on a regtest chain, against users that the tests play.

// Helpers outside `#[test]` functions fail by panicking too.
#![allow(clippy::unwrap_used)]

mod ark;
mod attacks;
mod contracts;
mod groups;
mod handover;
mod instances;
mod member;
mod movers;
mod payments;
mod rounds;
mod user;
mod watchtower;

/// A change that makes something false, with the reason for which it must be refused.
type Lie<T> = (&'static str, fn(&mut T));
