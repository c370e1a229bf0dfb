//! The daemon crate of arktower.
