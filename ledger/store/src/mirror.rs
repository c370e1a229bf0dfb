//! A small table that is held in memory, with its changes written back in batches.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Batch, Store, StoreError, Table};

/// A whole table in memory. It reads as a map, and remembers which entries have changed, so that
/// an engine can write all of a step's changes at once before it lets any message out.
pub struct Mirror<K, V> {
    table: Table<K, V>,
    entries: BTreeMap<K, V>,
    changed: BTreeSet<K>,
}

impl<K, V> Deref for Mirror<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &BTreeMap<K, V> {
        &self.entries
    }
}

impl<K: Ord + Clone + Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> Mirror<K, V> {
    /// Reads the table called `name`.
    pub fn load(store: &Store, name: &'static str) -> Result<Self, StoreError> {
        let table = Table::new(name);
        Ok(Self {
            entries: store.entries(&table)?.into_iter().collect(),
            table,
            changed: [].into(),
        })
    }

    /// An entry to change.
    pub fn edit(&mut self, key: &K) -> Option<&mut V> {
        let value = self.entries.get_mut(key)?;
        self.changed.insert(key.clone());
        Some(value)
    }

    /// Adds or replaces an entry.
    pub fn insert(&mut self, key: K, value: V) {
        self.changed.insert(key.clone());
        self.entries.insert(key, value);
    }

    /// Removes an entry.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let value = self.entries.remove(key)?;
        self.changed.insert(key.clone());
        Some(value)
    }

    /// Moves the changes into `batch`. If that is not written, the mirror must not be used again.
    pub fn flush(&mut self, batch: &mut Batch) -> Result<(), StoreError> {
        std::mem::take(&mut self.changed).iter().try_for_each(|key| match self.entries.get(key) {
            Some(value) => batch.put(&self.table, key, value),
            None => batch.delete(&self.table, key),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_reach_the_disk_only_when_flushed() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), "test", 1).unwrap();
        let load = || Mirror::<u8, u8>::load(&store, "numbers").unwrap();
        let flush = |mirror: &mut Mirror<u8, u8>| {
            let mut batch = Batch::default();
            mirror.flush(&mut batch).unwrap();
            store.write(batch).unwrap();
        };
        let mut mirror = load();
        (1..=3).for_each(|key| mirror.insert(key, 0));
        flush(&mut mirror);
        *mirror.edit(&1).unwrap() = 7;
        mirror.remove(&2);
        assert_eq!(*load(), [(1, 0), (2, 0), (3, 0)].into());
        flush(&mut mirror);
        assert_eq!(*load(), [(1, 7), (3, 0)].into());
    }
}
