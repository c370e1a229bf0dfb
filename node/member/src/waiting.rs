//! A member before it has the operator's terms. It fetches them once and keeps them for good, so
//! the operator cannot change a key or a delay under its coins.

use std::path::{Path, PathBuf};
use std::time::Instant;

use arktower_api::member::Status;
use arktower_api::{ChainStatus, FeeReserve};
use arktower_chain::Chain;
use arktower_gossip::{Event, Peer};
use arktower_ledger::acceptance::Reason;
use arktower_protocol::crypto::public;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::terms::{Terms, Timing};
use arktower_protocol::wire::Signed;
use arktower_store::{Store, StoreError, Table};
use bitcoin::{Amount, Network, XOnlyPublicKey};

use crate::fault::Fatal;
use crate::journal::why_not;
use crate::member::Setup;
use crate::operator::{Link, RETRY};
use crate::outbox::{Outbox, Topic};
use crate::policy::Policy;

const FORMAT: u32 = 1;
const OWNER: Table<(), (XOnlyPublicKey, Network)> = Table::new("owner");
pub(crate) const TERMS: Table<(), Terms> = Table::new("terms");

pub(crate) fn open_store(dir: &Path) -> Result<Store, StoreError> {
    Store::open(&dir.join("member"), "member", FORMAT)
}

pub(crate) struct Waiting {
    pub(crate) dir: PathBuf,
    pub(crate) store: Store,
    pub(crate) chain: Chain,
    pub(crate) keychain: Keychain,
    pub(crate) peer: Peer,
    pub(crate) policy: Policy,
    pub(crate) operator: Link,
    pub(crate) outbox: Outbox,
    pub(crate) terms: Option<Terms>,
    owner: (XOnlyPublicKey, Network),
}

impl Waiting {
    pub(crate) fn open(setup: Setup) -> Result<Self, Fatal> {
        let Setup { dir, network, keychain, operator, peer, policy, chain } = setup;
        let store = open_store(&dir)?;
        let owner = (public(&keychain.keypair(KeyRole::User)?), network);
        match store.get(&OWNER, &())? {
            None => store.put(&OWNER, &(), &owner)?,
            Some(found) if found == owner => {}
            Some(_) => return Err(Fatal::OtherOwner),
        }
        let terms = store.get(&TERMS, &())?;
        if terms.is_some() && !dir.join("chain").exists() {
            return Err(Fatal::ChainMissing);
        }
        Ok(Self {
            chain: Chain::open(&dir.join("chain"), network, &keychain, chain)?,
            terms,
            operator: Link::new(operator),
            outbox: Outbox::default(),
            dir,
            store,
            keychain,
            peer,
            policy,
            owner,
        })
    }

    pub(crate) fn handle_tick(&mut self, now: Instant) {
        self.outbox.handle_tick(now);
        if self.terms.is_none() && self.outbox.is_due(Topic::Terms) {
            let request = Request::Operator(OperatorRequest::Terms);
            self.outbox.request(Some(Topic::Terms), self.operator.peer, request);
        }
    }

    pub(crate) fn handle_network(&mut self, now: Instant, event: Event) -> Result<(), Fatal> {
        match event {
            Event::Connected(peer) if peer == self.operator.peer => self.operator.connected = true,
            Event::Disconnected(peer) if peer == self.operator.peer => {
                self.operator.connected = false
            }
            Event::Response { tag, result } if self.outbox.answered(tag).is_some() => {
                self.outbox.rest(Topic::Terms, now + RETRY);
                let terms = match result {
                    Ok(Response::Terms(signed)) => self.check(&signed),
                    Ok(Response::Refused(refusal)) => Err(refusal.to_string()),
                    Ok(_) => Err("it answered with something else".into()),
                    Err(error) => Err(error.to_string()),
                };
                if let Ok(terms) = &terms {
                    self.store.put(&TERMS, &(), terms)?;
                }
                (self.terms, self.operator.problem) = (terms.clone().ok(), terms.err());
            }
            _ => {}
        }
        Ok(())
    }

    fn check(&self, signed: &Signed<Terms>) -> Result<Terms, String> {
        let (terms, network) = (*signed.unverified(), self.owner.1);
        let (signer, _) = signed.verify(terms.id()).map_err(|error| error.to_string())?;
        if signer != terms.keys.manifest {
            return Err("they are not signed by the operator's manifest key".into());
        }
        if terms.network != network {
            return Err(format!("they are for {}, but this node is on {network}", terms.network));
        }
        terms.validate().map_err(|error| error.to_string())?;
        // The relations hold for any k and margin, but those two are claims about the real chain.
        let least = Timing::recommended(network);
        let (k, margin) = (least.confirmations.get() / 2, least.margin.get() / 2);
        if terms.timing.confirmations.get() < k || terms.timing.margin.get() < margin {
            return Err(format!(
                "they allow fewer than {k} confirmations or {margin} blocks of margin"
            ));
        }
        // Swaps cost a fee each, and the node starts them three rounds' time before a deadline.
        let Timing { commit_delay, confirmations, margin, lifetime, .. } = terms.timing;
        let shortest =
            ((commit_delay + confirmations + margin) * 7).get().max(least.lifetime.get() / 4);
        if lifetime.get() < shortest {
            return Err(format!(
                "batches would live {lifetime} blocks, where {shortest} are needed"
            ));
        }
        Ok(terms)
    }

    pub(crate) fn problem(&self) -> String {
        let cause = self.operator.problem.as_deref().unwrap_or("no answer yet");
        format!(
            "the node has no usable terms from the operator ({cause}); check the operator's address"
        )
    }

    pub(crate) fn status(&self) -> Status {
        Status {
            key: self.owner.0,
            address: None,
            chain: ChainStatus { height: None, blind: Some(self.problem()), alarm: None },
            operator_connected: self.operator.connected,
            operator_problem: Some(self.problem()),
            not_accepting: Some(why_not(Reason::NotMember)),
            joined: false,
            instances: Vec::new(),
            exposure_sat: Amount::ZERO,
            share_sat: Amount::ZERO,
            fee_reserve: FeeReserve { needed_sat: Amount::ZERO, shortfall_sat: Amount::ZERO },
            double_sign: None,
            next_deadline: None,
        }
    }
}
