//! Staying connected to the operator and to every member.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use arktower_protocol::manifest::PeerKey;
use libp2p::swarm::DialError;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::{Multiaddr, PeerId, ping};
use tokio::time::Instant;

use super::Driver;
use crate::admission::Role;
use crate::limits::{MAX_BACKOFF, MIN_BACKOFF, RIGHT_OF_WAY};
use crate::peer::{dialable, id_of};
use crate::{Event, Peer};

pub(super) struct Links {
    operator: Option<PeerId>,
    peers: HashMap<PeerId, Link>,
}

struct Link {
    key: PeerKey,
    addresses: Vec<Multiaddr>,
    /// Whether the engine was last told [`Event::Connected`].
    up: bool,
    backoff: Duration,
    next_dial: Instant,
}

impl Links {
    pub(super) fn new(operator: Option<&Peer>, now: Instant) -> Self {
        let link = operator.map(|peer| (id_of(peer.key), Link::new(peer, now)));
        Self { operator: link.as_ref().map(|(id, _)| *id), peers: link.into_iter().collect() }
    }

    /// The other members whose links are `up`, or those whose links are not.
    pub(super) fn members(&self, up: bool) -> impl Iterator<Item = (PeerId, PeerKey)> {
        let members = self.peers.iter().filter(|(id, _)| Some(**id) != self.operator);
        members.filter(move |(_, link)| link.up == up).map(|(id, link)| (*id, link.key))
    }
}

impl Link {
    fn new(peer: &Peer, now: Instant) -> Self {
        let addresses = dialable(peer);
        Self { key: peer.key, addresses, up: false, backoff: MIN_BACKOFF, next_dial: now }
    }

    fn back_off(&mut self, now: Instant) {
        // Jitter keeps two peers from redialling in step.
        self.next_dial = now + self.backoff.mul_f64(rand::random_range(0.5..1.0));
        self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
    }
}

impl Driver {
    /// A member refuses connections from those whom it does not know yet, so no subscription can
    /// come too early: whichever of two members learns of the other last completes the link.
    pub(super) fn set_members(&mut self, members: &[Peer], now: Instant) {
        let ids: HashSet<_> = members.iter().map(|member| id_of(member.key)).collect();
        let (own, operator) = (*self.swarm.local_peer_id(), self.links.operator);
        let gone: Vec<_> = (self.links.peers.keys().copied())
            .filter(|id| !ids.contains(id) && Some(*id) != operator)
            .collect();
        for id in gone {
            // An operator goes on serving a former member as a plain user.
            if operator.is_some() {
                self.hang_up(id);
            }
            self.link_down(id);
            self.links.peers.remove(&id);
            self.fail_queued_requests(id);
        }
        self.recall_strangers(&ids);
        self.admission().set_members(ids);

        // Two instances may list one member, each with addresses of its own.
        let mut listed: HashMap<PeerId, Link> = HashMap::new();
        for member in members {
            let link = Link::new(member, now);
            match listed.get_mut(&id_of(member.key)) {
                Some(first) => {
                    first.addresses.retain(|address| !link.addresses.contains(address));
                    first.addresses.extend(link.addresses);
                }
                None => drop(listed.insert(id_of(member.key), link)),
            }
        }
        for (id, link) in listed.into_iter().filter(|(id, _)| *id != own && Some(*id) != operator) {
            let known = self.links.peers.get(&id);
            if known.is_none_or(|known| known.addresses != link.addresses) {
                let up = known.is_some_and(|known| known.up);
                let next_dial = now + self.give_way(id);
                self.links.peers.insert(id, Link { up, next_dial, ..link });
            }
            if self.swarm.is_connected(&id) {
                self.handle_connected(id);
            }
        }
        self.redial(now);
    }

    fn give_way(&mut self, peer: PeerId) -> Duration {
        let is_second =
            self.admission().role(&peer) == Role::Fellow && *self.swarm.local_peer_id() > peer;
        if is_second { RIGHT_OF_WAY } else { Duration::ZERO }
    }

