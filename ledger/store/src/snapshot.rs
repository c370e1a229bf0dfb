//! A copy of a whole database, for backups.

use std::path::Path;

use rocksdb::{DB, IteratorMode, Options, WriteBatch, WriteOptions};
use serde::{Deserialize, Serialize};

use crate::StoreError;

/// Every entry of a database as of one write, its kind and version included.
#[derive(Serialize, Deserialize)]
pub struct Snapshot(Vec<(Vec<u8>, Vec<u8>)>);

impl Snapshot {
    /// Reads the database at `path`, which another process may be writing.
    pub fn take(path: &Path) -> Result<Self, StoreError> {
        let db = DB::open_for_read_only(&Options::default(), path, false)
            .map_err(|source| StoreError::Open { path: path.to_owned(), source })?;
        let entries = db.iterator(IteratorMode::Start);
        let entries = entries.map(|entry| entry.map(|(key, value)| (key.into(), value.into())));
        Ok(Self(entries.collect::<Result<_, _>>()?))
    }

    /// Writes a new database at `path`. One that is there already is left as it is.
    pub fn restore(&self, path: &Path) -> Result<(), StoreError> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_error_if_exists(true);
        let db = DB::open(&options, path)
            .map_err(|source| StoreError::Open { path: path.to_owned(), source })?;
        let (mut batch, mut synced) = (WriteBatch::default(), WriteOptions::default());
        self.0.iter().for_each(|(key, value)| batch.put(key, value));
        synced.set_sync(true);
        Ok(db.write_opt(batch, &synced)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Store, Table};

    #[test]
    fn an_open_database_is_copied_and_no_database_is_overwritten() {
        let dir = tempfile::tempdir().unwrap();
        let (original, copy) = (dir.path().join("original"), dir.path().join("copy"));
        let (table, store) =
            (Table::<u8, u8>::new("t"), Store::open(&original, "test", 3).unwrap());
        store.put(&table, &1, &2).unwrap();
        let snapshot = Snapshot::take(&original).unwrap();
        store.put(&table, &1, &9).unwrap();

        snapshot.restore(&copy).unwrap();
        let error = snapshot.restore(&copy).unwrap_err();
        assert!(error.to_string().contains("exists"), "{error}");
        assert_eq!(Store::open(&copy, "test", 3).unwrap().get(&table, &1).unwrap(), Some(2));
    }
}
