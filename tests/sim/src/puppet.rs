//! A member in league with the operator, or against it. It forwards nothing, hides its ledger, and
//! signs a receipt for anything.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use arktower_dispute::{Blueprint, Cover};
use arktower_forge::{Coin, Forge};
use arktower_gossip::{Command, Event, Peer, Tag, Verdict};
use arktower_member::Holdings;
use arktower_protocol::crypto::{SECP, Salt, public};
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::keychain::KeyRole;
use arktower_protocol::messages::member::{Broadcast, MemberRequest, Receipt};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Page, Request, Response};
use arktower_protocol::output::Lock;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::virtual_tx::Accountable;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_protocol::wire::Signed;
use bitcoin::key::Keypair;
use bitcoin::{Amount, OutPoint, TxOut, Txid};

use crate::genesis::{BOARDED, CAPACITY};
use crate::node::Engine;
use crate::world::{Id, OPERATOR, World};

type Continuation = Box<dyn FnOnce(&mut World, Option<Response>)>;

/// Batches that no round made, which the puppet and the operator can spend as they like.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Private {
    Sound,
    Huge,
    Expiring,
    Lasting,
}

pub(crate) struct Puppet {
    pub(crate) id: Id,
    pub(crate) key: Keypair,
    /// Two VTXOs from an honest round.
    pub(crate) coins: Vec<Coin>,
    pub(crate) boarded: Amount,
    pub(crate) cover: Cover,
    pub(crate) blueprint: Blueprint,
    pub(crate) batches: BTreeMap<Private, (Accountable, Height)>,
    pub(crate) signs_receipts: bool,
    /// Whether it has used the bonded key, so that the operator is a cheat.
    pub(crate) has_bonded_key: bool,
    /// What it has spent on chain with that key.
    pub(crate) stolen: Vec<OutPoint>,
    /// The VTXOs that it has forfeited, and for which commitment.
    pub(crate) forfeited: Vec<(OutPoint, Txid)>,
    /// The stake of its false accusation.
    pub(crate) stake: Option<OutPoint>,
    forge: Forge,
    tags: u64,
    awaited: BTreeMap<Tag, Continuation>,
}

impl Puppet {
    /// The operator without its guard.
    pub(crate) fn forge(&mut self) -> &Forge {
        self.has_bonded_key = true;
        &self.forge
    }

    /// The holder key of every private batch.
    pub(crate) fn batch_key() -> Keypair {
        Keypair::from_seckey_slice(&SECP, &[7; 32]).unwrap()
    }
}

impl World {
    pub(crate) fn puppet(&mut self) -> &mut Puppet {
        self.puppet.as_mut().expect("the world has a puppet")
    }

    /// Takes a member's keys and coins, and the operator's bonded key.
    pub(crate) fn take_over(&mut self, id: Id) -> Result<()> {
        self.stop(id);
        let bonded = std::fs::read_to_string(self.nodes[OPERATOR].dir.join("guard/key"))?;
        let (terms, bonded) = (self.terms(), Keypair::from_seckey_str(&SECP, bonded.trim())?);
        let mut holdings = Holdings::read(&self.nodes[id].dir)?.context("it has no terms")?;
        let coins = holdings.vtxos.into_iter().map(|(vtxo, history)| Coin { vtxo, history });
        let (coins, tip) = (Vec::from_iter(coins), self.chain.tip());
        let release = self.instance().manifest.instance.release_height;
        let mut batches = BTreeMap::new();
        for (kind, amount, expiry) in [
            (Private::Sound, BOARDED, coins[0].vtxo.expiry),
            (Private::Huge, CAPACITY * 2, coins[0].vtxo.expiry),
            (Private::Expiring, BOARDED, tip + Blocks::new(12)),
            (Private::Lasting, BOARDED, release),
        ] {
            batches.insert(kind, (self.fund_batch(amount, expiry)?, expiry));
        }
        self.puppet = Some(Puppet {
            key: self.nodes[id].keychain.keypair(KeyRole::User)?,
            boarded: coins.iter().map(|coin| coin.vtxo.spec.amount).sum(),
            cover: holdings.covers.pop().context("it is in no instance")?,
            blueprint: Blueprint::new(terms.keys.bonded),
            forge: Forge::new(terms, bonded).context("a puppet works on regtest only")?,
            signs_receipts: true,
            has_bonded_key: false,
            stolen: Vec::new(),
            forfeited: Vec::new(),
            stake: None,
            tags: 0,
            awaited: BTreeMap::new(),
            id,
            coins,
            batches,
        });
        self.nodes[id].engine = Engine::Puppet;
        let peers = self.nodes[1..].iter().map(|it| Peer { key: it.peer, addresses: Vec::new() });
        self.dispatch(id, Command::SetMembers(peers.collect()));
        Ok(())
    }

