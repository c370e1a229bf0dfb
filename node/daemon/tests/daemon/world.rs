//! Nodes in this process, and what they talk to.

use std::net::TcpListener;
use std::path::Path;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use arktower_api::member::ActivityStatus;
use arktower_api::order::{Order, Payout};
use arktower_daemon::{Client, Config, Error, Mainnet, Node, Overrides, Role, init};
use arktower_devnet::{Regtest, own_loopback};
use arktower_dispute::evidence::Evidence;
use arktower_forge::{Forge, key};
use arktower_gossip::{self as gossip, Command, Event, Peer};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::wire::Signed;
use bitcoin::{Address, Amount, Network, TxOut};
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) fn until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) fn repository_file(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)).unwrap()
}

pub(crate) fn evidence(name: &str) -> Vec<u8> {
    repository_file(&format!("tests/fixtures/evidence/{name}.json")).into_bytes()
}

/// An operator that only tells its terms. They name the bonded key of the evidence fixtures.
fn serve_terms(runtime: &Runtime) -> Peer {
    let mut terms = *Forge::default().terms();
    terms.keys.bonded = Evidence::parse(&evidence("guilty-plain")).unwrap().bonded_key;
    let response = Response::Terms(Box::new(Signed::new(terms.id(), &key("manifest"), terms)));
    let (seed, (sender, events)) = ([7; 32], channel());
    let listen = vec!["/ip4/127.0.0.1/tcp/0".to_owned()];
    let config = gossip::Config { seed: seed.into(), listen, operator: None };
    let network = runtime.block_on(gossip::start(config, move |e| sender.send(e).is_ok())).unwrap();
    let peer = Peer { key: gossip::peer_key(&seed), addresses: network.addresses().to_vec() };
    std::thread::spawn(move || {
        for event in events {
            if let Event::Request { ticket, request, .. } = event
                && request == Request::Operator(OperatorRequest::Terms)
            {
                network.send(Command::Respond { ticket, response: response.clone() });
            }
        }
    });
    peer
}

/// A data folder, with what its node needs around it.
pub(crate) struct World {
    pub(crate) folder: TempDir,
    chain: Option<Regtest>,
    _runtime: Runtime,
}

impl World {
    /// Its Bitcoin Core hangs up on every call.
    pub(crate) fn blind(role: Role) -> Self {
        let core = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("chain.url=http://{}", core.local_addr().unwrap());
        std::thread::spawn(move || core.incoming().for_each(drop));
        Self::new(role, Overrides::new().with_all([&url, "chain.user=u", "chain.password=p"]), None)
    }

    pub(crate) fn on_chain(role: Role) -> Self {
        let chain = Regtest::start().unwrap();
        let settings = Overrides::new().with(format!("chain.url={}", chain.url()));
        let settings = settings.with(format!("chain.cookie={}", chain.cookie().display()));
        Self::new(role, settings, Some(chain))
    }

    fn new(role: Role, mut settings: Overrides, chain: Option<Regtest>) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let (runtime, folder) = (runtime.unwrap(), TempDir::new().unwrap());
        settings = settings.with(format!("gossip.listen=/ip4/{}/tcp/0", own_loopback()));
        if role == Role::Member {
            settings = settings.with(format!("ark.operator={}", serve_terms(&runtime)));
        }
        init(folder.path(), role, Network::Regtest, None, &settings).unwrap();
        Self { folder, chain, _runtime: runtime }
    }

    pub(crate) fn try_start(&self, settings: &[&str]) -> Result<Node, Error> {
        let overrides = Overrides::new().with_all(settings.iter().copied());
        Node::start(Config::load(self.folder.path(), &overrides)?, Mainnet::Refuse)
    }

    /// Returns once the node has the operator's terms.
    pub(crate) fn start(&self, settings: &[&str]) -> (Node, Client) {
        let node = self.try_start(settings).unwrap();
        let client = Client::from_folder(self.folder.path()).unwrap();
        until("the terms", || client.terms().ok());
        (node, client)
    }

    pub(crate) fn fund(&self, client: &Client) {
        let address: Address<_> =
            until("an address", || client.onchain_address().ok()).parse().unwrap();
        let script = address.assume_checked().script_pubkey();
        let coins = vec![TxOut { value: Amount::ONE_BTC, script_pubkey: script }; 16];
        self.chain.as_ref().unwrap().fund_many(&coins).unwrap();
        self.mine(client);
    }

    /// Mines k blocks, and waits until the node has read them.
    fn mine(&self, client: &Client) {
        let k = client.terms().unwrap().timing.confirmations;
        let line = format!(
            "arktower_chain_height {}\n",
            self.chain.as_ref().unwrap().mine(k).unwrap().get()
        );
        until("the blocks", || client.metrics().unwrap().contains(&line).then_some(()));
    }

    /// Carries out a withdrawal, which ends in one `activity.done`.
    pub(crate) fn withdraw(&self, client: &Client) {
        let order = Order::Withdraw(payout(client, 10_000));
        let activity = until("the order", || client.execute(&order, None).ok());
        let chain = self.chain.as_ref().unwrap();
        until("the broadcast", || {
            chain.mempool().unwrap().contains(&activity.txids[0]).then_some(())
        });
        self.mine(client);
        until("its end", || {
            (client.activity(activity.id).unwrap().status == ActivityStatus::Done).then_some(())
        });
    }

    pub(crate) fn token(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("token")).unwrap()
    }
}

pub(crate) fn payout(client: &Client, sats: u64) -> Payout {
    Payout {
        address: until("an address", || client.onchain_address().ok()),
        amount_sat: Some(Amount::from_sat(sats)),
    }
}

/// One request, as `curl` would make it. Returns the status and the JSON, if it is JSON.
pub(crate) fn http(node: &Node, line: &str, headers: &[(&str, &str)], body: &[u8]) -> (u16, Value) {
    let (method, path) = line.split_once(' ').unwrap();
    let request =
        ureq::http::Request::builder().method(method).uri(format!("{}{path}", node.endpoint().api));
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let agent =
        ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().new_agent();
    let mut response = match method {
        "GET" => agent.run(request.body(()).unwrap()).unwrap(),
        _ => agent.run(request.body(body).unwrap()).unwrap(),
    };
    (response.status().as_u16(), response.body_mut().read_json().unwrap_or_default())
}

#[track_caller]
pub(crate) fn assert_refused((status, body): (u16, Value), expected: u16, cause: &str) {
    let error: arktower_api::Error = serde_json::from_value(body).unwrap();
    assert!(status == expected && error.message.contains(cause), "{status}: {error}");
}
