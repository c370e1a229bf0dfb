//! The user's history and the event log. They change in the same write as the money that they
//! describe.

use std::collections::BTreeMap;
use std::fmt::Display;

use arktower_api::member::{Activity, ActivityKind, ActivityStatus, Event, Why};
use arktower_ledger::acceptance::Reason;
use arktower_store::{Batch, Store, StoreError, Table};
use bitcoin::hex::DisplayHex;
use bitcoin::{Amount, Txid};
use serde::{Deserialize, Serialize};

const ENTRIES: Table<[u8; 8], Entry> = Table::new("activities");
const EVENTS: Table<[u8; 8], Happened> = Table::new("events");
const COUNTS: Table<(), (u64, u64)> = Table::new("journal-counts");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ActivityId(pub(crate) u64);

/// The stored form of an [`Activity`], apart from it so that the API can grow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    created_at: u64,
    pub(crate) kind: ActivityKind,
    pub(crate) status: ActivityStatus,
    reason: Option<(String, String)>,
    pub(crate) amount: Amount,
    pub(crate) fee: Amount,
    pub(crate) txids: Vec<Txid>,
    pub(crate) label: Option<String>,
    pub(crate) invoice: Option<[u8; 16]>,
    pub(crate) wait_ms: Option<u64>,
    pub(crate) settled: bool,
}

impl Entry {
    pub(crate) fn explain(&mut self, why: Option<Why>) {
        self.reason = why.map(|why| (why.code, why.message));
    }

    pub(crate) fn view(self, id: ActivityId) -> Activity {
        Activity {
            id: id.0,
            created_at: self.created_at,
            kind: self.kind,
            status: self.status,
            reason: self.reason.map(|(code, message)| Why { code, message }),
            amount_sat: self.amount,
            fee_sat: self.fee,
            txids: self.txids,
            label: self.label,
            invoice: self.invoice.map(|reference| reference.to_lower_hex_string()),
            wait_ms: self.wait_ms,
            settled: self.settled,
        }
    }
}

pub(crate) fn why(code: &str, message: impl Display) -> Why {
    Why { code: code.to_owned(), message: message.to_string() }
}

pub(crate) fn why_not(reason: Reason) -> Why {
    let code = serde_json::to_value(reason).unwrap_or_default();
    why(code.as_str().unwrap_or_default(), reason)
}

#[derive(Serialize, Deserialize)]
struct Happened {
    at: u64,
    kind: String,
    message: String,
    activity: Option<(ActivityId, Entry)>,
}

pub(crate) struct Journal {
    store: Store,
    /// The wall clock, which only labels entries.
    pub(crate) unix: u64,
    activities: u64,
    events: u64,
    changed: BTreeMap<ActivityId, Entry>,
    unwritten: Vec<Happened>,
}

impl Journal {
    pub(crate) fn load(store: &Store) -> Result<Self, StoreError> {
        let (activities, events) = store.get(&COUNTS, &())?.unwrap_or_default();
        let (changed, unwritten) = Default::default();
        Ok(Self { store: store.clone(), unix: 0, activities, events, changed, unwritten })
    }

    pub(crate) fn begin(&mut self, kind: ActivityKind, amount: Amount) -> (ActivityId, &mut Entry) {
        self.activities += 1;
        let id = ActivityId(self.activities);
        let entry = Entry {
            created_at: self.unix,
            kind,
            status: ActivityStatus::InProgress,
            reason: None,
            amount,
            fee: Amount::ZERO,
            txids: Vec::new(),
            label: None,
            invoice: None,
            wait_ms: None,
            settled: false,
        };
        (id, self.changed.entry(id).or_insert(entry))
    }

    pub(crate) fn get(&self, id: ActivityId) -> Result<Option<Entry>, StoreError> {
        match self.changed.get(&id) {
            Some(entry) => Ok(Some(entry.clone())),
            None => self.store.get(&ENTRIES, &id.0.to_be_bytes()),
        }
    }

