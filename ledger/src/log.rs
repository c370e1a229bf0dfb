//! The numbered log from which other members catch up.

use std::collections::BTreeSet;

use arktower_protocol::bonded::BondedSignature;
use arktower_protocol::crypto::tagged_hash;
use arktower_protocol::history::{History, StepDigest, VerifiedHistory};
use arktower_protocol::limits::MAX_MESSAGE_BYTES;
use arktower_protocol::messages::Page;
use arktower_protocol::messages::member::{Broadcast, Settled};
use arktower_protocol::units::Height;
use arktower_protocol::wire::{self, Signed};
use arktower_store::{Batch, Store, StoreError, Table};
use serde::{Deserialize, Serialize};

use crate::Ledger;
use crate::ledger::sortable;

/// Entries read for one page, so that serving or taking it does not hold up live payments.
const PAGE_ENTRIES: usize = arktower_protocol::limits::MAX_PAGE_ITEMS;

const LOG: Table<[u8; 8], Entry> = Table::new("log");
const END: Table<(), u64> = Table::new("log-end");
const NOTICES: Table<([u8; 4], u64), ()> = Table::new("notices");
/// The position of each variant, under its expiry and a hash of its sighashes.
const VARIANTS: Table<([u8; 4], [u8; 32]), u64> = Table::new("variants");

#[derive(Serialize, Deserialize)]
pub(crate) enum Entry {
    Payment(StepDigest),
    DoubleSign(Box<[BondedSignature; 2]>),
    Settled(Box<Signed<Settled>>),
    /// A logged payment with other ancestors.
    Variant(History),
}

pub(crate) fn end(store: &Store) -> Result<u64, StoreError> {
    Ok(store.get(&END, &())?.unwrap_or(0))
}

pub(crate) fn append(batch: &mut Batch, end: &mut u64, entry: &Entry) -> Result<u64, StoreError> {
    let position = *end;
    *end += 1;
    batch.put(&LOG, &position.to_be_bytes(), entry)?;
    batch.put(&END, &(), end)?;
    Ok(position)
}

pub(crate) fn append_notice(
    batch: &mut Batch,
    end: &mut u64,
    notice: &Signed<Settled>,
    expiry: Height,
) -> Result<(), StoreError> {
    let position = append(batch, end, &Entry::Settled(Box::new(notice.clone())))?;
    batch.put(&NOTICES, &(sortable(expiry), position), &())
}

/// Logs another history of a recorded payment, once.
///
/// The operator can forge ancestors with the true txids and get them here first. The ledger cannot
/// tell which are true, so a recipient that is offline must get both.
pub(crate) fn append_variant(
    ledger: &Ledger,
    batch: &mut Batch,
    end: &mut u64,
    history: &VerifiedHistory,
) -> Result<(), StoreError> {
    // Only the operator can change a sighash, while a sender can sign its own steps again and again.
    let name = |history: &VerifiedHistory| {
        let signatures = history.steps().iter().flat_map(|step| step.bonded());
        let sighashes: BTreeSet<_> = signatures.map(BondedSignature::sighash).collect();
        tagged_hash("arktower/variant", &Vec::from_iter(sighashes.iter().map(|hash| &hash[..])))
    };
    let key = (sortable(history.expiry()), name(history));
    let logged = ledger.history(history.tip().step().digest())?;
    if logged.is_none_or(|logged| name(&logged) != key.1)
        && ledger.store.get(&VARIANTS, &key)?.is_none()
    {
        let position = append(batch, end, &Entry::Variant(history.to_wire()))?;
        batch.put(&VARIANTS, &key, &position)?;
    }
    Ok(())
}

pub(crate) fn remove(batch: &mut Batch, position: u64) -> Result<(), StoreError> {
    batch.delete(&LOG, &position.to_be_bytes())
}

pub(crate) fn prune(
    store: &Store,
    batch: &mut Batch,
    horizon: [u8; 4],
    limit: usize,
) -> Result<(), StoreError> {
    for notice in store.with_prefix(&NOTICES, &())?.take(limit) {
        let (key @ (expiry, position), ()) = notice?;
        if expiry >= horizon {
            break;
        }
        remove(batch, position)?;
        batch.delete(&NOTICES, &key)?;
    }
    for variant in store.with_prefix(&VARIANTS, &())?.take(limit) {
        let (key @ (expiry, _), position) = variant?;
        if expiry >= horizon {
            break;
        }
        remove(batch, position)?;
        batch.delete(&VARIANTS, &key)?;
    }
    Ok(())
}

impl Ledger {
    /// What this ledger has seen from `cursor` on, in the order in which it saw it.
    pub fn page(&self, cursor: u64) -> Result<Page<Broadcast>, StoreError> {
        // A cursor past the end comes from before this ledger was replaced.
        let cursor = if cursor > self.log_end { 0 } else { cursor };
        let (mut items, mut bytes) = (Vec::new(), 0);
        for (read, entry) in self.store.starting_at(&LOG, &cursor.to_be_bytes())?.enumerate() {
            let (position, entry) = entry?;
            if read == PAGE_ENTRIES || bytes > MAX_MESSAGE_BYTES {
                return Ok(Page { items, next: u64::from_be_bytes(position), complete: false });
            }
            let item = match entry {
                Entry::Payment(digest) => match self.history(digest)? {
                    Some(history) => {
                        Broadcast::Payment { history: history.to_wire(), wants_receipts: false }
                    }
                    None => continue,
                },
                Entry::Variant(history) => Broadcast::Payment { history, wants_receipts: false },
                Entry::DoubleSign(pair) => Broadcast::DoubleSign(pair),
                Entry::Settled(notice) => Broadcast::Settled(*notice),
            };
            bytes += wire::encode(&item).len();
            items.push(item);
        }
        Ok(Page { items, next: self.log_end, complete: true })
    }
}
