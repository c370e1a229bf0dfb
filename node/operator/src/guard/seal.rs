//! The seal: a file by which the guard notices that its folder was copied or restored.
//!
//! The record holds the file's inode number and time of birth, which no copy keeps. The file's name
//! counts the record's writes, so a restore in place must either replace it or leave it ahead.
//! A hard link is the same file under its old name, so while there is one the count is inside too.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::Halt;

/// What tells a file from its copies. Not every file system keeps the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Identity {
    inode: u64,
    born: Option<Duration>,
}

pub(super) struct Seal {
    path: PathBuf,
    pub(super) writes: u64,
    pub(super) identity: Identity,
}

impl Seal {
    /// Replaces any seal in the guard's `dir`.
    pub(super) fn create(dir: &Path, writes: u64) -> Result<Self, Halt> {
        let folder = dir.join("seal");
        let create = || {
            if folder.try_exists()? {
                fs::remove_dir_all(&folder)?;
            }
            fs::create_dir(&folder)?;
            File::create(folder.join(writes.to_string()))?.sync_all()?;
            File::open(&folder)?.sync_all()?;
            File::open(dir)?.sync_all()?;
            Self::at(&folder, writes)
        };
        create().map_err(Halt::file(&folder))
    }

    /// The latest seal in `dir`.
    pub(super) fn find(dir: &Path) -> Result<Option<Self>, Halt> {
        let folder = dir.join("seal");
        let find = || {
            let entries = match fs::read_dir(&folder) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                entries => entries?.collect::<io::Result<Vec<_>>>()?,
            };
            let counts = entries.iter().filter_map(|file| file.file_name().to_str()?.parse().ok());
            counts.max().map(|writes| Self::at(&folder, writes)).transpose()
        };
        find().map_err(Halt::file(&folder))
    }

    fn at(folder: &Path, writes: u64) -> io::Result<Self> {
        let path = folder.join(writes.to_string());
        let file = fs::metadata(&path)?;
        let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let inside = fs::read(&path)?.try_into().map_or(0, u64::from_be_bytes);
        let identity = Identity { inode: file.ino(), born };
        Ok(Self { path, writes: writes.max(inside), identity })
    }

    /// Follows a write of the record. A crash can leave the seal behind the record, never ahead.
    pub(super) fn advance(&mut self, writes: u64) -> Result<(), Halt> {
        let to = self.path.with_file_name(writes.to_string());
        let advance = || {
            fs::rename(&self.path, &to)?;
            if fs::metadata(&to)?.nlink() > 1 {
                File::options().write(true).open(&to)?.write_all_at(&writes.to_be_bytes(), 0)?;
            }
            Ok(())
        };
        advance().map_err(Halt::file(&self.path))?;
        (self.path, self.writes) = (to, writes);
        Ok(())
    }
}
