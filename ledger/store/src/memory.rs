//! Disks in memory that can fail, for the simulator.
//!
//! A database is in memory only if the `memory` feature is on, which only tests do, and the
//! thread that opens it has mounted a [`Disk`] above its path.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::backend::Entry;
use crate::{Change, StoreError};

thread_local! {
    static MOUNTED: RefCell<Vec<(PathBuf, Disk)>> = const { RefCell::new(Vec::new()) };
}

/// How a write goes wrong. Every later one fails too, until [`Disk::mend`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The power goes before the write is synced, so it is lost.
    CrashBefore,
    /// The power goes just after.
    CrashAfter,
    /// The write is refused, and the process lives on.
    Full,
}

#[derive(Default)]
struct Contents {
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    /// What undoes each write that is not synced, oldest first.
    unsynced: Vec<Vec<Change>>,
}

impl Contents {
    /// Returns what undoes the changes.
    fn apply(&mut self, changes: Vec<Change>) -> Vec<Change> {
        let apply = |(key, value): Change| match value {
            Some(value) => (key.clone(), self.entries.insert(key, value)),
            None => (key.clone(), self.entries.remove(&key)),
        };
        let mut undo: Vec<_> = changes.into_iter().map(apply).collect();
        undo.reverse();
        undo
    }
}

#[derive(Default)]
struct State {
    databases: BTreeMap<PathBuf, Contents>,
    writes: u64,
    planned: Option<(u64, Failure)>,
    failure: Option<Failure>,
}

/// All of one node's databases. Clones share them.
#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    /// From now on, this thread opens every database under `folder` on a new disk.
    pub fn mount(folder: &Path) -> Self {
        let disk = Self::default();
        MOUNTED.with_borrow_mut(|mounted| mounted.push((folder.to_owned(), disk.clone())));
        disk
    }

    /// How many writes and syncs it has taken.
    pub fn writes(&self) -> u64 {
        self.state().writes
    }

    /// Lets so many more writes pass, and fails the next.
    pub fn fail_after(&self, writes: u64, failure: Failure) {
        let mut state = self.state();
        state.planned = Some((state.writes + writes, failure));
    }

    /// The failure that has struck, if any.
    pub fn failure(&self) -> Option<Failure> {
        self.state().failure
    }

    /// Cuts the power: of each database's `n` unsynced writes, the last `lost(n)` are undone.
    /// Returns how many that makes.
    pub fn lose_unsynced(&self, mut lost: impl FnMut(usize) -> usize) -> usize {
        let mut count = 0;
        for contents in self.state().databases.values_mut() {
            let unsynced = std::mem::take(&mut contents.unsynced);
            let lost = lost(unsynced.len());
            for undo in unsynced.into_iter().rev().take(lost) {
                contents.apply(undo);
                count += 1;
            }
        }
        count
    }

    /// Ends a failure, and calls off a planned one.
    pub fn mend(&self) {
        let mut state = self.state();
        (state.planned, state.failure) = (None, None);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One database on a disk.
#[derive(Clone)]
pub(crate) struct Database {
    disk: Disk,
    path: PathBuf,
}

impl Database {
    pub(crate) fn find(path: &Path) -> Option<Self> {
        MOUNTED.with_borrow(|mounted| {
            let (_, disk) = mounted.iter().rfind(|(folder, _)| path.starts_with(folder))?;
            Some(Self { disk: disk.clone(), path: path.to_owned() })
        })
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.disk.state().databases.get(&self.path)?.entries.get(key).cloned()
    }

    /// The entries from `start` on that begin with `prefix`, as they are now.
    pub(crate) fn range(&self, start: Vec<u8>, prefix: &[u8]) -> Vec<Entry> {
        let state = self.disk.state();
        let Some(Contents { entries, .. }) = state.databases.get(&self.path) else {
            return Vec::new();
        };
        let found = entries.range(start..).take_while(|(key, _)| key.starts_with(prefix));
        found.map(|(key, value)| (key[..].into(), value[..].into())).collect()
    }

    pub(crate) fn write(&self, changes: Vec<Change>, is_synced: bool) -> Result<(), StoreError> {
        let state = &mut *self.disk.state();
        if state.failure.is_some() {
            return Err(StoreError::Simulated);
        }
        state.failure = state.planned.filter(|(at, _)| *at == state.writes).map(|(_, how)| how);
        if matches!(state.failure, None | Some(Failure::CrashAfter)) {
            state.writes += 1;
            let contents = state.databases.entry(self.path.clone()).or_default();
            let undo = contents.apply(changes);
            if is_synced { contents.unsynced.clear() } else { contents.unsynced.push(undo) }
        }
        state.failure.map_or(Ok(()), |_| Err(StoreError::Simulated))
    }

    pub(crate) fn sync(&self) -> Result<(), StoreError> {
        let is_dirty = |contents: &Contents| !contents.unsynced.is_empty();
        let is_dirty = self.disk.state().databases.get(&self.path).is_some_and(is_dirty);
        if is_dirty { self.write(Vec::new(), true) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Batch, Store, Table};

    const NUMBERS: Table<u8, u8> = Table::new("numbers");

    #[test]
    fn only_a_mounted_folder_is_in_memory() {
        let dir = tempfile::tempdir().unwrap();
        let (mounted, other) = (dir.path().join("mounted"), dir.path().join("other"));
        Disk::mount(&mounted);
        for path in [mounted.join("db"), other.clone()] {
            Store::open(&path, "test", 1).unwrap().put(&NUMBERS, &1, &2).unwrap();
            assert_eq!(Store::open(&path, "test", 1).unwrap().entries(&NUMBERS).unwrap(), [(1, 2)]);
        }
        assert!(!mounted.exists() && other.join("CURRENT").exists());
    }

    #[test]
    fn a_power_cut_undoes_only_what_was_not_synced() {
        let dir = tempfile::tempdir().unwrap();
        let (disk, store) = (Disk::mount(dir.path()), Store::open(dir.path(), "t", 1).unwrap());
        for value in 1..=4 {
            let mut batch = Batch::default();
            batch.put(&NUMBERS, &0, &0).unwrap();
            batch.put(&NUMBERS, &0, &value).unwrap();
            store.write_unsynced(batch).unwrap();
            if value == 2 {
                store.sync().unwrap();
            }
        }
        assert_eq!(store.get(&NUMBERS, &0).unwrap(), Some(4));
        assert_eq!(disk.lose_unsynced(|all| all), 2);
        assert_eq!(store.get(&NUMBERS, &0).unwrap(), Some(2));
    }

    #[test]
    fn a_failed_write_is_kept_only_if_the_crash_came_after_it() {
        use Failure::*;
        for (failure, kept) in [(CrashBefore, 1), (CrashAfter, 2), (Full, 1)] {
            let dir = tempfile::tempdir().unwrap();
            let (disk, store) = (Disk::mount(dir.path()), Store::open(dir.path(), "t", 1).unwrap());
            disk.fail_after(1, failure);
            store.put(&NUMBERS, &0, &1).unwrap();
            for value in [2, 3] {
                assert!(matches!(store.put(&NUMBERS, &0, &value), Err(StoreError::Simulated)));
            }
            assert_eq!(store.get(&NUMBERS, &0).unwrap(), Some(kept));
            disk.mend();
            store.put(&NUMBERS, &0, &4).unwrap();
        }
    }
}
