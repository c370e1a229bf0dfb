//! The record as a file, to keep it elsewhere or to join two copies.
//!
//! The file is a first line, the bonded key, and frames: a length, postcard, and an HMAC of the last
//! HMAC and those bytes under the bonded key's secret. The first frame counts the record's writes, the
//! others hold its entries, and an empty list ends them. So a file cannot be altered or cut short
//! unnoticed, and no more than a frame is ever in memory.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use arktower_protocol::bonded::LeafId;
use arktower_protocol::crypto::public;
use arktower_protocol::wire;
use arktower_store::StoreError;
use bitcoin::hashes::cmp::fixed_time_eq;
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use bitcoin::key::Keypair;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::record::{Entry, Replica};
use super::{Halt, key};

const FIRST_LINE: &[u8; 17] = b"arktower guard 1\n";
const FRAME_ENTRIES: usize = if cfg!(test) { 2 } else { 10_000 };
/// An entry has 80 bytes at most.
const MAX_FRAME_BYTES: usize = 1 << 20;

/// Why the guard's record was not exported or imported.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ArchiveError {
    /// The guard's own folder cannot be used.
    #[error(transparent)]
    Guard(#[from] Halt),
    /// The file cannot be read or made.
    #[error("cannot use {path}: {source}; check the path, and give each export a new name")]
    File {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
    /// The first line is unknown.
    #[error("this is no export of a guard's record, or is from a later version; check the path")]
    Format,
    /// Another bonded key exported it.
    #[error("this is the record of another Ark's guard; import the export of this one")]
    Foreign,
    /// It is not as it was written.
    #[error("the export is damaged or cut short; copy it again")]
    Damaged,
    /// The file and the record disagree.
    #[error(
        "the export and the record differ on leaf {0}, so two copies of this guard have run and \
         may have signed twice; nothing was imported, and neither copy should sign again"
    )]
    Conflict(LeafId),
}

impl From<StoreError> for ArchiveError {
    fn from(error: StoreError) -> Self {
        Self::Guard(error.into())
    }
}

/// What an import did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Imported {
    /// The leaves in the file.
    pub leaves: u64,
    /// Those that the record lacked, or held as unsigned.
    pub added: u64,
    /// Whether the record was behind the file. If so it signs nothing until someone vouches for it.
    pub was_behind: bool,
}

/// A file of frames, read or written in order.
struct Frames<'a, F> {
    file: F,
    path: &'a Path,
    keypair: &'a Keypair,
    tag: [u8; 32],
}

impl<F> Frames<'_, F> {
    fn advance(&mut self, bytes: &[u8]) {
        let mut engine = HmacEngine::<sha256::Hash>::new(&self.keypair.secret_bytes());
        [FIRST_LINE, &self.tag[..], bytes].into_iter().for_each(|part| engine.input(part));
        self.tag = Hmac::from_engine(engine).to_byte_array();
    }
}

fn file_error(path: &Path) -> impl Fn(io::Error) -> ArchiveError {
    move |source| ArchiveError::File { path: path.to_owned(), source }
}

impl Frames<'_, BufWriter<File>> {
    fn put(&mut self, parts: &[&[u8]]) -> Result<(), ArchiveError> {
        parts.iter().try_for_each(|part| self.file.write_all(part)).map_err(file_error(self.path))
    }

    fn write(&mut self, value: &impl Serialize) -> Result<(), ArchiveError> {
        let bytes = wire::encode(value);
        self.advance(&bytes);
        let (length, tag) = (bytes.len() as u32, self.tag);
        self.put(&[&length.to_be_bytes(), &bytes, &tag])
    }

    fn write_record(mut self, record: &Replica, writes: u64) -> Result<u64, ArchiveError> {
        self.put(&[FIRST_LINE, &public(self.keypair).serialize()])?;
        self.write(&writes)?;
        let (mut entries, mut leaves) = (record.entries()?.fuse(), 0);
        loop {
            let frame = entries.by_ref().take(FRAME_ENTRIES).collect::<Result<Vec<_>, _>>()?;
            self.write(&frame)?;
            if frame.is_empty() {
                break;
            }
            leaves += frame.len() as u64;
        }
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        let mut sync = || {
            self.file.flush()?;
            self.file.get_ref().sync_all()?;
            File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
        };
        sync().map_err(file_error(self.path))?;
        Ok(leaves)
    }
}

