//! Who asks to be a member, and who may.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use arktower_store::{Batch, Mirror, Store, StoreError};
use bitcoin::XOnlyPublicKey;

/// Applicants to remember, besides those admitted by hand. Anyone can make keys.
const MAX_APPLICANTS: usize = 1_024;
/// An applicant polls every few seconds, so after this long it is gone.
const SILENCE: Duration = Duration::from_secs(30);

pub(crate) struct Applicants {
    admit_all: bool,
    /// The administrator's decisions.
    verdicts: Mirror<XOnlyPublicKey, bool>,
    heard: BTreeMap<XOnlyPublicKey, Instant>,
}

impl Applicants {
    pub(crate) fn load(store: &Store, admit_all: bool) -> Result<Self, StoreError> {
        Ok(Self { admit_all, verdicts: Mirror::load(store, "admission")?, heard: BTreeMap::new() })
    }

    pub(crate) fn flush(&mut self, batch: &mut Batch) -> Result<(), StoreError> {
        self.verdicts.flush(batch)
    }

    pub(super) fn hear(&mut self, now: Instant, key: XOnlyPublicKey) {
        let is_known = self.heard.contains_key(&key) || self.verdicts.get(&key) == Some(&true);
        if !is_known {
            self.heard.retain(|_, heard| now < *heard + SILENCE);
        }
        if is_known || self.heard.len() < MAX_APPLICANTS {
            self.heard.insert(key, now);
        }
    }

    pub(crate) fn decide(&mut self, key: XOnlyPublicKey, admitted: bool) {
        self.verdicts.insert(key, admitted);
    }

    pub(crate) fn is_admitted(&self, key: XOnlyPublicKey) -> bool {
        self.verdicts.get(&key).copied().unwrap_or(self.admit_all)
    }

    /// Those who are asking now.
    pub(crate) fn applying(&self, now: Instant) -> impl Iterator<Item = XOnlyPublicKey> {
        self.heard.iter().filter(move |(_, heard)| now < **heard + SILENCE).map(|(key, _)| *key)
    }

    /// Those about whom the administrator has decided.
    pub(crate) fn decided(&self) -> impl Iterator<Item = XOnlyPublicKey> {
        self.verdicts.keys().copied()
    }
}
