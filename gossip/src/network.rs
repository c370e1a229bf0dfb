//! Starting the network, and the handle to it.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use futures::StreamExt;
use futures::channel::mpsc;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, TransportError};
use tokio::time::{Instant, sleep, timeout_at};
use zeroize::Zeroizing;

use crate::driver::Driver;
use crate::peer::dialable;
use crate::{Command, Event, Peer, peer_key, peer_name};

/// How long a port may stay taken by a node that is shutting down.
const PORT_PATIENCE: Duration = Duration::from_secs(1);
/// How long a wildcard address may take to yield its first interface.
const FIRST_INTERFACE: Duration = Duration::from_secs(10);
/// How long to wait for its other interfaces.
const MORE_INTERFACES: Duration = Duration::from_millis(100);

/// How to run the network.
#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    /// The secret behind this node's [`peer_key`].
    pub seed: Zeroizing<[u8; 32]>,
    /// Multiaddresses to listen at; port 0 takes a free port. With none, the node only dials out.
    pub listen: Vec<String>,
    /// The operator, or `None` on the operator itself, which serves anyone.
    pub operator: Option<Peer>,
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("name", &peer_name(peer_key(&self.seed)))
            .field("listen", &self.listen)
            .field("operator", &self.operator)
            .finish_non_exhaustive()
    }
}

/// Why the network did not start.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address to listen at is not an IP address and a TCP port.
    #[error("cannot listen at {0:?}; write it like /ip4/0.0.0.0/tcp/9000")]
    Address(String),
    /// The system refused an address.
    #[error("cannot listen at {address}: {cause}; free it or choose another address")]
    Listen {
        /// The address.
        address: String,
        /// The system's reason.
        cause: io::ErrorKind,
    },
    /// The operator has no address that can be dialled.
    #[error("the operator's address must look like /ip4/192.0.2.1/tcp/9000/p2p/NAME")]
    Operator,
}

/// A handle to the running network, which ends when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Network {
    commands: mpsc::UnboundedSender<Command>,
    addresses: Arc<[String]>,
}

impl Network {
    /// Queues a command. It never blocks, and any thread may call it.
    pub fn send(&self, command: Command) {
        if self.commands.unbounded_send(command).is_err() {
            tracing::debug!("dropping a command, as the network has stopped");
        }
    }

    /// Where this node listens, with real ports and without `/p2p`. A wildcard address appears as
    /// the interfaces that it covered at the start.
    pub fn addresses(&self) -> &[String] {
        &self.addresses
    }
}

/// Starts the network on the current tokio runtime, and returns once it listens.
///
/// `sink` takes each event in order and must not block. It returns `false` if the engine's queue
/// is too long: inbound broadcasts and requests are then shed for a short while, and
/// [`Event::Overflow`] follows if a broadcast was among them. No other event is ever dropped.
pub async fn start(
    config: Config,
    sink: impl FnMut(Event) -> bool + Send + 'static,
) -> Result<Network, StartError> {
    if config.operator.as_ref().is_some_and(|operator| dialable(operator).is_empty()) {
        return Err(StartError::Operator);
    }
    let mut driver = Driver::new(&config, Box::new(sink));
    let addresses = listen(&mut driver, &config.listen).await?.into();
    let (commands, receiver) = mpsc::unbounded();
    tokio::spawn(driver.run(receiver));
    Ok(Network { commands, addresses })
}

async fn listen(driver: &mut Driver, wanted: &[String]) -> Result<Vec<String>, StartError> {
    let refused = |address: &String, cause| StartError::Listen { address: address.clone(), cause };
    // All are probed first: the probe of an IPv6 wildcard would meet this node's own IPv4 listener.
    let mut probed = Vec::new();
    for text in wanted {
        let socket = socket_address(text).ok_or_else(|| StartError::Address(text.clone()))?;
        let port = free_port(socket).await.map_err(|error| refused(text, error.kind()))?;
        probed.push((text, socket.ip(), port));
    }
    let mut silent = HashMap::new();
    let mut linger = Duration::ZERO;
    for (text, ip, port) in probed {
        let address = Multiaddr::from(ip).with(Protocol::Tcp(port));
        let listener = driver.swarm.listen_on(address).map_err(|error| match error {
            TransportError::Other(error) => refused(text, error.kind()),
            TransportError::MultiaddrNotSupported(_) => StartError::Address(text.clone()),
        })?;
        silent.insert(listener, text);
        if ip.is_unspecified() {
            linger = MORE_INTERFACES;
        }
    }

    let mut addresses = Vec::new();
    let mut deadline = Instant::now() + FIRST_INTERFACE;
    while (!silent.is_empty() || !linger.is_zero())
        && let Ok(event) = timeout_at(deadline, driver.swarm.select_next_some()).await
    {
        if let SwarmEvent::NewListenAddr { listener_id, address } = event {
            addresses.push(address.to_string());
            if silent.remove(&listener_id).is_some() && silent.is_empty() {
                deadline = Instant::now() + linger;
            }
        } else {
            driver.handle_swarm_event(event);
        }
    }
    match silent.into_values().next() {
        Some(text) => Err(refused(text, io::ErrorKind::AddrNotAvailable)),
        None => Ok(addresses),
    }
}

fn socket_address(text: &str) -> Option<SocketAddr> {
    let address: Multiaddr = text.parse().ok()?;
    match address.iter().collect::<Vec<_>>()[..] {
        [Protocol::Ip4(ip), Protocol::Tcp(port)] => Some((IpAddr::V4(ip), port).into()),
        [Protocol::Ip6(ip), Protocol::Tcp(port)] => Some((IpAddr::V6(ip), port).into()),
        _ => None,
    }
}

/// libp2p listens with `SO_REUSEPORT`, under which two nodes would silently share a port and each
/// get half of the other's connections. A plain socket shows whether the port is free.
async fn free_port(socket: SocketAddr) -> io::Result<u16> {
    let deadline = Instant::now() + PORT_PATIENCE;
    loop {
        match TcpListener::bind(socket) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                sleep(PORT_PATIENCE / 50).await;
            }
            bound => return Ok(bound?.local_addr()?.port()),
        }
    }
}
