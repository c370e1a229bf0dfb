//! Files that a verb is given.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use arktower_dispute::evidence::decode_text;
use serde::de::DeserializeOwned;

use crate::failure::{Code, Failure, Result};

pub(crate) fn unreadable(path: &Path, cause: &dyn Display, remedy: &str) -> Failure {
    Failure::new(Code::Input, format!("cannot read {}: {cause}; {remedy}", path.display()))
}

/// Reads JSON of at most `limit` bytes, however an editor has saved it.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path, limit: usize, remedy: &str) -> Result<T> {
    let wrong = |cause: &dyn Display| unreadable(path, cause, remedy);
    let mut bytes = Vec::new();
    let file = File::open(path).map_err(|error| wrong(&error))?;
    file.take(limit as u64).read_to_end(&mut bytes).map_err(|error| wrong(&error))?;
    let text = decode_text(&bytes).ok_or_else(|| wrong(&"it is not text"))?;
    serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| wrong(&error))
}
