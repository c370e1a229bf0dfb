//! A cheat's place in the network. It says what it is told to, and answers only by its reflex.

use std::collections::BTreeSet;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arktower_daemon::Endpoint;
use arktower_gossip::{Command, Config, Event, Network, Peer, RequestError, Tag};
use arktower_protocol::crypto::Salt;
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::member::Broadcast;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Request, Response};
use tokio::runtime::Runtime;

use crate::wait::PATIENCE;
use crate::{Net, Node};

/// What a [`Voice`] does by itself when it hears something.
pub type Reflex = Box<dyn FnMut(&Event) -> Option<Command> + Send>;

/// A reflex that does nothing.
pub fn silence() -> Reflex {
    Box::new(|_| None)
}

/// Connections under some identity. What is still queued when it drops is lost.
pub struct Voice {
    pub(crate) network: Network,
    /// Its own identity.
    pub(crate) key: PeerKey,
    operator: Option<PeerKey>,
    events: Receiver<Event>,
    _runtime: Runtime,
}

impl Node {
    /// Its identity, and the address that it announces.
    pub fn peer(&self) -> Result<Peer> {
        Ok(Endpoint::read(self.folder())?.peer.parse()?)
    }
}

impl Voice {
    pub(crate) fn start(config: Config, mut reflex: Reflex) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let key = arktower_gossip::peer_key(&config.seed);
        let operator = config.operator.as_ref().map(|operator| operator.key);
        let ((sender, events), started) = (channel(), Arc::new(OnceLock::<Network>::new()));
        let own = started.clone();
        let sink = move |event| {
            if let Some((command, network)) = reflex(&event).zip(own.get()) {
                network.send(command);
            }
            sender.send(event).is_ok()
        };
        let network = runtime.block_on(arktower_gossip::start(config, sink))?;
        started.get_or_init(|| network.clone());
        Ok(Self { network, key, operator, events, _runtime: runtime })
    }

    /// A voice under an identity that nobody knows.
    pub fn stranger(net: &Net) -> Result<Self> {
        let operator = Some(net.operator.peer()?);
        Self::start(Config { seed: Salt::random().0.into(), listen: vec![], operator }, silence())
    }

    /// Takes `members` for the whole member list, and starts to dial them.
    pub fn dial(&self, members: Vec<Peer>) {
        self.network.send(Command::SetMembers(members));
    }

    /// Like [`Voice::dial`], but waits until broadcasts flow to each.
    pub fn join(&self, members: Vec<Peer>) -> Result<()> {
        let mut awaited = BTreeSet::from_iter(members.iter().map(|member| member.key));
        self.dial(members);
        let end = Instant::now() + PATIENCE;
        while !awaited.is_empty() {
            if let Event::Connected(peer) = self.hear_by(end).context("a member is deaf")? {
                awaited.remove(&peer);
            }
        }
        Ok(())
    }

    /// Pings never cease, so a wait for one kind of event needs one deadline for all that it hears.
    fn hear_by(&self, end: Instant) -> Option<Event> {
        self.hear(end.checked_duration_since(Instant::now())?)
    }

    /// The next event that no other call has consumed, if one comes in time.
    pub fn hear(&self, patience: Duration) -> Option<Event> {
        self.events.recv_timeout(patience).ok()
    }

    /// Broadcasts these payments, one straight after the other.
    pub fn announce<'a>(
        &self,
        payments: impl IntoIterator<Item = &'a VerifiedHistory>,
    ) -> Result<()> {
        let payments = payments.into_iter().map(VerifiedHistory::to_wire);
        self.publish(payments.map(|history| Broadcast::Payment { history, wants_receipts: false }))
    }

    /// Broadcasts anything, and fails if any of it went to nobody.
    pub fn publish(&self, messages: impl IntoIterator<Item = Broadcast>) -> Result<()> {
        let send = |message| self.network.send(Command::Publish { tag: Tag(0), message });
        let (mut unanswered, mut outcome) = (messages.into_iter().map(send).count(), Ok(()));
        let end = Instant::now() + PATIENCE;
        while unanswered > 0 {
            let event = self.hear_by(end).context("a broadcast has not gone out")?;
            if let Event::Published { result, .. } = event {
                (unanswered, outcome) = (unanswered - 1, outcome.and(result));
            }
        }
        Ok(outcome?)
    }

    /// Sends a request that gets no answer, such as a receipt.
    pub fn tell(&self, to: PeerKey, request: Request) {
        self.network.send(Command::Request { tag: Tag(0), to, request });
    }

    /// Sends requests without waiting between them, and returns their answers in the same order.
    pub fn ask_all(
        &self,
        to: PeerKey,
        requests: impl IntoIterator<Item = Request>,
    ) -> Result<Vec<Result<Response, RequestError>>> {
        // A reflex's requests have the tag 0.
        let send =
            |(tag, request)| self.network.send(Command::Request { tag: Tag(tag), to, request });
        let (count, mut answers) = ((1..).zip(requests).map(send).count(), Vec::new());
        let end = Instant::now() + PATIENCE;
        while answers.len() < count {
            let event = self.hear_by(end).context("a request has had no answer")?;
            if let Event::Response { tag: Tag(tag @ 1..), result } = event {
                answers.push((tag, result));
            }
        }
        answers.sort_by_key(|(tag, _)| *tag);
        Ok(answers.into_iter().map(|(_, answer)| answer).collect())
    }

    /// Asks the operator several things at once.
    pub fn race(
        &self,
        requests: impl IntoIterator<Item = OperatorRequest>,
    ) -> Result<Vec<Response>> {
        let operator = self.operator.context("this voice knows no operator")?;
        let answers = self.ask_all(operator, requests.into_iter().map(Request::Operator))?;
        Ok(answers.into_iter().collect::<Result<_, _>>()?)
    }

    /// Asks the operator.
    pub fn ask(&self, request: OperatorRequest) -> Result<Response> {
        self.race([request])?.pop().context("a request has an answer")
    }
}
