//! Durable typed tables on RocksDB.
//!
//! Every write is atomic and, unless its name says otherwise, synced before it returns, because
//! callers sign, send or acknowledge straight after. Keys and values are postcard: an enum may gain
//! variants at its end, and any other change of shape needs a new format version.
//!
//! ```
//! use arktower_store::{Store, Table};
//!
//! const HEIGHTS: Table<String, u32> = Table::new("heights");
//! # let folder = tempfile::tempdir()?;
//! let store = Store::open(folder.path(), "example", 1)?;
//! store.put(&HEIGHTS, &"tip".into(), &840_000)?;
//! assert_eq!(store.get(&HEIGHTS, &"tip".into())?, Some(840_000));
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

mod backend;
#[cfg(any(test, feature = "memory"))]
pub mod memory;
mod mirror;
mod snapshot;

use backend::Backend;
pub use mirror::Mirror;
pub use snapshot::Snapshot;

/// Why the store could not be used. Callers treat every case as "unsafe to go on".
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// RocksDB could not open the folder.
    #[error(
        "cannot open the database at {path}: {source}; check its permissions and that no other process uses it"
    )]
    Open {
        /// The database folder.
        path: PathBuf,
        /// RocksDB's reason.
        source: rocksdb::Error,
    },
    /// The folder holds another kind of database, or a newer format.
    #[error(
        "{path} holds {found}, but this program reads {expected}; check the data folder, or upgrade"
    )]
    Format {
        /// The database folder.
        path: PathBuf,
        /// The kind and version on disk.
        found: String,
        /// The kind and version asked for.
        expected: String,
    },
    /// A read or write failed.
    #[error("database access failed: {0}; check the disk and its free space")]
    Io(#[from] rocksdb::Error),
    /// A record does not have its table's shape.
    #[error("a record of table {table} is damaged ({source}); restore the data folder")]
    Codec {
        /// The table's name.
        table: &'static str,
        /// The decoder's reason.
        source: postcard::Error,
    },
    /// A disk in memory was told to fail.
    #[cfg(any(test, feature = "memory"))]
    #[error("the simulated disk has failed")]
    Simulated,
}

/// A named map from `K` to `V`. Use `K = ()` for a single value.
///
/// Entries come in the order of their encoded keys. Postcard's integers do not sort, so use
/// big-endian byte arrays where order matters.
pub struct Table<K, V> {
    name: &'static str,
    types: PhantomData<fn(K, V)>,
}

impl<K, V> Table<K, V> {
    /// Declares a table. The name is part of the stored format.
    pub const fn new(name: &'static str) -> Self {
        Self { name, types: PhantomData }
    }

    fn key(&self, key: &impl Serialize) -> Result<Vec<u8>, StoreError> {
        // The name's length prefix keeps one table's keys from running into another's.
        self.encode(&(self.name, key))
    }

    fn encode(&self, value: &impl Serialize) -> Result<Vec<u8>, StoreError> {
        postcard::to_stdvec(value).map_err(|source| StoreError::Codec { table: self.name, source })
    }

    fn decode<'a, T: serde::Deserialize<'a>>(&self, bytes: &'a [u8]) -> Result<T, StoreError> {
        postcard::from_bytes(bytes).map_err(|source| StoreError::Codec { table: self.name, source })
    }
}

/// A key with its new value, or with none to remove it.
type Change = (Vec<u8>, Option<Vec<u8>>);

/// Changes that reach the disk together or not at all.
#[derive(Default)]
pub struct Batch(Vec<Change>);

impl Batch {
    /// Whether it holds no change.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds or replaces an entry.
    pub fn put<K: Serialize, V: Serialize>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
    ) -> Result<(), StoreError> {
        self.0.push((table.key(key)?, Some(table.encode(value)?)));
        Ok(())
    }

    /// Removes an entry, if it exists.
    pub fn delete<K: Serialize, V>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<(), StoreError> {
        self.0.push((table.key(key)?, None));
        Ok(())
    }
}

const FORMAT: Table<(), (String, u32)> = Table::new("format");

/// An open database. Clones share it; RocksDB's lock file keeps other processes out.
#[derive(Clone)]
pub struct Store(Backend);

impl Store {
    /// Opens or creates the database at `path`, which must hold format `version` of `kind`.
    pub fn open(path: &Path, kind: &str, version: u32) -> Result<Self, StoreError> {
        let store = Self(Backend::open(path)?);
        match store.get(&FORMAT, &())? {
            None => store.put(&FORMAT, &(), &(kind.to_owned(), version))?,
            Some(found) if found.0 == kind && found.1 == version => {}
            Some(found) => {
                return Err(StoreError::Format {
                    path: path.to_owned(),
                    found: format!("{} format {}", found.0, found.1),
                    expected: format!("{kind} format {version}"),
                });
            }
        }
        Ok(store)
    }

