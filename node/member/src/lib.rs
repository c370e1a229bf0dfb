//! The member crate of arktower.
