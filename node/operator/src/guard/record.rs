//! What the bonded key has signed, kept for good, and the checks that it is the latest.

use std::collections::BTreeMap;
use std::path::Path;

use arktower_protocol::bonded::LeafId;
use arktower_store::{Batch, Store, StoreError, Table};
use bitcoin::XOnlyPublicKey;
use serde::{Deserialize, Serialize};

use super::Halt;
use super::seal::{Identity, Seal};

const FORMAT: u32 = 1;
const HEAD: Table<(), Head> = Table::new("head");
const LEAVES: Table<LeafId, Entry> = Table::new("leaf");
/// Set from an import that found the record behind, until someone vouches for it.
const IMPORTED: Table<(), ()> = Table::new("imported");
/// Entries in one write of a copy.
const COPY_BATCH: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    /// The payment or attempt that made the leaf's output.
    pub(super) maker: [u8; 32],
    pub(super) sighash: Option<[u8; 32]>,
}

impl Entry {
    /// Whether no single guard could have held both, one after the other.
    pub(super) fn contradicts(&self, other: &Self) -> bool {
        self.maker != other.maker || self.sighash.zip(other.sighash).is_some_and(|(a, b)| a != b)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Head {
    bonded: XOnlyPublicKey,
    writes: u64,
    seal: Identity,
    is_mirrored: bool,
}

pub(super) struct Record {
    store: Store,
    mirror: Option<Store>,
    head: Head,
    seal: Seal,
    /// Changes that bind the guard already, but that allow no signature until they are written.
    staged: BTreeMap<LeafId, Entry>,
}

/// One copy of the record.
pub(super) struct Replica {
    store: Store,
    head: Option<Head>,
}

impl Replica {
    fn open(path: &Path) -> Result<Self, StoreError> {
        let store = Store::open(path, "guard", FORMAT)?;
        Ok(Self { head: store.get(&HEAD, &())?, store })
    }

    pub(super) fn of(path: &Path, bonded: XOnlyPublicKey) -> Result<Self, Halt> {
        let replica = Self::open(path)?;
        match replica.head {
            Some(head) if head.bonded != bonded => Err(Halt::OtherKey),
            _ => Ok(replica),
        }
    }

    pub(super) fn writes(&self) -> Option<u64> {
        self.head.map(|head| head.writes)
    }

    pub(super) fn get(&self, id: LeafId) -> Result<Option<Entry>, StoreError> {
        self.store.get(&LEAVES, &id)
    }

    pub(super) fn entries(
        &self,
    ) -> Result<impl Iterator<Item = Result<(LeafId, Entry), StoreError>>, StoreError> {
        self.store.with_prefix(&LEAVES, &())
    }

    pub(super) fn mark_imported(&self) -> Result<(), StoreError> {
        self.store.put(&IMPORTED, &(), &())
    }

    pub(super) fn add(&self, entries: &[(LeafId, Entry)]) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        entries.iter().try_for_each(|(id, entry)| batch.put(&LEAVES, id, entry))?;
        self.store.write(batch)
    }

    /// Notes that this copy holds all of a record with so many writes.
    pub(super) fn raise(&self, bonded: XOnlyPublicKey, writes: u64) -> Result<(), StoreError> {
        let unsealed = Head { bonded, writes, seal: Identity::default(), is_mirrored: false };
        let head = self.head.unwrap_or(unsealed);
        self.store.put(&HEAD, &(), &Head { writes: writes.max(head.writes), ..head })
    }

    /// Adds what `other` has. No signature is ever forgotten.
    fn absorb(&self, other: &Self) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        for (count, found) in (1..).zip(other.entries()?) {
            let (id, entry) = found?;
            let own = self.get(id)?;
            if own.is_none_or(|own| own.sighash.is_none() && own != entry) {
                batch.put(&LEAVES, &id, &entry)?;
            }
            if count % COPY_BATCH == 0 {
                self.store.write(std::mem::take(&mut batch))?;
            }
        }
        self.store.write(batch)
    }
}

impl Record {
    /// Starts the record of a new key.
    pub(super) fn create(dir: &Path, bonded: XOnlyPublicKey) -> Result<(), Halt> {
        let own = Replica::open(&dir.join("record"))?;
        if own.writes() > Some(0) {
            return Err(Halt::OtherKey);
        }
        let seal = Seal::create(dir, 0)?.identity;
        Ok(own.store.put(&HEAD, &(), &Head { bonded, writes: 0, seal, is_mirrored: false })?)
    }

