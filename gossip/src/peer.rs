//! Who a node is and where it listens.

use std::fmt;
use std::str::FromStr;

use arktower_protocol::manifest::PeerKey;
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

/// What precedes an Ed25519 key in its peer id: an identity multihash of 36 bytes, then the
/// protobuf header of the key. Every 32 bytes thus have a name, on the curve or not.
const ID_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

/// A node and the way to it. As text: `/ip4/192.0.2.1/tcp/9000/p2p/12D3Koo…`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Its identity.
    pub key: PeerKey,
    /// Multiaddresses without `/p2p`; none if it only dials out.
    pub addresses: Vec<String>,
}

/// Why text names no peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PeerError {
    /// It is not a multiaddress of a host and a TCP port.
    #[error("the address must look like /ip4/192.0.2.1/tcp/9000/p2p/NAME, or use /ip6 or /dns")]
    Address,
    /// The name is missing.
    #[error("the address must end with /p2p/ and the node's name, which starts with 12D3Koo")]
    NoName,
    /// The name is of another kind of key.
    #[error("the name after /p2p/ is not an Ed25519 key; it must start with 12D3Koo")]
    KeyType,
}

impl FromStr for Peer {
    type Err = PeerError;

    fn from_str(text: &str) -> Result<Self, PeerError> {
        let mut address: Multiaddr = text.trim().parse().map_err(|_| PeerError::Address)?;
        let Some(Protocol::P2p(id)) = address.pop() else { return Err(PeerError::NoName) };
        let key = key_of(&id).ok_or(PeerError::KeyType)?;
        if address.is_empty() {
            Ok(Self { key, addresses: Vec::new() })
        } else if is_dialable(&address) {
            Ok(Self { key, addresses: vec![address.to_string()] })
        } else {
            Err(PeerError::Address)
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.addresses.first().map_or("", String::as_str);
        write!(f, "{address}/p2p/{}", peer_name(self.key))
    }
}

/// The Ed25519 public key of a seed.
pub fn peer_key(seed: &[u8; 32]) -> PeerKey {
    #[expect(clippy::expect_used, reason = "the key pair was just made as Ed25519")]
    key_of(&keypair(seed).public().to_peer_id()).expect("an Ed25519 key")
}

/// A key as it stands after `/p2p/`.
pub fn peer_name(key: PeerKey) -> String {
    id_of(key).to_base58()
}

#[expect(clippy::expect_used, reason = "only a wrong length is refused")]
pub(crate) fn keypair(seed: &[u8; 32]) -> Keypair {
    // The call wipes the copy that it is given.
    Keypair::ed25519_from_bytes(*seed).expect("a seed of 32 bytes")
}

#[expect(clippy::expect_used, reason = "only the fixed prefix and the length are checked")]
pub(crate) fn id_of(key: PeerKey) -> PeerId {
    PeerId::from_bytes(&[&ID_PREFIX[..], &key.0].concat()).expect("an identity multihash")
}

pub(crate) fn key_of(id: &PeerId) -> Option<PeerKey> {
    id.to_bytes().strip_prefix(&ID_PREFIX)?.try_into().ok().map(PeerKey)
}

/// The peer's addresses that can be dialled. Others are skipped: members write their own entries.
pub(crate) fn dialable(peer: &Peer) -> Vec<Multiaddr> {
    let parse = |text: &String| {
        let address = text.parse().ok().filter(is_dialable);
        if address.is_none() {
            tracing::warn!(peer = peer_name(peer.key), address = ?text, "skipping a bad address");
        }
        address
    };
    peer.addresses.iter().filter_map(parse).collect()
}

fn is_dialable(address: &Multiaddr) -> bool {
    use Protocol::{Dns, Dns4, Dns6, Ip4, Ip6, Tcp};
    let parts: Vec<_> = address.iter().collect();
    matches!(parts[..], [Ip4(_) | Ip6(_) | Dns(_) | Dns4(_) | Dns6(_), Tcp(_)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_libp2p_peer_id() {
        let id = keypair(&[7; 32]).public().to_peer_id();
        assert_eq!(peer_name(peer_key(&[7; 32])), id.to_string());
        assert!(peer_name(PeerKey([0xff; 32])).starts_with("12D3Koo"));
    }

    #[test]
    fn a_peer_survives_being_written_down() {
        let key = peer_key(&[7; 32]);
        for address in ["/ip4/192.0.2.1/tcp/9000", "/ip6/::1/tcp/1", "/dns/ark.example/tcp/2", ""] {
            let text = format!("{address}/p2p/{}", peer_name(key));
            let peer: Peer = text.parse().unwrap();
            assert_eq!((peer.key, peer.addresses.concat()), (key, address.to_owned()));
            assert_eq!(peer.to_string(), text);
        }
    }

    #[test]
    fn bad_text_gets_its_reason() {
        let name = peer_name(peer_key(&[7; 32]));
        let hashed = PeerId::from_bytes(&[&[0x12, 0x20][..], &[1; 32]].concat()).unwrap();
        for (text, reason) in [
            ("192.0.2.1:9000".to_owned(), PeerError::Address),
            (format!("/ip4/192.0.2.1/udp/9000/p2p/{name}"), PeerError::Address),
            ("/ip4/192.0.2.1/tcp/9000".to_owned(), PeerError::NoName),
            (format!("/ip4/192.0.2.1/tcp/9000/p2p/{hashed}"), PeerError::KeyType),
        ] {
            assert_eq!(text.parse::<Peer>(), Err(reason), "{text}");
        }
    }
}
