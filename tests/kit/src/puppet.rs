//! A member in league with the operator, or against it.

use anyhow::{Context, Result};
use arktower_daemon::Endpoint;
use arktower_dispute::{Blueprint, Cover};
use arktower_forge::{Coin, Forge};
use arktower_gossip::Peer;
use arktower_member::Holdings;
use arktower_protocol::bonded::BondedSignature;
use arktower_protocol::crypto::{self, SECP, Salt, public};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::output::{Lock, leaf_hash};
use arktower_protocol::units::Blocks;
use arktower_protocol::virtual_tx::{Accountable, SignedTx};
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::sighash::{Annex, Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, OutPoint, ScriptBuf, TapSighashType, Transaction, TxIn, TxOut, XOnlyPublicKey,
};

use crate::{Net, Node, Voice, wait_for};

/// How a theft tries to look unlike anything that the dispute program can verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disguise {
    /// One input and one output.
    Plain,
    /// An annex, which changes the sighash's length.
    Annex,
    /// So many inputs of padding before the real one.
    Padded(usize),
    /// An explicit sighash type, which the leaf forbids.
    SighashAll,
}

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

    /// Joins the gossip network, connected to `listeners` only.
    pub fn connect(&self, net: &Net, listeners: &[&Node]) -> Result<Voice> {
        let peer =
            |node: &Node| Ok::<Peer, anyhow::Error>(Endpoint::read(node.folder())?.peer.parse()?);
        let listeners = listeners.iter().map(|node| Ok(peer(node)?.key)).collect::<Result<_>>()?;
        let nowhere = Peer { key: arktower_gossip::peer_key(&Salt::random().0), addresses: vec![] };
        let operator = peer(&net.operator).unwrap_or(nowhere);
        Voice::connect(&self.keychain, self.cover()?.instance().manifest(), listeners, operator)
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

    /// Puts a batch on chain that no round made.
    pub fn private_batch(&self, net: &Net, amount: Amount) -> Result<PrivateBatch> {
        let (terms, key) =
            (self.forge.terms(), Keypair::from_seckey_slice(&SECP, &Salt::random().0)?);
        let expiry = net.chain.height()? + terms.timing.lifetime;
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

    /// Where thefts pay.
    pub fn loot(&self) -> ScriptBuf {
        ScriptBuf::new_p2tr(&SECP, public(&self.key), None)
    }

    /// Spends `output`, whose holder is `holder`, to [`Puppet::loot`]. Only a miner can take this.
    pub fn steal(
        &self,
        net: &Net,
        (output, holder): (&Accountable, &Keypair),
        disguise: Disguise,
    ) -> Result<Transaction> {
        let mut spent = Vec::new();
        if let Disguise::Padded(inputs) = disguise {
            let padding =
                TxOut { value: Amount::from_sat(1_000), script_pubkey: ScriptBuf::new_p2a() };
            let txid = net.chain.fund_many(&vec![padding.clone(); inputs])?.compute_txid();
            spent.extend(
                (0..).take(inputs).map(|vout| (OutPoint::new(txid, vout), padding.clone())),
            );
        }
        let index = spent.len();
        spent.push((output.outpoint, output.output()));
        let (outpoints, prevouts): (Vec<_>, Vec<_>) = spent.into_iter().unzip();
        let input = outpoints
            .into_iter()
            .map(|previous_output| TxIn { previous_output, ..TxIn::default() });
        let mut tx = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: input.collect(),
            output: vec![TxOut { value: output.amount, script_pubkey: self.loot() }],
        };
        let annex = (disguise == Disguise::Annex).then_some(&b"\x50 a disguise"[..]);
        let digest = |kind| {
            let leaf = Some((leaf_hash(output.lock.together()), u32::MAX));
            let (prevouts, annex) = (Prevouts::All(&prevouts), annex.map(Annex::new).transpose()?);
            let digest =
                SighashCache::new(&tx).taproot_signature_hash(index, &prevouts, annex, leaf, kind);
            Ok::<_, anyhow::Error>(digest?.to_byte_array())
        };
        let (default, all) = (digest(TapSighashType::Default)?, digest(TapSighashType::All)?);
        let operator = self.forge.sign_digest(default);
        let mut items =
            output.lock.witness_together(&operator, &crypto::sign(holder, default)).to_vec();
        if disguise == Disguise::SighashAll {
            items[1] = [&self.forge.sign_digest(all).serialize()[..], &[TapSighashType::All as u8]]
                .concat();
        }
        let witness = &mut tx.input[index].witness;
        *witness = items.into();
        annex.into_iter().for_each(|annex| witness.push(annex));
        Ok(tx)
    }

    /// The Claim and the Assert of an accusation that passes off two of the operator's honest
    /// signatures as being on one leaf.
    pub fn false_accusation(&self) -> Result<[Transaction; 2]> {
        let steps = self.coins.iter().flat_map(|coin| coin.history.steps());
        let signatures: Vec<_> = steps.flat_map(|step| step.bonded()).copied().collect();
        let pair = signatures.first_chunk().context("the puppet has seen too few signatures")?;
        self.accusation(pair)
    }

    /// The Claim and the Assert of an accusation with these signatures, true or not.
    pub fn accusation(&self, pair: &[BondedSignature; 2]) -> Result<[Transaction; 2]> {
        let blueprint = Blueprint::new(self.forge.terms().keys.bonded);
        let trace = blueprint.program().trace(pair);
        Ok(self.cover()?.claim_and_assert(&blueprint, &self.keychain, &trace)?.map(|step| step.tx))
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
