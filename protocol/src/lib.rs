//! The protocol crate of arktower.
