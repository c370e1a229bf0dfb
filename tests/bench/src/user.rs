//! A user with no node: it speaks to the operator over its own connection, and stores nothing.

use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use arktower_gossip::{Command, Config, Event, Network, Peer, Tag};
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::operator::{OperatorRequest, RoundMessage, RoundReply, RoundStep};
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::round::{Joining, Participant, RequestId};
use arktower_protocol::terms::Terms;
use arktower_protocol::transfer::{PaymentRequest, TransferDraft};
use arktower_protocol::units::Height;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_protocol::wire::Signed;
use bitcoin::key::Keypair;
use bitcoin::{Amount, XOnlyPublicKey};
use tokio::runtime::Runtime;

/// As often as a member asks.
const POLL: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct User {
    pub(crate) key: Keypair,
    terms: Terms,
    operator: PeerKey,
    network: Network,
    events: Receiver<Event>,
}

impl User {
    pub(crate) fn connect(
        runtime: &Runtime,
        key: Keypair,
        terms: Terms,
        operator: &Peer,
    ) -> Result<Self> {
        let (sender, events) = channel();
        let seed = Salt::random().0.into();
        let config = Config { seed, listen: Vec::new(), operator: Some(operator.clone()) };
        let start = arktower_gossip::start(config, move |event| sender.send(event).is_ok());
        let network = runtime.block_on(start)?;
        let user = Self { key, terms, operator: operator.key, network, events };
        user.ask(OperatorRequest::Terms)?;
        Ok(user)
    }

    fn ask(&self, request: OperatorRequest) -> Result<Response> {
        let request = Request::Operator(request);
        self.network.send(Command::Request { tag: Tag(0), to: self.operator, request });
        loop {
            if let Event::Response { result, .. } = self.events.recv_timeout(PATIENCE)? {
                return match result? {
                    Response::Refused(refusal) => Err(refusal.into()),
                    response => Ok(response),
                };
            }
        }
    }

    /// Goes through a round. Returns the new VTXO, and when each step of the operator's came.
    pub(crate) fn round(&self, seat: &Participant, tip: Height) -> Result<(Vtxo, [Instant; 4])> {
        let ark = self.terms.id();
        let register = Signed::new(ark, &self.key, seat.request().clone());
        let request = RequestId::of(ark, &register);
        let say = |reply| {
            OperatorRequest::Round(Signed::new(ark, &self.key, RoundMessage { request, reply }))
        };
        let next = |first| {
            let (end, mut response) = (Instant::now() + PATIENCE, self.ask(first)?);
            while response == Response::Round(RoundStep::Wait) {
                ensure!(Instant::now() < end, "the round stands still");
                std::thread::sleep(POLL);
                response = self.ask(say(RoundReply::Poll))?;
            }
            match response {
                Response::Round(RoundStep::Dropped(refusal)) => Err(refusal.into()),
                Response::Round(step) => Ok((step, Instant::now())),
                _ => bail!("the operator answered with no step of a round"),
            }
        };
        let (RoundStep::Propose(proposal), proposed) = next(OperatorRequest::Register(register))?
        else {
            bail!("no proposal came");
        };
        let (joining, nonces) = Joining::new(&self.terms, &self.key, seat, tip, *proposal)?;
        let salt = joining.salt();
        let (RoundStep::Sign(_, nonces), aggregated) = next(say(RoundReply::Nonces(salt, nonces)))?
        else {
            bail!("the attempt ended before its nonces were in");
        };
        let (signing, partials) = joining.sign(&nonces)?;
        let (RoundStep::Authorise(_, tree), signed) =
            next(say(RoundReply::Partials(salt, partials)))?
        else {
            bail!("the attempt ended before its tree was signed");
        };
        let secured = signing.verify(&tree)?;
        let authorise = RoundReply::Authorise(salt, secured.authorise(&self.key)?);
        let (RoundStep::Committed(_), committed) = next(say(authorise))? else {
            bail!("the attempt ended with no commitment");
        };
        let made = secured.histories().iter().flat_map(|history| history.tip().outputs()).next();
        Ok((*made.context("the round made no VTXO")?, [proposed, aggregated, signed, committed]))
    }

    /// Pays 1,000 sat of `coin`, hands the operator the signed payment, and returns the change.
    pub(crate) fn pay(&self, coin: Vtxo, to: XOnlyPublicKey) -> Result<Vtxo> {
        let (me, paid) = (public(&self.key), Amount::from_sat(1_000));
        let outputs = vec![VtxoSpec::fresh(to, paid), VtxoSpec::fresh(me, coin.spec.amount - paid)];
        let draft = TransferDraft::new(&self.terms, me, &[coin], &outputs)?;
        let request = PaymentRequest::new(vec![coin.outpoint], outputs);
        let request = OperatorRequest::Pay(Signed::new(self.terms.id(), &self.key, request));
        let Response::Signatures(signatures) = self.ask(request)? else {
            bail!("the operator answered with no signatures");
        };
        self.ask(OperatorRequest::Complete(draft.complete(
            &self.terms,
            &self.key,
            &signatures,
        )?))?;
        draft.outputs().last().copied().context("the payment has no change")
    }
}
