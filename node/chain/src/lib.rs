//! The chain crate of arktower.
