//! The devnet crate of arktower.
