//! The gossip crate of arktower.
