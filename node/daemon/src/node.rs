//! A running node: its engine, its network, its API and its webhook.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use arktower_gossip::{self as gossip, Command, Event, Peer, StartError};
use arktower_member::Member;
use arktower_operator::Operator;
use arktower_protocol::keychain::Keychain;
use bitcoin::Network;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinHandle;
use zeroize::Zeroizing;

use crate::config::network_name;
use crate::engine::{self, Engine, Handle, Thread};
use crate::http::{self, Guard, Info, Limits};
use crate::webhook::Webhook;
use crate::{Client, Config, ConfigError, Endpoint, Error, Role, files, folder, ports};

/// How long answers that are on their way may take at shutdown.
const GRACE: Duration = Duration::from_secs(2);

/// Whether the user has agreed to run unaudited software on mainnet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mainnet {
    /// A mainnet node does not start.
    Refuse,
    /// The user has agreed.
    AcceptUnaudited,
}

/// Runs a node until SIGTERM, SIGINT or a fault. Do not call it inside a tokio runtime.
pub fn run(config: Config, mainnet: Mainnet) -> Result<(), Error> {
    Node::start_with_signals(config, mainnet)?.wait()
}

/// A node that runs in this process, until it is stopped or dropped.
pub struct Node {
    engine: Thread,
    server: JoinHandle<()>,
    runtime: Option<Runtime>,
    signals: Option<[Signal; 2]>,
    endpoint: Endpoint,
    token: Zeroizing<String>,
    endpoint_file: PathBuf,
    /// The locks on the endpoint file and the folder. Last, so that they outlive all else.
    _locks: [File; 2],
}

impl Node {
    /// Returns once the API listens. Do not call it inside a tokio runtime.
    pub fn start(config: Config, mainnet: Mainnet) -> Result<Self, Error> {
        Self::start_on(runtime()?, &config, mainnet)
    }

    /// Like [`Node::start`], but takes over SIGTERM and SIGINT first, so that one that comes before
    /// [`Node::wait`] is a clean shutdown too.
    pub fn start_with_signals(config: Config, mainnet: Mainnet) -> Result<Self, Error> {
        let runtime = runtime()?;
        let signals = signals(&runtime)?;
        let mut node = Self::start_on(runtime, &config, mainnet)?;
        node.signals = Some(signals);
        Ok(node)
    }

    fn start_on(runtime: Runtime, config: &Config, mainnet: Mainnet) -> Result<Self, Error> {
        let (folder, network, role) = (config.folder(), config.network(), config.role());
        if network == Network::Bitcoin {
            if mainnet == Mainnet::Refuse {
                return Err(Error::Mainnet);
            }
            tracing::warn!("running unaudited software on mainnet; it may lose your money");
        }
        let lock = folder::lock(folder)?;
        let endpoint_file = folder.join(files::ENDPOINT);
        // One is left behind by a crash.
        _ = fs::remove_file(&endpoint_file);
        let keychain = Keychain::from_mnemonic(&folder::read_mnemonic(folder)?, network)?;
        let token = folder::token(folder, files::TOKEN)?;
        let limited_token = folder::token(folder, files::LIMITED_TOKEN)?;
        let address = config.api_listen();
        let refused = |cause| Error::Listen { address, cause };
        let listener = runtime.block_on(TcpListener::bind(address)).map_err(refused)?;
        let api = url(listener.local_addr().map_err(refused)?);

        let (dir, chain) = (folder.to_owned(), config.chain()?);
        let no_policy = ConfigError::Role;
        let info = |peer: &Peer| Info {
            role,
            network: network_name(network),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            peer: peer.to_string(),
        };
        let (engine, routes, peer) = match role {
            Role::Member => {
                let (handle, queue) = engine::queue();
                let (policy, operator) = (config.policy().ok_or(no_policy)?, config.operator()?);
                let (webhook, key) = (Webhook::open(config)?, operator.key);
                let (gossip, peer) =
                    runtime.block_on(join(config, &keychain, Some(operator), &handle))?;
                let info = info(&peer);
                let setup = arktower_member::Setup {
                    dir,
                    network,
                    keychain,
                    operator: key,
                    peer,
                    policy,
                    chain,
                };
                let engine =
                    queue.spawn(Member::open(setup)?, move |command| gossip.send(command))?;
                let progress = webhook.as_ref().map(Webhook::progress);
                if let Some(webhook) = webhook {
                    runtime.spawn(webhook.run(handle.clone()));
                }
                (engine, http::member(handle, info.clone(), progress), info.peer)
            }
            Role::Operator => {
                let (handle, queue) = engine::queue();
                let policy = config.policy().ok_or(no_policy)?;
                let (gossip, peer) = runtime.block_on(join(config, &keychain, None, &handle))?;
                let successor = runtime.block_on(dial_successor(config, &keychain, &handle))?;
                let setup = arktower_operator::Setup { dir, network, keychain, policy, chain };
                let send = move |command| match (&command, &successor) {
                    (Command::Request { .. }, Some(successor)) => successor.send(command),
                    _ => gossip.send(command),
                };
                let engine = queue.spawn(Operator::open(setup)?, send)?;
                (engine, http::operator(handle, info(&peer)), peer.to_string())
            }
        };

        let app = routes.into_router(Guard::new(config, token.clone(), limited_token));
        let server = runtime.spawn(http::serve(listener, app, Limits::API, engine.ended()));
        let endpoint = Endpoint { api, peer };
        let _locks = [files::save(&endpoint_file, &endpoint)?, lock];
        tracing::info!(%role, %network, api = endpoint.api, peer = endpoint.peer, "running");
        let runtime = Some(runtime);
        Ok(Self { engine, server, runtime, signals: None, endpoint, token, endpoint_file, _locks })
    }

