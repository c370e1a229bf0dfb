//! The dispute crate of arktower.
