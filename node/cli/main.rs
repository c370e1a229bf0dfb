//! The `arktower` command.

fn main() {}