    /// Where it listens.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// A client of its API.
    pub fn client(&self) -> Client {
        Client::new(&self.endpoint.api, &self.token)
    }

    /// Runs until SIGTERM, SIGINT or a fault.
    pub fn wait(mut self) -> Result<(), Error> {
        if let Some(runtime) = &self.runtime {
            let taken = self.signals.take();
            let [mut terminate, mut interrupt] = taken.map_or_else(|| signals(runtime), Ok)?;
            runtime.block_on(async {
                tokio::select! {
                    _ = terminate.recv() => tracing::info!("stopping on SIGTERM"),
                    _ = interrupt.recv() => tracing::info!("stopping on SIGINT"),
                    () = self.engine.ended() => {}
                }
            });
        }
        self.stop()
    }

    /// Stops it, and returns the fault that had ended its engine, if any.
    pub fn stop(mut self) -> Result<(), Error> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<(), Error> {
        let Some(runtime) = self.runtime.take() else { return Ok(()) };
        _ = fs::remove_file(&self.endpoint_file);
        let outcome = self.engine.stop();
        _ = runtime.block_on(async { tokio::time::timeout(GRACE, &mut self.server).await });
        runtime.shutdown_timeout(GRACE);
        match &outcome {
            Ok(()) => tracing::info!("stopped"),
            Err(error) => tracing::error!(%error, "stopped after a fault"),
        }
        outcome
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        _ = self.shut_down();
    }
}

fn runtime() -> Result<Runtime, Error> {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("shell").enable_all().build().map_err(Error::System)
}

fn signals(runtime: &Runtime) -> Result<[Signal; 2], Error> {
    let _context = runtime.enter();
    let take = |kind| signal(kind).map_err(Error::System);
    Ok([take(SignalKind::terminate())?, take(SignalKind::interrupt())?])
}

/// Starts the gossip network, and returns it with this node as others are to know it.
async fn join<E: Engine>(
    config: &Config,
    keychain: &Keychain,
    operator: Option<Peer>,
    handle: &Handle<E>,
) -> Result<(gossip::Network, Peer), Error> {
    let seed = folder::network_seed(keychain)?;
    let (key, wanted) = (gossip::peer_key(&seed), config.list("gossip.listen"));
    let listen = ports::resolve(config.folder(), &wanted)?;
    let network =
        match gossip::start(gossip::Config { seed, listen, operator }, handle.sink()).await {
            Err(StartError::Listen { address, cause: ErrorKind::AddrInUse })
                if !wanted.contains(&address) =>
            {
                return Err(Error::PortTaken(address));
            }
            started => started?,
        };
    let mut addresses = config.list("gossip.announce");
    if addresses.is_empty() {
        addresses = ports::announced(network.addresses());
    }
    Ok((network, Peer { key, addresses }))
}

/// An operator is its successor's client, on a network of its own that listens nowhere.
async fn dial_successor(
    config: &Config,
    keychain: &Keychain,
    handle: &Handle<Operator>,
) -> Result<Option<gossip::Network>, Error> {
    let operator = config.text("operator.successor").and_then(|text| text.parse().ok());
    if operator.is_none() {
        return Ok(None);
    }
    let (seed, mut sink) = (folder::network_seed(keychain)?, handle.sink());
    // A request from there would share its ticket with some user's.
    let answers = move |event| !matches!(event, Event::Response { .. }) || sink(event);
    Ok(Some(gossip::start(gossip::Config { seed, listen: Vec::new(), operator }, answers).await?))
}

fn url(mut socket: SocketAddr) -> String {
    match socket.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => socket.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => socket.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    format!("http://{socket}")
}
