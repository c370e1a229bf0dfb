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
/// Entries in one write of a copy.
const COPY_BATCH: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    /// The payment or attempt that made the leaf's output.
    pub(super) maker: [u8; 32],
    pub(super) sighash: Option<[u8; 32]>,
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
}

/// One copy of the record.
struct Replica {
    store: Store,
    head: Option<Head>,
}

impl Replica {
    fn open(path: &Path) -> Result<Self, StoreError> {
        let store = Store::open(path, "guard", FORMAT)?;
        Ok(Self { head: store.get(&HEAD, &())?, store })
    }

    fn of(path: &Path, bonded: XOnlyPublicKey) -> Result<Self, Halt> {
        let replica = Self::open(path)?;
        match replica.head {
            Some(head) if head.bonded != bonded => Err(Halt::OtherKey),
            _ => Ok(replica),
        }
    }

    fn writes(&self) -> Option<u64> {
        self.head.map(|head| head.writes)
    }

    /// Adds what `other` has. No signature is ever forgotten.
    fn absorb(&self, other: &Self) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        for (count, found) in (1..).zip(other.store.with_prefix(&LEAVES, &())?) {
            let (id, entry) = found?;
            let own = self.store.get(&LEAVES, &id)?;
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
        mirror.iter().try_for_each(|mirror| own.absorb(mirror))?;
        let seal = Seal::create(dir, writes)?;
        let head = Head { bonded, writes, seal: seal.identity, is_mirrored: false };
        Self::join(own, mirror, head, seal)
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
        Ok(Self { store: own.store, mirror: mirror.map(|mirror| mirror.store), head, seal })
    }

    pub(super) fn writes(&self) -> u64 {
        self.head.writes
    }

    pub(super) fn get(&self, id: LeafId) -> Result<Option<Entry>, StoreError> {
        self.store.get(&LEAVES, &id)
    }

    /// Returns once both copies hold the changes. After an error it must not be used again.
    pub(super) fn write(&mut self, changes: &BTreeMap<LeafId, Entry>) -> Result<(), Halt> {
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
