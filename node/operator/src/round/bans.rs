//! Who has spoiled attempts lately. A restart forgives everyone.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use arktower_protocol::messages::{Refusal, RefusalKind};
use bitcoin::XOnlyPublicKey;

use crate::Policy;

struct Offender {
    strikes: u8,
    last: Instant,
    offence: String,
}

pub(crate) struct Bans {
    limit: u8,
    length: Duration,
    offenders: BTreeMap<XOnlyPublicKey, Offender>,
}

impl Bans {
    pub(crate) fn new(policy: &Policy) -> Self {
        let length = Duration::from_secs(policy.ban_seconds.into());
        Self { limit: policy.ban_strikes, length, offenders: BTreeMap::new() }
    }

    pub(super) fn strike(&mut self, now: Instant, owner: XOnlyPublicKey, offence: String) {
        tracing::warn!(%owner, %offence, "a user is left out of a round");
        self.offenders.retain(|_, offender| now < offender.last + self.length);
        let earlier = self.offenders.get(&owner).map_or(0, |offender| offender.strikes);
        let strikes = earlier.saturating_add(1);
        self.offenders.insert(owner, Offender { strikes, last: now, offence });
    }

    /// How long `owner` remains banned, if it is.
    pub(crate) fn remaining(&self, now: Instant, owner: XOnlyPublicKey) -> Option<Duration> {
        let offender = self.offenders.get(&owner).filter(|it| it.strikes >= self.limit)?;
        (offender.last + self.length).checked_duration_since(now)
    }

    pub(super) fn check(&self, now: Instant, owner: XOnlyPublicKey) -> Result<(), Refusal> {
        let Some(left) = self.remaining(now, owner) else { return Ok(()) };
        let reason = format!("this key spoiled rounds, and is banned for {} s", left.as_secs());
        Err(Refusal::new(RefusalKind::NotNow, reason))
    }

    pub(crate) fn offences(&self) -> impl Iterator<Item = (XOnlyPublicKey, &str)> {
        self.offenders.iter().map(|(owner, offender)| (*owner, offender.offence.as_str()))
    }
}
