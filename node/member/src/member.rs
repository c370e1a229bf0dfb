//! The engine as its shell sees it.

use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use arktower_api::member::{
    Activity, Balance, Contract, Dispute, Event, Invoice, NewInvoice, Peer, Status, Vtxo,
};
use arktower_api::order::{Order, Quote};
use arktower_api::{Error, ErrorKind, Transaction};
use arktower_gossip::{self as gossip, Command};
use arktower_protocol::bonded::{BondedSignature, DoubleSign};
use arktower_protocol::keychain::Keychain;
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::terms::Terms;
use bitcoin::{Address, Network};

use crate::fault::{Fatal, Fault, invalid};
use crate::journal::ActivityId;
use crate::node::Node;
use crate::policy::Policy;
use crate::waiting::Waiting;

/// The time. Only `instant` decides what is accepted; the wall clock labels history and invoices.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// The monotonic clock.
    pub instant: Instant,
    /// Seconds since 1970.
    pub unix: u64,
}

impl Now {
    /// Reads the system's clocks.
    pub fn system() -> Self {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        Self { instant: Instant::now(), unix }
    }
}

/// What a member is made from.
pub struct Setup {
    /// The data folder, in which it keeps `member`, `ledger` and `chain`.
    pub dir: PathBuf,
    /// The chain that the operator's terms must name.
    pub network: Network,
    /// Its keys.
    pub keychain: Keychain,
    /// The operator's identity on the network.
    pub operator: PeerKey,
    /// Its own identity, and the addresses that it gives the other members.
    pub peer: gossip::Peer,
    /// Its choices.
    pub policy: Policy,
    /// Its way to Bitcoin Core.
    pub chain: arktower_chain::Config,
}

enum Stage {
    Waiting(Box<Waiting>),
    Running(Box<Node>),
    /// Memory may be ahead of the disk, so nothing more leaves. The error is there until reported.
    Stopped(Option<Fatal>),
}

/// An Ark client, ledger, watchtower and prover. It opens no socket to a peer and reads no clock.
///
/// One thread feeds it from one ordered queue, calls [`Member::handle_tick`] every 50 ms or so,
/// and then drains [`Member::poll_command`]. Others' payments that it is fed between two such drains
/// share one synced write.
pub struct Member(Stage);

impl Member {
    /// Opens or creates the member's databases.
    pub fn open(setup: Setup) -> Result<Self, Fatal> {
        Ok(Self(Stage::Waiting(Box::new(Waiting::open(setup)?))))
    }

    /// Takes an event from the network.
    pub fn handle_network(&mut self, now: Now, event: gossip::Event) -> Result<(), Fatal> {
        if let Stage::Waiting(waiting) = &mut self.0
            && waiting.terms.is_none()
        {
            waiting.handle_network(now.instant, event)?;
            return self.work(now, |_| Ok(()));
        }
        self.work(now, |node| node.handle_network(event))
    }

    /// Follows the chain and runs the timers.
    pub fn handle_tick(&mut self, now: Now) -> Result<(), Fatal> {
        if let Stage::Waiting(waiting) = &mut self.0 {
            waiting.handle_tick(now.instant);
        }
        self.work(now, |node| {
            node.outbox.handle_tick(now.instant);
            node.keep_watch()
        })
    }

    /// The next command for the network. All that it depends on is on disk.
    pub fn poll_command(&mut self) -> Option<Command> {
        if self.node().is_some_and(|node| !node.outbox.is_empty()) {
            // A fault is left in the stage, from which nothing more leaves.
            _ = self.with_node(|node| Ok(node.ledger.sync()?));
        }
        match &mut self.0 {
            Stage::Waiting(waiting) => waiting.outbox.pop(),
            Stage::Running(node) => node.outbox.pop(),
            Stage::Stopped(_) => None,
        }
    }

    fn work(
        &mut self,
        now: Now,
        work: impl FnOnce(&mut Node) -> Result<(), Fault>,
    ) -> Result<(), Fatal> {
        // Passing faults are logged, and a fatal one is in the stage.
        _ = self.turn(now, |node| {
            let done = work(node);
            node.tolerate(done)
        });
        match &mut self.0 {
            Stage::Stopped(fatal) => fatal.take().map_or(Ok(()), Err),
            _ => Ok(()),
        }
    }

    fn turn<T>(
        &mut self,
        now: Now,
        work: impl FnOnce(&mut Node) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let is_starting = self.start(now.instant);
        self.with_node(|node| {
            (node.now, node.journal.unix) = (now.instant, now.unix);
            if is_starting {
                let resumed = node.resume();
                node.tolerate(resumed)?;
            }
            match work(node) {
                Err(Fault::Fatal(fatal)) => Err(Fault::Fatal(fatal)),
                done => node.end_turn().and(done),
            }
        })
    }

    /// Leaves the waiting stage if the terms are known, and tells whether it did.
    fn start(&mut self, now: Instant) -> bool {
        let Stage::Waiting(waiting) = &self.0 else { return false };
        let Some(terms) = waiting.terms else { return false };
        if let Stage::Waiting(waiting) = std::mem::replace(&mut self.0, Stage::Stopped(None)) {
            self.0 = match Node::open(*waiting, terms, now) {
                Ok(node) => Stage::Running(Box::new(node)),
                Err(fatal) => Stage::Stopped(Some(fatal)),
            };
        }
        true
    }

