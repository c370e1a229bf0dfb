//! The file from which a chain comes back: its blocks and the verdicts on them, in order.

use std::fs::{File, TryLockError};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Block, BlockHash};

use crate::error::{Error, Result};

const HEADER: &[u8] = b"arktower devnet blocks 1\n";
const BLOCK: u8 = 0;
const INVALID: u8 = 1;

pub(super) enum Record {
    Block(Block),
    /// All blocks now declared invalid, in place of any earlier list.
    Invalid(Vec<BlockHash>),
}

/// Each record is a length and its complement, a SHA-256 of the rest, a kind and a payload.
pub(super) struct Journal {
    file: File,
    path: PathBuf,
    length: u64,
}

impl Journal {
    /// Locks the file and reads it. A record that a crash cut short is dropped.
    pub(super) fn open(folder: &Path) -> Result<(Self, Vec<Record>)> {
        let path = folder.join("blocks.journal");
        let file = File::options().read(true).append(true).create(true).open(&path);
        let mut file = file.map_err(Error::file(&path))?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked(folder.to_owned()),
            TryLockError::Error(cause) => Error::File(path.clone(), cause),
        })?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(Error::file(&path))?;

        let mut journal = Self { file, path, length: 0 };
        if bytes.is_empty() {
            journal.write(HEADER)?;
            return Ok((journal, Vec::new()));
        }
        let (records, torn) = parse(&bytes).ok_or_else(|| Error::Damaged(journal.path.clone()))?;
        journal.length = (bytes.len() - torn) as u64;
        Ok((journal, records))
    }

    pub(super) fn add_block(&mut self, block: &Block) -> Result<()> {
        self.add(BLOCK, &serialize(block))
    }

    pub(super) fn set_invalid(&mut self, hashes: &[BlockHash]) -> Result<()> {
        self.add(INVALID, &serialize(&hashes.to_vec()))
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.file.sync_data().map_err(Error::file(&self.path))
    }

    fn add(&mut self, kind: u8, payload: &[u8]) -> Result<()> {
        let body = [&[kind], payload].concat();
        let (length, digest) = (body.len() as u32, sha256::Hash::hash(&body));
        self.write(&[&length.to_le_bytes(), &(!length).to_le_bytes(), &digest[..], &body].concat())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        // Cut off whatever an interrupted write left.
        let written = self.file.set_len(self.length).and_then(|()| self.file.write_all(bytes));
        written.map_err(Error::file(&self.path))?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        // A child being spawned holds a copy of the descriptor, so closing may not free the lock.
        self.file.unlock().ok();
    }
}

/// The whole records, and the number of bytes after them.
fn parse(bytes: &[u8]) -> Option<(Vec<Record>, usize)> {
    let mut rest = bytes.strip_prefix(HEADER)?;
    let mut records = Vec::new();
    while let Some((frame, after)) = rest.split_at_checked(40) {
        let (length, complement): (u32, u32) = deserialize(&frame[..8]).ok()?;
        if length != !complement {
            return None;
        }
        let Some((body, after)) = after.split_at_checked(length as usize) else { break };
        if sha256::Hash::hash(body)[..] != frame[8..] {
            return None;
        }
        records.push(match body.split_first()? {
            (&BLOCK, payload) => Record::Block(deserialize(payload).ok()?),
            (&INVALID, payload) => Record::Invalid(deserialize(payload).ok()?),
            _ => return None,
        });
        rest = after;
    }
    Some((records, rest.len()))
}
