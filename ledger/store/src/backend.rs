//! Where a store's bytes are.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rocksdb::{
    BlockBasedOptions, DB, Direction, IteratorMode, Options, PrefixRange, ReadOptions, WriteBatch,
    WriteOptions,
};

use crate::{Change, StoreError};

pub(crate) type Entry = (Box<[u8]>, Box<[u8]>);

#[derive(Clone)]
pub(crate) enum Backend {
    /// With whether its log may have a tail that is not synced.
    Rocks(Arc<DB>, Arc<AtomicBool>),
    #[cfg(any(test, feature = "memory"))]
    Memory(crate::memory::Database),
}

impl Backend {
    pub(crate) fn open(path: &Path) -> Result<Self, StoreError> {
        #[cfg(any(test, feature = "memory"))]
        if let Some(database) = crate::memory::Database::find(path) {
            return Ok(Self::Memory(database));
        }
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_keep_log_file_num(2);
        options.set_write_buffer_size(16 << 20);
        // Most reads ask whether something is new, and a filter answers those without the disk.
        let mut blocks = BlockBasedOptions::default();
        blocks.set_bloom_filter(10.0, false);
        options.set_block_based_table_factory(&blocks);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
        let db = DB::open(&options, path)
            .map_err(|source| StoreError::Open { path: path.to_owned(), source })?;
        Ok(Self::Rocks(Arc::new(db), Arc::default()))
    }

    pub(crate) fn read<T>(
        &self,
        key: &[u8],
        decode: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, StoreError> {
        Ok(match self {
            Self::Rocks(db, _) => db.get_pinned(key)?.map(|bytes| decode(&bytes)),
            #[cfg(any(test, feature = "memory"))]
            Self::Memory(database) => database.get(key).map(|bytes| decode(&bytes)),
        })
    }

    /// The entries from `start` on that begin with `prefix`.
    pub(crate) fn range(
        &self,
        start: Vec<u8>,
        prefix: Vec<u8>,
    ) -> Box<dyn Iterator<Item = Result<Entry, rocksdb::Error>> + '_> {
        match self {
            Self::Rocks(db, _) => {
                // With a bound, RocksDB does not step over the next table's deleted entries to find
                // an end.
                let mut options = ReadOptions::default();
                options.set_iterate_range(PrefixRange(prefix));
                Box::new(db.iterator_opt(IteratorMode::From(&start, Direction::Forward), options))
            }
            #[cfg(any(test, feature = "memory"))]
            Self::Memory(database) => Box::new(database.range(start, &prefix).into_iter().map(Ok)),
        }
    }

    pub(crate) fn write(&self, changes: Vec<Change>, is_synced: bool) -> Result<(), StoreError> {
        match self {
            Self::Rocks(db, is_dirty) => {
                let (mut batch, mut options) = (WriteBatch::default(), WriteOptions::default());
                for (key, value) in changes {
                    match value {
                        Some(value) => batch.put(key, value),
                        None => batch.delete(key),
                    }
                }
                options.set_sync(is_synced);
                db.write_opt(batch, &options)?;
                is_dirty.store(!is_synced, SeqCst);
                Ok(())
            }
            #[cfg(any(test, feature = "memory"))]
            Self::Memory(database) => database.write(changes, is_synced),
        }
    }

    pub(crate) fn free_bytes(&self) -> Option<u64> {
        match self {
            Self::Rocks(db, _) => {
                let disk = rustix::fs::statvfs(db.path()).ok()?;
                Some(disk.f_bavail.saturating_mul(disk.f_frsize))
            }
            #[cfg(any(test, feature = "memory"))]
            Self::Memory(_) => None,
        }
    }

    pub(crate) fn sync(&self) -> Result<(), StoreError> {
        match self {
            Self::Rocks(db, is_dirty) if is_dirty.load(SeqCst) => {
                db.flush_wal(true)?;
                is_dirty.store(false, SeqCst);
                Ok(())
            }
            Self::Rocks(..) => Ok(()),
            #[cfg(any(test, feature = "memory"))]
            Self::Memory(database) => database.sync(),
        }
    }
}