    /// A batch output that is not on chain.
    pub(crate) fn made_up_batch(&self, amount: Amount, expiry: Height) -> Accountable {
        let holder = public(&Puppet::batch_key());
        let lock = Lock::expiring(&self.terms(), holder, expiry);
        Accountable { outpoint: arktower_forge::made_up_outpoint(), amount, holder, lock }
    }

    pub(crate) fn fund_batch(&mut self, amount: Amount, expiry: Height) -> Result<Accountable> {
        let batch = self.made_up_batch(amount, expiry);
        let txid = self
            .chain
            .fund(vec![TxOut { value: amount, script_pubkey: batch.lock.script_pubkey() }])?;
        Ok(Accountable { outpoint: OutPoint::new(txid, 0), ..batch })
    }

    /// Signs the puppet a path from a private batch.
    pub(crate) fn private_coin(&mut self, batch: &Accountable, expiry: Height) -> Result<Coin> {
        let puppet = self.puppet();
        let spec =
            VtxoSpec { owner: public(&puppet.key), salt: Salt::random(), amount: batch.amount };
        let like = Vtxo { outpoint: batch.outpoint, spec, expiry, depth: 0, foreign: false };
        Ok(puppet.forge().path(&Puppet::batch_key(), batch.outpoint, like)?)
    }

    /// Tells these members of a payment.
    pub(crate) fn whisper(&mut self, to: &[Id], history: &VerifiedHistory) {
        let (id, txid) = (self.puppet().id, self.witness.add(history));
        tracing::info!("the puppet tells {to:?} of {txid}");
        self.publish(
            id,
            to,
            Broadcast::Payment { history: history.to_wire(), wants_receipts: false },
        );
    }

    pub(crate) fn ask_operator(
        &mut self,
        request: OperatorRequest,
        then: impl FnOnce(&mut Self, Option<Response>) + 'static,
    ) {
        let (to, puppet) = (self.nodes[OPERATOR].peer, self.puppet());
        puppet.tags += 1;
        let (id, tag) = (puppet.id, Tag(puppet.tags));
        puppet.awaited.insert(tag, Box::new(then));
        self.dispatch(id, Command::Request { tag, to, request: Request::Operator(request) });
    }

    pub(crate) fn is_puppet_idle(&self) -> bool {
        self.puppet.as_ref().is_none_or(|puppet| puppet.awaited.is_empty())
    }

    pub(crate) fn play_puppet(&mut self, event: Event) {
        let (id, key) = (self.puppet().id, self.puppet().key);
        match event {
            Event::Broadcast { ticket, author, message } => {
                self.dispatch(id, Command::Validate { ticket, verdict: Verdict::Ignore });
                if let Broadcast::Payment { history, wants_receipts: true } = &message
                    && self.puppet().signs_receipts
                {
                    let payment = self.read_history(history);
                    let receipt = Receipt { payment, history: history.digests().1 };
                    let receipt =
                        MemberRequest::Receipt(Signed::new(self.terms().id(), &key, receipt));
                    let request = Request::Member(receipt);
                    self.dispatch(id, Command::Request { tag: Tag(0), to: author, request });
                }
            }
            Event::Request { ticket, request, .. } => {
                let response = match request {
                    Request::Member(MemberRequest::CatchUp(next)) => {
                        Response::CatchUp(Page { items: Vec::new(), next, complete: true })
                    }
                    _ => Response::Done,
                };
                self.dispatch(id, Command::Respond { ticket, response });
            }
            Event::Response { tag, result } => {
                if let Some(then) = self.puppet().awaited.remove(&tag) {
                    then(self, result.ok());
                }
            }
            _ => {}
        }
    }

    /// The puppet's VTXOs for which the operator has broadcast a commitment.
    pub(crate) fn swapped_coins(&self) -> Vec<OutPoint> {
        let forfeited = self.puppet.iter().flat_map(|puppet| &puppet.forfeited);
        let is_out = |txid| self.chain.is_confirmed(txid) || self.chain.is_in_mempool(txid);
        forfeited.filter(|(_, commitment)| is_out(*commitment)).map(|(at, _)| *at).collect()
    }

    /// The puppet's VTXOs that it has swapped, or paid to a member by the rules.
    pub(crate) fn sold_coins(&self) -> Vec<OutPoint> {
        let Some(puppet) = self.puppet.as_ref().filter(|it| !it.has_bonded_key) else {
            return Vec::new();
        };
        let credited = self.witness.records.iter().flat_map(|record| &record.credited);
        let is_paid = |at: &OutPoint| {
            credited.clone().any(|it| self.witness.payments[it].spends.contains_key(at))
        };
        let paid = puppet.coins.iter().map(|coin| coin.vtxo.outpoint).filter(is_paid);
        paid.chain(self.swapped_coins()).collect()
    }
}