    /// Opens a record that nothing suggests is stale.
    pub(super) fn open(
        dir: &Path,
        mirror: Option<&Path>,
        bonded: XOnlyPublicKey,
    ) -> Result<Self, Halt> {
        let own = Replica::of(&dir.join("record"), bonded)?;
        let mirror = mirror.map(|path| Replica::of(path, bonded)).transpose()?;
        if mirror.as_ref().is_some_and(|mirror| mirror.writes() > own.writes()) {
            return Err(Halt::BehindMirror);
        }
        let head = own.head.ok_or(Halt::NoRecord)?;
        let seal = Seal::find(dir)?.ok_or(Halt::Copied)?;
        if seal.writes > head.writes {
            return Err(Halt::RolledBack);
        }
        if own.store.get(&IMPORTED, &())?.is_some() {
            return Err(Halt::Imported);
        }
        if seal.identity != head.seal {
            return Err(Halt::Copied);
        }
        // A crash can leave the mirror one write behind, and no more.
        let least = Some(head.writes.saturating_sub(1));
        if head.is_mirrored && mirror.as_ref().is_none_or(|mirror| mirror.writes() < least) {
            return Err(Halt::MirrorBehind);
        }
        Self::join(own, mirror, head, seal)
    }

    /// Opens a record that may be stale, but not one that is known to be.
    pub(super) fn adopt(
        dir: &Path,
        mirror: Option<&Path>,
        bonded: XOnlyPublicKey,
    ) -> Result<Self, Halt> {
        let own = Replica::of(&dir.join("record"), bonded)?;
        let mirror = mirror.map(|path| Replica::of(path, bonded)).transpose()?;
        let writes = own.writes().max(mirror.as_ref().and_then(Replica::writes));
        let writes = writes.ok_or(Halt::NoRecord)?;
        if Seal::find(dir)?.is_some_and(|seal| seal.writes > writes) {
            return Err(Halt::RolledBack);
        }
        // Before the seal says that the record is this far.
        if let Some(mirror) = &mirror {
            own.absorb(mirror)?;
            mirror.absorb(&own)?;
        }
        let seal = Seal::create(dir, writes)?;
        let head = Head { bonded, writes, seal: seal.identity, is_mirrored: false };
        let record = Self::join(own, mirror, head, seal)?;
        record.store.delete(&IMPORTED, &())?;
        Ok(record)
    }

    /// Brings each copy up to date with the other.
    fn join(own: Replica, mirror: Option<Replica>, head: Head, seal: Seal) -> Result<Self, Halt> {
        let head = Head { is_mirrored: mirror.is_some(), ..head };
        if let Some(mirror) = mirror.as_ref().filter(|mirror| mirror.head != Some(head)) {
            own.absorb(mirror)?;
            mirror.absorb(&own)?;
            mirror.store.put(&HEAD, &(), &head)?;
        }
        if own.head != Some(head) {
            own.store.put(&HEAD, &(), &head)?;
        }
        let mirror = mirror.map(|mirror| mirror.store);
        Ok(Self { store: own.store, mirror, head, seal, staged: BTreeMap::new() })
    }

    pub(super) fn writes(&self) -> u64 {
        self.head.writes
    }

    pub(super) fn get(&self, id: LeafId) -> Result<Option<Entry>, StoreError> {
        self.staged.get(&id).map_or_else(|| self.store.get(&LEAVES, &id), |entry| Ok(Some(*entry)))
    }

    pub(super) fn stage(&mut self, changes: BTreeMap<LeafId, Entry>) {
        self.staged.extend(changes);
    }

    /// Returns once both copies hold all that was staged. After an error it must not be used again.
    pub(super) fn write(&mut self) -> Result<(), Halt> {
        let changes = std::mem::take(&mut self.staged);
        if changes.is_empty() {
            return Ok(());
        }
        self.head.writes += 1;
        for store in [&self.store].into_iter().chain(&self.mirror) {
            let mut batch = Batch::default();
            changes.iter().try_for_each(|(id, entry)| batch.put(&LEAVES, id, entry))?;
            batch.put(&HEAD, &(), &self.head)?;
            store.write(batch)?;
        }
        self.seal.advance(self.head.writes)
    }
}
