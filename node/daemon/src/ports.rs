//! The node's addresses on the gossip network.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::ops::Range;
use std::path::Path;

use arktower_gossip::StartError;
use arktower_protocol::manifest::MAX_ADDRESSES;
use serde::{Deserialize, Serialize};

use crate::{Error, files};

/// Below the ports that systems lend to any socket, from 32,768 up. One of those could be gone
/// when the node comes back, even to its own API.
const KEPT: Range<u16> = 20_000..32_000;
const TRIES: usize = 100;

/// What each address with port 0 became. Manifests and members' settings name those ports.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Chosen {
    addresses: BTreeMap<String, String>,
}

/// Replaces each port 0 with the port that it became the first time.
pub(crate) fn resolve(folder: &Path, listen: &[String]) -> Result<Vec<String>, Error> {
    let path = folder.join(files::PORTS);
    let known: Chosen = files::load(&path, "delete it, and name the old port in gossip.listen")?;
    let mut chosen = known.clone();
    for address in listen.iter().filter(|address| !known.addresses.contains_key(*address)) {
        if let Some(socket) = socket(address).filter(|socket| socket.port() == 0) {
            let refused = |cause| StartError::Listen { address: address.clone(), cause };
            let port = free_port(socket.ip()).map_err(|error| refused(error.kind()))?;
            let host = address.trim_end_matches('0');
            chosen.addresses.insert(address.clone(), format!("{host}{port}"));
        }
    }
    if chosen != known {
        files::save(&path, &chosen)?;
    }
    Ok(listen
        .iter()
        .map(|address| chosen.addresses.get(address).unwrap_or(address).clone())
        .collect())
}

fn free_port(ip: IpAddr) -> io::Result<u16> {
    for _ in 0..TRIES {
        let port = rand::random_range(KEPT);
        match TcpListener::bind((ip, port)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            probe => return probe.map(|_| port),
        }
    }
    Err(ErrorKind::AddrInUse.into())
}

/// The listening addresses that are of use to others. Loopback is, only if there is nothing else.
pub(crate) fn announced(listening: &[String]) -> Vec<String> {
    let ip = |address: &str| socket(address).map(|socket| socket.ip());
    let usable =
        listening.iter().filter(|address| ip(address).is_some_and(|ip| !ip.is_unspecified()));
    let (local, outer): (Vec<_>, Vec<_>) =
        usable.cloned().partition(|address| ip(address).is_some_and(|ip| ip.is_loopback()));
    let mut addresses = if outer.is_empty() { local } else { outer };
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

/// Reads `/ip4/…/tcp/…` or `/ip6/…/tcp/…`.
pub(crate) fn socket(address: &str) -> Option<SocketAddr> {
    let (host, port) = address.split_once("/tcp/")?;
    match host.strip_prefix("/ip4/") {
        Some(ip) => format!("{ip}:{port}").parse().ok().map(SocketAddr::V4),
        None => format!("[{}]:{port}", host.strip_prefix("/ip6/")?).parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_kept_where_the_system_lends_none() {
        let (folder, listen) = (tempfile::tempdir().unwrap(), ["/ip4/127.0.0.1/tcp/0".into()]);
        let first = resolve(folder.path(), &listen).unwrap();
        assert!((1024..32_768).contains(&socket(&first[0]).unwrap().port()), "{first:?}");
        assert_eq!(resolve(folder.path(), &listen).unwrap(), first);
    }

    #[test]
    fn only_addresses_that_others_can_use_are_announced() {
        let [any, local, outer] =
            ["0.0.0.0", "127.0.0.1", "192.0.2.1"].map(|ip| format!("/ip4/{ip}/tcp/9"));
        assert_eq!(announced(&[any.clone(), local.clone(), outer.clone()]), [outer]);
        assert_eq!(announced(&[any, "/ip6/::/tcp/9".into(), local.clone()]), [local]);
    }
}
