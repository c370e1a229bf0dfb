//! The wait between announcing a payment and judging it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use arktower_protocol::manifest::Manifest;
use bitcoin::XOnlyPublicKey;

/// One payment's wait of 2Δ, and its receipts. It is never stored: after a restart a new one opens.
#[derive(Clone, Debug)]
pub struct Window {
    announced: Option<Instant>,
    heard_until: Option<Instant>,
    receipts: BTreeSet<XOnlyPublicKey>,
}

impl Window {
    /// The window of a payment that `recipient` has recorded, which is its own receipt.
    pub fn new(recipient: XOnlyPublicKey) -> Self {
        Self { announced: None, heard_until: None, receipts: BTreeSet::from([recipient]) }
    }

    /// The broadcast succeeded, so the wait starts afresh. Receipts are for good, and stay.
    pub fn handle_announced(&mut self, now: Instant) {
        (self.announced, self.heard_until) = (Some(now), None);
    }

    /// Every message that arrived before `now` has been processed.
    pub fn handle_drained(&mut self, now: Instant) {
        self.heard_until = Some(now);
    }

    /// A verified receipt has come from `member`.
    pub fn handle_receipt(&mut self, member: XOnlyPublicKey) {
        self.receipts.insert(member);
    }

    /// How long the node has listened since the broadcast; `None` if there was none.
    pub fn listened(&self) -> Option<Duration> {
        let announced = self.announced?;
        Some(
            self.heard_until.map_or(Duration::ZERO, |end| end.saturating_duration_since(announced)),
        )
    }

    /// How many of the manifest's members have signed a receipt.
    pub fn receipts(&self, manifest: &Manifest) -> usize {
        manifest.members.iter().filter(|member| self.receipts.contains(&member.key)).count()
    }
}
