//! The kit crate of arktower.