    pub(super) fn redial(&mut self, now: Instant) {
        let due: Vec<_> = (self.links.peers.iter())
            .filter(|(id, link)| link.next_dial <= now && !self.swarm.is_connected(id))
            .map(|(id, _)| *id)
            .collect();
        for id in due {
            self.dial(id, now);
        }
    }

    /// Returns whether a connection may come of it.
    pub(super) fn dial(&mut self, peer: PeerId, now: Instant) -> bool {
        let banned = self.admission().is_banned(&peer, now);
        let link = self.links.peers.get(&peer).filter(|link| !link.addresses.is_empty() && !banned);
        let Some(link) = link else { return false };
        // From the listening port, two peers that dial at once would share one TCP connection, and
        // both would start the handshake.
        let options = DialOpts::peer_id(peer).addresses(link.addresses.clone()).allocate_new_port();
        match self.swarm.dial(options.build()) {
            Ok(()) | Err(DialError::DialPeerConditionFalse(_)) => true,
            Err(error) => {
                self.handle_dial_failure(peer, &error, now);
                false
            }
        }
    }

    pub(super) fn handle_dial_failure(&mut self, peer: PeerId, error: &DialError, now: Instant) {
        if let Some(link) = self.links.peers.get_mut(&peer) {
            if link.backoff == MIN_BACKOFF {
                tracing::info!(%peer, %error, "cannot reach a peer; will keep trying");
            }
            link.back_off(now);
        }
        if !self.swarm.is_connected(&peer) {
            self.fail_queued_requests(peer);
        }
    }

    pub(super) fn handle_connected(&mut self, peer: PeerId) {
        // A fellow member's link is up only once it has subscribed.
        if self.admission().role(&peer) == Role::Partner {
            self.link_up(peer);
        }
        self.send_queued_requests(peer);
    }

    pub(super) fn handle_closed(&mut self, peer: PeerId, remaining: u32, now: Instant) {
        if remaining == 0 {
            self.link_down(peer);
            self.fail_queued_requests(peer);
            let from = now + self.give_way(peer);
            if let Some(link) = self.links.peers.get_mut(&peer) {
                link.back_off(from);
            }
        } else if self.admission().role(&peer) == Role::Fellow {
            // Gossipsub spreads messages over all of a peer's connections and subscribes only on
            // the first, so either may have been lost. Start afresh, in a way that both sides see.
            self.link_down(peer);
            self.hang_up(peer);
        }
    }

    pub(super) fn handle_ping(&mut self, event: &ping::Event) {
        match &event.result {
            Ok(round_trip) => {
                if let Some(link) = self.links.peers.get_mut(&event.peer).filter(|link| link.up) {
                    // Only now is it clear that the peer kept the connection.
                    link.backoff = MIN_BACKOFF;
                    self.outlet.emit(Event::Latency(link.key, *round_trip));
                }
            }
            Err(error) => {
                tracing::debug!(peer = %event.peer, %error, "a peer does not answer pings");
                self.swarm.close_connection(event.connection);
            }
        }
    }

    pub(super) fn link_up(&mut self, peer: PeerId) {
        if let Some(link) = self.links.peers.get_mut(&peer).filter(|link| !link.up) {
            link.up = true;
            self.outlet.emit(Event::Connected(link.key));
        }
    }

    pub(super) fn link_down(&mut self, peer: PeerId) {
        if let Some(link) = self.links.peers.get_mut(&peer).filter(|link| link.up) {
            link.up = false;
            self.outlet.emit(Event::Disconnected(link.key));
        }
    }

    pub(super) fn hang_up(&mut self, peer: PeerId) {
        // The only error is that there was no connection.
        let _ = self.swarm.disconnect_peer_id(peer);
    }

    pub(super) fn ban(&mut self, peer: PeerId, reason: &str, now: Instant) {
        if !self.admission().is_banned(&peer, now) {
            tracing::warn!(%peer, reason, "shutting a member out for a while");
            self.admission().ban(peer, now);
            self.link_down(peer);
            self.hang_up(peer);
        }
    }
}
