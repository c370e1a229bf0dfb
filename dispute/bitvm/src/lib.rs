//! The bitvm crate of arktower.
