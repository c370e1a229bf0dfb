//! A member in league with the operator, or against it.

use anyhow::{Context, Result, bail};
use arktower_dispute::{Accusation, Blueprint, Cover, Step};
use arktower_forge::{Coin, Forge};
use arktower_gossip::{Command, Config, Event, Peer, Tag};
use arktower_member::Holdings;
use arktower_protocol::bonded::{BondedSignature, DoubleSign};
use arktower_protocol::crypto::{SECP, Salt, public};
use arktower_protocol::history::History;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::Manifest;
use arktower_protocol::messages::member::{Broadcast, MemberRequest, Receipt};
use arktower_protocol::messages::{Page, Request, Response};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::output::Lock;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::virtual_tx::{Accountable, SignedTx};
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_protocol::wire::Signed;
use bitcoin::key::Keypair;
use bitcoin::{Amount, Transaction, TxOut, XOnlyPublicKey};

use crate::{Net, Node, Reflex, Voice, silence, wait_for};

/// A batch with one VTXO, which the puppet and the operator can spend in any other way too.
#[derive(Clone)]
#[non_exhaustive]
pub struct PrivateBatch {
    /// The puppet's VTXO.
    pub coin: Coin,
    /// The batch output.
    pub output: Accountable,
    /// Its holder key.
    pub key: Keypair,
}

/// A stopped member's keys and coins, with the operator's bonded key.
pub struct Puppet {
    /// The operator without its guard.
    pub forge: Forge,
    /// The key that owns the member's VTXOs.
    pub key: Keypair,
    /// The VTXOs that the member had, largest first.
    pub coins: Vec<Coin>,
    keychain: Keychain,
    cover: Option<Cover>,
}

impl Puppet {
    /// Stops a member's process and takes what it has. The process can be started again.
    pub fn take_over(net: &mut Net, member: usize) -> Result<Self> {
        let bonded = std::fs::read_to_string(net.operator.folder().join("guard/key"))?;
        let bonded = Keypair::from_seckey_str(&SECP, bonded.trim())?;
        let node = &mut net.members[member];
        node.stop()?;
        let holdings = Holdings::read(node.folder())?.context("the member has no terms")?;
        let forge = Forge::new(holdings.terms, bonded).context("a puppet works on regtest only")?;
        let coins = holdings.vtxos.into_iter().map(|(vtxo, history)| Coin { vtxo, history });
        let mut coins: Vec<_> = coins.collect();
        coins.sort_by_key(|coin| std::cmp::Reverse(coin.vtxo.spec.amount));
        let keychain = node.keychain()?;
        let key = keychain.keypair(KeyRole::User)?;
        Ok(Self { forge, key, coins, keychain, cover: holdings.covers.into_iter().next_back() })
    }

    fn cover(&self) -> Result<&Cover> {
        self.cover.as_ref().context("the puppet is in no instance")
    }

    /// The manifest of its latest instance.
    pub fn manifest(&self) -> Result<&Manifest> {
        Ok(self.cover()?.instance().manifest())
    }

    /// Joins the gossip network, connected to `listeners` only, and answers nobody.
    pub fn connect(&self, net: &Net, listeners: &[&Node]) -> Result<Voice> {
        self.connect_with(net, listeners, silence())
    }

    /// Likewise, but answers by `reflex`.
    pub fn connect_with(&self, net: &Net, listeners: &[&Node], reflex: Reflex) -> Result<Voice> {
        let voice = self.voice(net, reflex)?;
        voice.join(listeners.iter().map(|node| node.peer()).collect::<Result<_>>()?)?;
        Ok(voice)
    }

    /// A voice under the member's identity, which has dialled no member yet.
    pub fn voice(&self, net: &Net, reflex: Reflex) -> Result<Voice> {
        let nowhere = || Peer {
            key: arktower_gossip::peer_key(&Salt::random().0),
            addresses: vec!["/ip4/127.0.0.1/tcp/0".into()],
        };
        let operator = Some(net.operator.peer().unwrap_or_else(|_| nowhere()));
        let seed = arktower_daemon::network_seed(&self.keychain)?;
        Voice::start(Config { seed, listen: Vec::new(), operator }, reflex)
    }

    /// Signs a receipt for every payment, conflicting or not, and says that its log is empty.
    pub fn abet(&self) -> Reflex {
        let (terms, key) = (*self.forge.terms(), self.key);
        Box::new(move |event| match event {
            Event::Broadcast {
                author,
                message: Broadcast::Payment { history, wants_receipts: true },
                ..
            } => {
                let receipt = Receipt::of(&history.verify(&terms, |_| None).ok()?);
                let receipt = Signed::new(terms.id(), &key, receipt);
                let request = Request::Member(MemberRequest::Receipt(receipt));
                Some(Command::Request { tag: Tag(0), to: *author, request })
            }
            Event::Request {
                ticket, request: Request::Member(MemberRequest::CatchUp(_)), ..
            } => {
                let response = Response::CatchUp(Page { items: vec![], next: 0, complete: true });
                Some(Command::Respond { ticket: *ticket, response })
            }
            _ => None,
        })
    }

    /// Tells `recipient` alone of a payment, and waits until it has arrived.
    pub fn deliver(&self, net: &Net, recipient: &Node, payment: &Coin) -> Result<()> {
        let voice = self.connect(net, &[recipient])?;
        voice.announce([&payment.history])?;
        wait_for("a payment to arrive", || recipient.received(payment.vtxo.outpoint.txid)).map(drop)
    }

