//! The other members: who is connected, and with whom the ledger has caught up.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use arktower_protocol::manifest::{Manifest, PeerKey};

/// One connected peer.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Link {
    /// Whether this node has read the peer's log to its end, and heard all broadcasts since.
    pub(crate) caught_up: bool,
    /// Whether the catch-up request in flight was sent after the last gap.
    asked: bool,
    pub(crate) round_trip: Option<Duration>,
}

#[derive(Default)]
/// The links, and until when each member that has sent junk is shunned.
pub(crate) struct Peers(BTreeMap<PeerKey, Link>, BTreeMap<PeerKey, Instant>);

impl Peers {
    pub(crate) fn get(&self, peer: PeerKey) -> Option<&Link> {
        self.0.get(&peer)
    }

    pub(crate) fn handle_connected(&mut self, peer: PeerKey) {
        self.0.insert(peer, Link::default());
    }

    pub(crate) fn handle_disconnected(&mut self, peer: PeerKey) {
        self.0.remove(&peer);
    }

    pub(crate) fn handle_latency(&mut self, peer: PeerKey, round_trip: Duration) {
        self.0.entry(peer).and_modify(|link| link.round_trip = Some(round_trip));
    }

    /// A broadcast may have been missed.
    pub(crate) fn handle_gap(&mut self) {
        self.0.values_mut().for_each(|link| (link.caught_up, link.asked) = (false, false));
    }

    pub(crate) fn shun(&mut self, peer: PeerKey, until: Instant) {
        self.1.insert(peer, until);
    }

    /// Whether to skip a payment that `author` has broadcast. If so, its log must be read again.
    pub(crate) fn skips(&mut self, author: PeerKey, now: Instant) -> bool {
        let is_shunned = self.1.get(&author).is_some_and(|until| now < *until);
        if is_shunned {
            self.0.entry(author).and_modify(|link| (link.caught_up, link.asked) = (false, false));
        }
        is_shunned
    }

    pub(crate) fn behind(&self) -> Vec<PeerKey> {
        self.0.iter().filter(|(_, link)| !link.caught_up).map(|(peer, _)| *peer).collect()
    }

    pub(crate) fn handle_asked(&mut self, peer: PeerKey) {
        self.0.entry(peer).and_modify(|link| link.asked = true);
    }

    /// The peer's log has ended. An answer to a question from before a gap does not close it.
    pub(crate) fn handle_log_end(&mut self, peer: PeerKey) {
        self.0.entry(peer).and_modify(|link| link.caught_up = link.asked);
    }

    /// With how many of the manifest's members the ledger is level, this node included.
    pub(crate) fn caught_up_with(&self, manifest: &Manifest) -> usize {
        let links = manifest.members.iter().filter_map(|member| self.get(member.peer));
        1 + links.filter(|link| link.caught_up).count()
    }
}