impl Frames<'_, BufReader<File>> {
    fn fill<B: AsMut<[u8]>>(&mut self, mut buffer: B) -> Result<B, ArchiveError> {
        match self.file.read_exact(buffer.as_mut()) {
            Ok(()) => Ok(buffer),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(ArchiveError::Damaged),
            Err(error) => Err(file_error(self.path)(error)),
        }
    }

    fn read<T: DeserializeOwned>(&mut self) -> Result<T, ArchiveError> {
        let length = u32::from_be_bytes(self.fill([0; 4])?) as usize;
        if length > MAX_FRAME_BYTES {
            return Err(ArchiveError::Damaged);
        }
        let bytes = self.fill(vec![0; length])?;
        self.advance(&bytes);
        if !fixed_time_eq(&self.fill([0; 32])?, &self.tag) {
            return Err(ArchiveError::Damaged);
        }
        wire::decode(&bytes, MAX_FRAME_BYTES).map_err(|_| ArchiveError::Damaged)
    }
}

/// Hands `take` each frame's entries that `record` lacks. Returns the file's writes and leaves.
fn compare(
    path: &Path,
    keypair: &Keypair,
    record: &Replica,
    mut take: impl FnMut(&[(LeafId, Entry)]) -> Result<(), StoreError>,
) -> Result<(u64, u64), ArchiveError> {
    let file = BufReader::new(File::open(path).map_err(file_error(path))?);
    let mut frames = Frames { file, path, keypair, tag: [0; 32] };
    match frames.fill([0; FIRST_LINE.len()]) {
        Ok(line) if line == *FIRST_LINE => {}
        Ok(_) | Err(ArchiveError::Damaged) => return Err(ArchiveError::Format),
        Err(error) => return Err(error),
    }
    if frames.fill([0; 32])? != public(keypair).serialize() {
        return Err(ArchiveError::Foreign);
    }
    let (writes, mut leaves) = (frames.read()?, 0);
    loop {
        let entries: Vec<(LeafId, Entry)> = frames.read()?;
        if entries.is_empty() {
            return Ok((writes, leaves));
        }
        leaves += entries.len() as u64;
        let mut news = Vec::new();
        for (id, entry) in entries {
            match record.get(id)? {
                Some(own) if own.contradicts(&entry) => return Err(ArchiveError::Conflict(id)),
                Some(own) if own.sighash.is_some() || own == entry => {}
                _ => news.push((id, entry)),
            }
        }
        take(&news)?;
    }
}

fn open(dir: &Path) -> Result<(Keypair, Replica), Halt> {
    let dir = dir.join("guard");
    let keypair = key::read(&dir)?;
    Ok((keypair, Replica::of(&dir.join("record"), public(&keypair))?))
}

/// Writes the guard's record in the data folder `dir` to a new `file`, and counts its leaves.
///
/// The file holds no secret. The operator must be stopped, or the file would be stale at once.
pub fn export_guard(dir: &Path, file: &Path) -> Result<u64, ArchiveError> {
    let (keypair, record) = open(dir)?;
    let writes = record.writes().ok_or(Halt::NoRecord)?;
    let created = File::options().write(true).create_new(true).mode(0o600).open(file);
    let writer = BufWriter::new(created.map_err(file_error(file))?);
    let frames = Frames { file: writer, path: file, keypair: &keypair, tag: [0; 32] };
    frames.write_record(&record, writes).inspect_err(|_| _ = fs::remove_file(file))
}

/// Adds what `file` holds to the guard's record in the data folder `dir`. It removes and changes
/// nothing, and adds nothing unless the whole file is sound.
///
/// The operator must be stopped, or its guard halted. An import never lets a guard sign: a record
/// that was behind one file may be behind another, so someone must then vouch for it.
pub fn import_guard(dir: &Path, file: &Path) -> Result<Imported, ArchiveError> {
    let (keypair, record) = open(dir)?;
    let mut added = 0;
    let (writes, leaves) = compare(file, &keypair, &record, |news| {
        added += news.len() as u64;
        Ok(())
    })?;
    let was_behind = added > 0 || record.writes() < Some(writes);
    if was_behind {
        record.mark_imported()?;
        let (writes, _) = compare(file, &keypair, &record, |news| record.add(news))?;
        // Last, so that an import that was cut short does not pass for a later record.
        record.raise(public(&keypair), writes)?;
    }
    Ok(Imported { leaves, added, was_behind })
}