    /// Signs all of `coin` over to `to`, spent or not. Nobody is told.
    pub fn sign_over(&self, coin: &Coin, to: XOnlyPublicKey) -> Result<Coin> {
        let mut paid =
            self.forge.pay(&self.key, &[coin], &[(to, coin.vtxo.spec.amount.to_sat())])?;
        paid.pop().context("a payment has an output")
    }

    /// Signs `coin` over to `to` by way of two payments to itself. With that comes a history of the
    /// same transaction that is cut short, and so hides that `coin` is spent.
    pub fn sign_over_with_stump(&self, coin: &Coin, to: XOnlyPublicKey) -> Result<(Coin, History)> {
        let first = self.sign_over(coin, public(&self.key))?;
        let second = self.sign_over(&first, public(&self.key))?;
        let paid = self.sign_over(&second, to)?;
        let reset = first.vtxo.reset(self.forge.terms())?.1.outpoint;
        let root = self.forge.path(&self.key, reset, second.vtxo)?;
        let stump = [&root, &paid].map(|coin| coin.history.tip().step().clone());
        Ok((paid, History(stump.into())))
    }

    /// Puts a batch on chain that no round made.
    pub fn private_batch(&self, net: &Net, amount: Amount) -> Result<PrivateBatch> {
        self.private_batch_until(net, amount, net.chain.height()? + net.terms.timing.lifetime)
    }

    /// Likewise, with any expiry.
    pub fn private_batch_until(
        &self,
        net: &Net,
        amount: Amount,
        expiry: Height,
    ) -> Result<PrivateBatch> {
        let (terms, key) =
            (self.forge.terms(), Keypair::from_seckey_slice(&SECP, &Salt::random().0)?);
        let lock = Lock::expiring(terms, public(&key), expiry);
        let outpoint = net.chain.fund(&lock.script_pubkey(), amount)?;
        net.mine(terms.timing.confirmations)?;
        let spec = VtxoSpec::fresh(public(&self.key), amount);
        let coin = self.forge.path(
            &key,
            outpoint,
            Vtxo { outpoint, spec, expiry, depth: 0, foreign: false },
        )?;
        Ok(PrivateBatch {
            coin,
            output: Accountable { outpoint, amount, holder: public(&key), lock },
            key,
        })
    }

    /// The Claim and the Assert of an accusation that passes off two of the operator's honest
    /// signatures as being on one leaf, or one of them as two.
    pub fn false_accusation(&self) -> Result<[Transaction; 2]> {
        let steps = self.coins.iter().flat_map(|coin| coin.history.steps());
        let mut signatures = steps.flat_map(|step| step.bonded()).copied();
        let first = signatures.next().context("the puppet has no VTXO")?;
        self.accusation(&[first, signatures.next().unwrap_or(first)])
    }

    /// The Claim and the Assert of an accusation with these signatures, true or not.
    pub fn accusation(&self, pair: &[BondedSignature; 2]) -> Result<[Transaction; 2]> {
        let blueprint = Blueprint::new(self.forge.terms().keys.bonded);
        let trace = blueprint.program().trace(pair);
        Ok(self.cover()?.claim_and_assert(&blueprint, &self.keychain, &trace)?.map(|step| step.tx))
    }

    /// Signs its largest VTXO over twice, and tells nobody.
    pub fn double_sign(&self) -> Result<DoubleSign> {
        let sign = || {
            let coin = self.coins.first().context("the puppet has no VTXO")?;
            let paid = self.sign_over(coin, public(&self.key))?;
            paid.history.tip().bonded().last().copied().context("a payment is signed")
        };
        Ok(DoubleSign::verify(self.forge.terms().keys.bonded, [sign()?, sign()?])?)
    }

    /// Its Slash, which is valid once its Assert is t_d deep.
    pub fn slash(&self, net: &Net) -> Result<Transaction> {
        let (cover, tip) = (self.cover()?, net.chain.height()?);
        // The accuser signs it for a chain on which the stake is that deep.
        let confirmations = self.manifest()?.instance.disprove_window;
        let deep = OutputState::Confirmed { output: TxOut::NULL, confirmations, spender: None };
        let states = vec![deep; cover.outpoints().len()];
        let mut accusation = Accusation::new(&self.double_sign()?, true, tip);
        let blueprint = Blueprint::new(self.forge.terms().keys.bonded);
        match cover.step(&blueprint, &self.keychain, &mut accusation, tip, &states)? {
            Step::Broadcast(slash) => Ok(slash.tx),
            other => bail!("the accuser gives no Slash: {other:?}"),
        }
    }
}

impl Net {
    /// Mines virtual transactions, parents first, in one block and with no fee, as a miner in on the
    /// plot would.
    pub fn unroll<'a>(&self, txs: impl IntoIterator<Item = &'a SignedTx>) -> Result<()> {
        let mut unconfirmed = Vec::new();
        for tx in txs {
            if self.chain.confirmed(tx.txid)?.is_none() {
                unconfirmed.push(tx.tx.clone());
            }
        }
        self.chain.mine_only(&unconfirmed)?;
        self.sync()
    }

    /// Sends `txs` to the mempool, and confirms each before the next.
    pub fn confirm<'a>(&self, txs: impl IntoIterator<Item = &'a Transaction>) -> Result<()> {
        txs.into_iter().try_for_each(|tx| {
            self.chain.send(tx)?;
            self.mine(Blocks::new(1))
        })
    }
}
