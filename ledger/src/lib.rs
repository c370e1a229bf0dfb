//! The ledger crate of arktower.