    /// Changes an entry, and logs an event if its status has changed or it has settled.
    pub(crate) fn update(
        &mut self,
        id: ActivityId,
        change: impl FnOnce(&mut Entry),
    ) -> Result<(), StoreError> {
        let Some(mut entry) = self.get(id)? else { return Ok(()) };
        let before = entry.clone();
        change(&mut entry);
        // A verdict that is only repeated is not worth a write.
        if before == (Entry { wait_ms: before.wait_ms, ..entry.clone() }) {
            return Ok(());
        }
        let is_new = (before.status, before.settled) != (entry.status, entry.settled);
        let outcome = match entry.status {
            _ if entry.settled => "settled",
            ActivityStatus::Accepted => "accepted",
            ActivityStatus::Pending => "pending",
            ActivityStatus::Rejected => "rejected",
            ActivityStatus::Done => "done",
            ActivityStatus::Failed => "failed",
            ActivityStatus::Lost => "lost",
            _ => "resumed",
        };
        let subject = if entry.kind == ActivityKind::Receive { "payment" } else { "activity" };
        let because = entry.reason.as_ref().map(|(_, message)| format!(": {message}"));
        let because = because.filter(|_| !entry.settled).unwrap_or_default();
        let message =
            format!("{subject} {} of {} sat is {outcome}{because}", id.0, entry.amount.to_sat());
        self.changed.insert(id, entry);
        if is_new {
            self.tell_about(id, &format!("{subject}.{outcome}"), message)?;
        }
        Ok(())
    }

    /// Ends an activity that is still in progress.
    pub(crate) fn end(
        &mut self,
        id: ActivityId,
        status: ActivityStatus,
        why: Option<Why>,
    ) -> Result<(), StoreError> {
        self.update(id, |entry| {
            if entry.status == ActivityStatus::InProgress {
                entry.status = status;
                entry.explain(why);
            }
        })
    }

    pub(crate) fn tell(&mut self, kind: &str, message: impl Display) {
        self.log(kind, message.to_string(), None);
    }

    pub(crate) fn tell_about(
        &mut self,
        id: ActivityId,
        kind: &str,
        message: impl Display,
    ) -> Result<(), StoreError> {
        let activity = self.get(id)?.map(|entry| (id, entry));
        self.log(kind, message.to_string(), activity);
        Ok(())
    }

    fn log(&mut self, kind: &str, message: String, activity: Option<(ActivityId, Entry)>) {
        tracing::info!(event = kind, "{message}");
        self.unwritten.push(Happened { at: self.unix, kind: kind.to_owned(), message, activity });
    }

    pub(crate) fn flush(&mut self, batch: &mut Batch) -> Result<(), StoreError> {
        if self.changed.is_empty() && self.unwritten.is_empty() {
            return Ok(());
        }
        for (id, entry) in std::mem::take(&mut self.changed) {
            batch.put(&ENTRIES, &id.0.to_be_bytes(), &entry)?;
        }
        for happened in std::mem::take(&mut self.unwritten) {
            self.events += 1;
            batch.put(&EVENTS, &self.events.to_be_bytes(), &happened)?;
        }
        batch.put(&COUNTS, &(), &(self.activities, self.events))
    }

    pub(crate) fn last_event(&self) -> u64 {
        self.events
    }

    pub(crate) fn history(&self, after: u64, limit: usize) -> Result<Vec<Activity>, StoreError> {
        let entries = self.store.starting_at(&ENTRIES, &after.saturating_add(1).to_be_bytes())?;
        let view = |(id, entry): (_, Entry)| entry.view(ActivityId(u64::from_be_bytes(id)));
        entries.take(limit).map(|entry| entry.map(view)).collect()
    }

    pub(crate) fn events(&self, after: u64, limit: usize) -> Result<Vec<Event>, StoreError> {
        let events = self.store.starting_at(&EVENTS, &after.saturating_add(1).to_be_bytes())?;
        let view = |(id, Happened { at, kind, message, activity })| Event {
            id: u64::from_be_bytes(id),
            at,
            kind,
            message,
            activity: activity.map(|(id, entry)| entry.view(id)),
        };
        events.take(limit).map(|event| event.map(view)).collect()
    }
}
