//! Who may connect, and how often.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv6Addr};

use libp2p::multiaddr::Protocol;
use libp2p::swarm::ConnectionId;
use libp2p::{Multiaddr, PeerId};
use tokio::time::Instant;

use crate::limits::{BAN, MAX_HANDSHAKES, MAX_OUTSIDERS, MAX_PER_HOST, MAX_PER_PEER};
use crate::peer::key_of;

/// What a peer is to this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Another member, as a member sees it. Only these take part in broadcasts.
    Fellow,
    /// The operator as a user sees it, or a member as the operator sees it.
    Partner,
    /// Anyone else. Only an operator lets these in.
    Outsider,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denied {
    #[error("the peer is neither a member nor the operator")]
    Outsider,
    #[error("the peer is shut out for a while")]
    Banned,
    #[error("there are too many connections")]
    Full,
}

pub(crate) struct Admission {
    /// `None` on the operator itself.
    operator: Option<PeerId>,
    members: HashSet<PeerId>,
    banned_until: HashMap<PeerId, Instant>,
    handshakes: HashMap<ConnectionId, Option<IpAddr>>,
    connections: HashMap<ConnectionId, Connection>,
}

struct Connection {
    peer: PeerId,
    role: Role,
    host: Option<IpAddr>,
}

impl Admission {
    pub(crate) fn new(operator: Option<PeerId>) -> Self {
        Self {
            operator,
            members: HashSet::new(),
            banned_until: HashMap::new(),
            handshakes: HashMap::new(),
            connections: HashMap::new(),
        }
    }

    pub(crate) fn set_members(&mut self, members: HashSet<PeerId>) {
        self.banned_until.retain(|peer, _| members.contains(peer));
        self.members = members;
    }

    pub(crate) fn is_member(&self, peer: &PeerId) -> bool {
        self.members.contains(peer)
    }

    pub(crate) fn role(&self, peer: &PeerId) -> Role {
        match self.operator {
            Some(operator) if operator == *peer => Role::Partner,
            _ if !self.is_member(peer) => Role::Outsider,
            Some(_) => Role::Fellow,
            None => Role::Partner,
        }
    }

    pub(crate) fn ban(&mut self, peer: PeerId, now: Instant) {
        self.banned_until.insert(peer, now + BAN);
    }

    pub(crate) fn is_banned(&self, peer: &PeerId, now: Instant) -> bool {
        self.banned_until.get(peer).is_some_and(|until| now < *until)
    }

    /// Admits an inbound connection whose peer is not yet known.
    pub(crate) fn begin(&mut self, id: ConnectionId, remote: &Multiaddr) -> Result<(), Denied> {
        let host = host(remote);
        has_room(self.handshakes.values().copied(), host, MAX_HANDSHAKES)?;
        self.handshakes.insert(id, host);
        Ok(())
    }

    /// Admits a connection whose peer has proved its key.
    pub(crate) fn establish(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        now: Instant,
    ) -> Result<Role, Denied> {
        self.handshakes.remove(&id);
        let (role, host) = (self.role(&peer), host(remote));
        if self.is_banned(&peer, now) {
            return Err(Denied::Banned);
        }
        if role == Role::Outsider {
            if self.operator.is_some() || key_of(&peer).is_none() {
                return Err(Denied::Outsider);
            }
            let outsiders = self.connections.values().filter(|other| other.role == role);
            has_room(outsiders.map(|other| other.host), host, MAX_OUTSIDERS)?;
        }
        if self.connections.values().filter(|other| other.peer == peer).count() >= MAX_PER_PEER {
            return Err(Denied::Full);
        }
        self.connections.insert(id, Connection { peer, role, host });
        Ok(role)
    }

    /// The role under which a connection was admitted.
    pub(crate) fn admitted_as(&self, id: ConnectionId) -> Option<Role> {
        self.connections.get(&id).map(|connection| connection.role)
    }

    pub(crate) fn end(&mut self, id: ConnectionId) {
        self.handshakes.remove(&id);
        self.connections.remove(&id);
    }
}

fn has_room(
    taken: impl Iterator<Item = Option<IpAddr>> + Clone,
    host: Option<IpAddr>,
    limit: usize,
) -> Result<(), Denied> {
    let from_host = taken.clone().filter(|other| host.is_some() && *other == host).count();
    if taken.count() < limit && from_host < MAX_PER_HOST { Ok(()) } else { Err(Denied::Full) }
}

/// The block of addresses that one machine can hold at no cost. Loopback has none: a local proxy
/// or test network puts many users there.
fn host(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) if !ip.is_loopback() => Some(ip.into()),
        Protocol::Ip6(ip) if !ip.is_loopback() => {
            Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use arktower_protocol::manifest::PeerKey;

    use super::*;
    use crate::peer::id_of;

    fn peer(number: usize) -> PeerId {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&(number as u64).to_be_bytes());
        id_of(PeerKey(key))
    }

    fn connect(admission: &mut Admission, id: usize, who: usize, ip: &str) -> Result<Role, Denied> {
        let id = ConnectionId::new_unchecked(id);
        admission.establish(id, peer(who), &ip.parse().unwrap(), Instant::now())
    }

    #[test]
    fn a_member_admits_only_members_and_the_operator() {
        let admission = &mut Admission::new(Some(peer(0)));
        admission.set_members([peer(1)].into());
        assert_eq!(connect(admission, 0, 0, "/ip4/192.0.2.1"), Ok(Role::Partner));
        assert_eq!(connect(admission, 1, 2, "/ip4/192.0.2.1"), Err(Denied::Outsider));
        for id in 1..=MAX_PER_PEER {
            assert_eq!(connect(admission, id, 1, "/ip4/192.0.2.1"), Ok(Role::Fellow));
        }
        assert_eq!(connect(admission, 9, 1, "/ip4/192.0.2.1"), Err(Denied::Full));

        let now = Instant::now();
        admission.ban(peer(1), now);
        assert!(admission.is_banned(&peer(1), now + BAN / 2));
        assert!(!admission.is_banned(&peer(1), now + BAN));
    }

    #[test]
    fn outsiders_cannot_take_a_members_place_at_the_operator() {
        let admission = &mut Admission::new(None);
        admission.set_members([peer(9000)].into());
        for id in 0..MAX_OUTSIDERS {
            assert_eq!(connect(admission, id, id, "/ip4/127.0.0.1"), Ok(Role::Outsider));
        }
        assert_eq!(connect(admission, 8000, 8000, "/ip4/192.0.2.1"), Err(Denied::Full));
        assert_eq!(connect(admission, 9000, 9000, "/ip4/192.0.2.1"), Ok(Role::Partner));
        admission.end(ConnectionId::new_unchecked(0));
        assert_eq!(connect(admission, 8000, 8000, "/ip4/192.0.2.1"), Ok(Role::Outsider));
    }

    #[test]
    fn one_host_cannot_take_every_handshake() {
        let mut admission = Admission::new(None);
        let mut begin =
            |id, ip: String| admission.begin(ConnectionId::new_unchecked(id), &ip.parse().unwrap());
        for id in 0..MAX_PER_HOST {
            assert_eq!(begin(id, format!("/ip6/2001:db8::{id}")), Ok(()));
        }
        assert_eq!(begin(100, "/ip6/2001:db8::ffff".into()), Err(Denied::Full));
        assert_eq!(begin(101, "/ip6/2001:db8:0:1::1".into()), Ok(()));
    }
}
