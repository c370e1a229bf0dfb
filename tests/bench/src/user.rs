//! A user with no node: it speaks to the operator over a socket, and stores nothing.

use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use arktower_gossip::{Command, Config, Event, Network, Peer, Tag};
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::operator::{OperatorRequest, RoundMessage, RoundReply, RoundStep};
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::round::{Joining, Participant, RequestId, Signing};
use arktower_protocol::terms::Terms;
use arktower_protocol::transfer::{PaymentRequest, TransferDraft};
use arktower_protocol::units::Height;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_protocol::wire::Signed;
use bitcoin::key::Keypair;
use tokio::runtime::Runtime;

/// As often as a member asks.
const POLL: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(120);

/// A connection to the operator, with one request on it at a time.
pub(crate) struct Link {
    operator: PeerKey,
    network: Network,
    events: Mutex<Receiver<Event>>,
}

impl Link {
    pub(crate) fn connect(runtime: &Runtime, operator: &Peer) -> Result<Arc<Self>> {
        let (sender, events) = channel();
        let seed = Salt::random().0.into();
        let config = Config { seed, listen: Vec::new(), operator: Some(operator.clone()) };
        let start = arktower_gossip::start(config, move |event| sender.send(event).is_ok());
        let network = runtime.block_on(start)?;
        let link = Self { operator: operator.key, network, events: Mutex::new(events) };
        link.ask(OperatorRequest::Terms)?;
        Ok(Arc::new(link))
    }

    fn ask(&self, request: OperatorRequest) -> Result<Response> {
        let events = self.events.lock().map_err(|_| anyhow!("a thread panicked"))?;
        let request = Request::Operator(request);
        self.network.send(Command::Request { tag: Tag(0), to: self.operator, request });
        loop {
            if let Event::Response { result, .. } = events.recv_timeout(PATIENCE)? {
                return match result? {
                    Response::Refused(refusal) => Err(refusal.into()),
                    response => Ok(response),
                };
            }
        }
    }
}

pub(crate) struct User {
    pub(crate) key: Keypair,
    pub(crate) terms: Terms,
    pub(crate) link: Arc<Link>,
}

impl User {
    pub(crate) fn register(&self, seat: Participant) -> Result<Seated<'_, Participant>> {
        let ark = self.terms.id();
        let register = Signed::new(ark, &self.key, seat.request().clone());
        let request = RequestId::of(ark, &register);
        self.link.ask(OperatorRequest::Register(register))?;
        Ok(Seated { user: self, request, state: seat })
    }

    /// Pays `coin` into `outputs`, and hands the operator the signed payment.
    pub(crate) fn pay(&self, coin: Vtxo, outputs: Vec<VtxoSpec>) -> Result<Vec<Vtxo>> {
        let draft = TransferDraft::new(&self.terms, public(&self.key), &[coin], &outputs)?;
        let request = PaymentRequest::new(vec![coin.outpoint], outputs);
        let request = OperatorRequest::Pay(Signed::new(self.terms.id(), &self.key, request));
        let Response::Signatures(signatures) = self.link.ask(request)? else {
            bail!("the operator answered with no signatures");
        };
        let transfer = draft.complete(&self.terms, &self.key, &signatures)?;
        self.link.ask(OperatorRequest::Complete(transfer))?;
        Ok(draft.outputs().to_vec())
    }

    fn say(&self, request: RequestId, reply: RoundReply) -> Result<Response> {
        let message = Signed::new(self.terms.id(), &self.key, RoundMessage { request, reply });
        self.link.ask(OperatorRequest::Round(message))
    }

    fn next_step(&self, request: RequestId) -> Result<RoundStep> {
        let end = Instant::now() + PATIENCE;
        loop {
            match self.say(request, RoundReply::Poll)? {
                Response::Round(RoundStep::Wait) => std::thread::sleep(POLL),
                Response::Round(RoundStep::Dropped(refusal)) => return Err(refusal.into()),
                Response::Round(step) => return Ok(step),
                _ => bail!("the operator answered with no step of a round"),
            }
            ensure!(Instant::now() < end, "the round stands still");
        }
    }
}

/// A user in a round. Each method waits for the operator's next step, and answers it.
pub(crate) struct Seated<'a, T> {
    user: &'a User,
    request: RequestId,
    state: T,
}

impl<'a> Seated<'a, Participant> {
    pub(crate) fn join(self, tip: Height) -> Result<Seated<'a, Joining>> {
        let Self { user, request, state } = self;
        let RoundStep::Propose(proposal) = user.next_step(request)? else {
            bail!("no proposal came");
        };
        let (state, nonces) = Joining::new(&user.terms, &user.key, &state, tip, *proposal)?;
        user.say(request, RoundReply::Nonces(state.salt(), nonces))?;
        Ok(Seated { user, request, state })
    }
}

impl<'a> Seated<'a, Joining> {
    pub(crate) fn sign(self) -> Result<Seated<'a, Signing>> {
        let Self { user, request, state } = self;
        let RoundStep::Sign(salt, nonces) = user.next_step(request)? else {
            bail!("the attempt ended before its nonces were in");
        };
        let (state, partials) = state.sign(&nonces)?;
        user.say(request, RoundReply::Partials(salt, partials))?;
        Ok(Seated { user, request, state })
    }
}

impl<'a> Seated<'a, Signing> {
    pub(crate) fn authorise(self) -> Result<Seated<'a, Vtxo>> {
        let Self { user, request, state } = self;
        let RoundStep::Authorise(salt, tree) = user.next_step(request)? else {
            bail!("the attempt ended before its tree was signed");
        };
        let secured = state.verify(&tree)?;
        user.say(request, RoundReply::Authorise(salt, secured.authorise(&user.key)?))?;
        let made = secured.histories().iter().flat_map(|history| history.tip().outputs()).next();
        Ok(Seated { user, request, state: *made.context("the round made no VTXO")? })
    }
}

impl Seated<'_, Vtxo> {
    pub(crate) fn finish(self) -> Result<Vtxo> {
        let step = self.user.next_step(self.request)?;
        ensure!(matches!(step, RoundStep::Committed(_)), "the attempt ended with no commitment");
        Ok(self.state)
    }
}
