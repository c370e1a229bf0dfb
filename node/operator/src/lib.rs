//! The operator crate of arktower.