    /// Reads one entry.
    pub fn get<K: Serialize, V: DeserializeOwned>(
        &self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<Option<V>, StoreError> {
        self.0.read(&table.key(key)?, |bytes| table.decode(bytes))?.transpose()
    }

    /// Reads a whole table.
    pub fn entries<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        table: &Table<K, V>,
    ) -> Result<Vec<(K, V)>, StoreError> {
        self.with_prefix(table, &())?.collect()
    }

    /// Walks the entries whose key is a tuple that starts with `prefix`.
    pub fn with_prefix<'a, K: DeserializeOwned, V: DeserializeOwned, P: Serialize>(
        &'a self,
        table: &'a Table<K, V>,
        prefix: &P,
    ) -> Result<impl Iterator<Item = Result<(K, V), StoreError>> + use<'a, K, V, P>, StoreError>
    {
        let prefix = table.key(prefix)?;
        Ok(self.walk(table, prefix.clone(), prefix))
    }

    /// Walks the entries from `start` to the end of the table.
    pub fn starting_at<'a, K: Serialize + DeserializeOwned, V: DeserializeOwned>(
        &'a self,
        table: &'a Table<K, V>,
        start: &K,
    ) -> Result<impl Iterator<Item = Result<(K, V), StoreError>> + use<'a, K, V>, StoreError> {
        Ok(self.walk(table, table.key(start)?, table.key(&())?))
    }

    fn walk<'a, K: DeserializeOwned, V: DeserializeOwned>(
        &'a self,
        table: &'a Table<K, V>,
        start: Vec<u8>,
        prefix: Vec<u8>,
    ) -> impl Iterator<Item = Result<(K, V), StoreError>> + use<'a, K, V> {
        self.0.range(start, prefix).map(|entry| {
            let (key, value) = entry?;
            let (_, key): (&str, K) = table.decode(&key)?;
            Ok((key, table.decode(&value)?))
        })
    }

    /// Durably writes one entry.
    pub fn put<K: Serialize, V: Serialize>(
        &self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
    ) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        batch.put(table, key, value)?;
        self.write(batch)
    }

    /// Durably removes one entry.
    pub fn delete<K: Serialize, V>(&self, table: &Table<K, V>, key: &K) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        batch.delete(table, key)?;
        self.write(batch)
    }

    /// Durably applies a batch. An empty one costs nothing.
    pub fn write(&self, batch: Batch) -> Result<(), StoreError> {
        if batch.is_empty() {
            return Ok(());
        }
        self.0.write(batch.0, true)
    }

    /// Applies a batch that reads see at once, but that a power cut may undo until the next
    /// [`Self::sync`] or durable write.
    pub fn write_unsynced(&self, batch: Batch) -> Result<(), StoreError> {
        if batch.is_empty() {
            return Ok(());
        }
        self.0.write(batch.0, false)
    }

    /// Makes every earlier write durable. It costs nothing if they all are.
    pub fn sync(&self) -> Result<(), StoreError> {
        self.0.sync()
    }

    /// The room that is left on its disk, if the system tells.
    pub fn free_bytes(&self) -> Option<u64> {
        self.0.free_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAIRS: Table<(u8, u8), String> = Table::new("pair");
    const LONGER_NAME: Table<u8, u8> = Table::new("pairs");

    #[test]
    fn entries_survive_reopening_and_stay_in_their_table() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), "test", 1).unwrap();
        let mut batch = Batch::default();
        for key in [(1, 1), (1, 2), (2, 1), (3, 1)] {
            batch.put(&PAIRS, &key, &format!("{key:?}")).unwrap();
        }
        batch.put(&LONGER_NAME, &1, &9).unwrap();
        store.write(batch).unwrap();
        store.delete(&PAIRS, &(3, 1)).unwrap();
        drop(store);

        let store = Store::open(dir.path(), "test", 1).unwrap();
        let key = |entry: Result<((u8, u8), String), StoreError>| entry.unwrap().0;
        assert_eq!(store.get(&PAIRS, &(2, 1)).unwrap().unwrap(), "(2, 1)");
        assert_eq!(store.entries(&PAIRS).unwrap().len(), 3);
        let found: Vec<_> = store.with_prefix(&PAIRS, &1u8).unwrap().map(key).collect();
        assert_eq!(found, [(1, 1), (1, 2)]);
        let found: Vec<_> = store.starting_at(&PAIRS, &(1, 2)).unwrap().map(key).collect();
        assert_eq!(found, [(1, 2), (2, 1)]);
    }

    #[test]
    fn a_second_user_or_another_format_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), "test", 2).unwrap();
        assert!(matches!(Store::open(dir.path(), "test", 2), Err(StoreError::Open { .. })));
        drop(store);
        for (kind, version) in [("test", 1), ("other", 2)] {
            let error = Store::open(dir.path(), kind, version).err().unwrap();
            assert!(error.to_string().contains("holds test format 2"), "{error}");
        }
    }
}