    fn with_node<T>(
        &mut self,
        work: impl FnOnce(&mut Node) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let Stage::Running(node) = &mut self.0 else { return Err(self.unavailable()) };
        work(node).map_err(|fault| match fault {
            Fault::Passing(error) => error,
            Fault::Fatal(fatal) => {
                let error = Error::new(ErrorKind::Internal, &fatal);
                self.0 = Stage::Stopped(Some(fatal));
                error
            }
        })
    }

    fn node(&self) -> Option<&Node> {
        match &self.0 {
            Stage::Running(node) => Some(node),
            _ => None,
        }
    }

    fn read<T>(&self, read: impl FnOnce(&Node) -> Result<T, Fault>) -> Result<T, Error> {
        read(self.node().ok_or_else(|| self.unavailable())?).map_err(|fault| match fault {
            Fault::Passing(error) => error,
            Fault::Fatal(fatal) => Error::new(ErrorKind::Internal, fatal),
        })
    }

    fn unavailable(&self) -> Error {
        match &self.0 {
            Stage::Waiting(waiting) => Error::new(ErrorKind::Unavailable, waiting.problem()),
            _ => Error::new(ErrorKind::Internal, "the node is stopping after a fault; see its log"),
        }
    }

    /// What `order` would move and cost.
    pub fn quote(&mut self, now: Now, order: &Order) -> Result<Quote, Error> {
        self.turn(now, |node| node.quote(order))
    }

    /// Stores `order`, which then runs by itself. The same key and order give the same activity.
    pub fn execute(
        &mut self,
        now: Now,
        order: Order,
        idempotency_key: Option<String>,
    ) -> Result<Activity, Error> {
        self.turn(now, |node| node.execute(&order, idempotency_key))
    }

    /// Makes an invoice.
    pub fn create_invoice(&mut self, now: Now, request: NewInvoice) -> Result<Invoice, Error> {
        self.turn(now, |node| node.create_invoice(request))
    }

    /// A fresh address of the on-chain wallet.
    pub fn onchain_address(&mut self) -> Result<Address, Error> {
        self.with_node(|node| node.onchain_address())
    }

    /// Acts on a double-sign that was found elsewhere.
    pub fn submit_evidence(&mut self, now: Now, pair: [BondedSignature; 2]) -> Result<(), Error> {
        self.turn(now, |node| {
            let evidence = DoubleSign::verify(node.terms.keys.bonded, pair).map_err(invalid)?;
            node.spread_evidence(evidence)
        })
    }

    /// Accepts payments again after a deep reorg.
    pub fn clear_alarm(&mut self) -> Result<(), Error> {
        self.with_node(|node| Ok(node.chain.clear_alarm()?))
    }

    /// The state at a glance.
    pub fn status(&mut self, now: Now) -> Result<Status, Error> {
        match &self.0 {
            Stage::Waiting(waiting) if waiting.terms.is_none() => Ok(waiting.status()),
            _ => self.turn(now, |node| Ok(node.status())),
        }
    }

    /// The money, by how safe it is.
    pub fn balance(&mut self) -> Result<Balance, Error> {
        self.read(|node| Ok(node.balance()))
    }

    /// The VTXOs.
    pub fn vtxos(&self) -> Vec<Vtxo> {
        self.node().map(Node::vtxos).unwrap_or_default()
    }

    /// The contracts in which it has a path.
    pub fn contracts(&self) -> Vec<Contract> {
        self.node().map(Node::contracts).unwrap_or_default()
    }

    /// At most `limit` activities with ids above `after`, oldest first.
    pub fn history(&self, after: u64, limit: usize) -> Result<Vec<Activity>, Error> {
        self.read(|node| Ok(node.journal.history(after, limit)?))
    }

    /// One activity.
    pub fn activity(&self, id: u64) -> Result<Activity, Error> {
        self.read(|node| node.activity(ActivityId(id)))
    }

    /// One invoice, with its payments.
    pub fn invoice(&self, now: Now, id: &str) -> Result<Invoice, Error> {
        self.read(|node| node.invoice(id, now.unix))
    }

    /// At most `limit` events with ids above `after`, oldest first.
    pub fn events(&self, after: u64, limit: usize) -> Result<Vec<Event>, Error> {
        match &self.0 {
            Stage::Waiting(_) => Ok(Vec::new()),
            _ => self.read(|node| Ok(node.journal.events(after, limit)?)),
        }
    }

    /// The id of the latest event.
    pub fn last_event(&self) -> u64 {
        self.node().map_or(0, |node| node.journal.last_event())
    }

    /// The other members.
    pub fn peers(&self) -> Vec<Peer> {
        self.node().map(Node::peers).unwrap_or_default()
    }

    /// This member's accusations.
    pub fn disputes(&self) -> Vec<Dispute> {
        self.node().map(Node::disputes).unwrap_or_default()
    }

    /// Every transaction that it has broadcast or is about to.
    pub fn transactions(&self) -> Result<Vec<Transaction>, Error> {
        self.read(Node::transactions)
    }

    /// The operator's terms, once they are known.
    pub fn terms(&self) -> Option<&Terms> {
        self.node().map(|node| &node.terms)
    }
}
