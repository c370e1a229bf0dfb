//! The on-chain wallet. It stores what blocks have paid it; what is unconfirmed follows from the
//! broadcaster's jobs, so the two cannot disagree about a coin.

mod keys;
mod purse;
mod reserve;
mod spend;

use arktower_protocol::keychain::Keychain;
use arktower_protocol::units::Height;
use arktower_store::{Batch, Mirror, Store, Table};
use bdk_wallet::KeychainKind;
use bitcoin::absolute::LockTime;
use bitcoin::key::Keypair;
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Network, OutPoint, Script, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid,
};
use serde::{Deserialize, Serialize};

pub use purse::Balance;
pub(crate) use purse::{Coin, MATURITY, Standing, best_fit, value};
pub use reserve::{Reserve, ReserveNeed};
pub use spend::Prepared;

use crate::broadcaster::Schedule;
use crate::error::Result;
use crate::{Block, Chain, ChainError};
use keys::Keys;

const OWNER: Table<(), (String, ScriptBuf)> = Table::new("owner");
/// The coins that each block spent, to bring back if it is undone.
const SPENT: Table<Height, Vec<(OutPoint, Received)>> = Table::new("spent");

/// An output of the wallet's in a block.
#[derive(Clone, Serialize, Deserialize)]
struct Received {
    output: TxOut,
    height: Height,
    is_coinbase: bool,
}

/// The coins under one label.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Lock {
    coins: Vec<(OutPoint, TxOut)>,
    /// The prepared transaction that spends them.
    txid: Option<Txid>,
}

pub(crate) struct Wallet {
    pub(crate) keys: Keys,
    coins: Mirror<OutPoint, Received>,
    locks: Mirror<String, Lock>,
    need: Option<ReserveNeed>,
}

impl Wallet {
    pub(crate) fn load(store: &Store, network: Network, keychain: &Keychain) -> Result<Self> {
        let keys = Keys::load(store, network, keychain.master())?;
        let owner = (network.to_string(), keys.first_script()?);
        match store.get(&OWNER, &())? {
            None => store.put(&OWNER, &(), &owner)?,
            Some(stored) if stored == owner => {}
            Some(_) => return Err(ChainError::OtherOwner),
        }
        let (coins, locks) = (Mirror::load(store, "coin")?, Mirror::load(store, "lock")?);
        Ok(Self { keys, coins, locks, need: None })
    }

    pub(crate) fn flush(&mut self, batch: &mut Batch) -> Result<()> {
        self.keys.flush(batch)?;
        self.coins.flush(batch)?;
        Ok(self.locks.flush(batch)?)
    }

    pub(crate) fn connect(
        &mut self,
        block: &Block,
        txids: &[Txid],
        batch: &mut Batch,
    ) -> Result<()> {
        let mut spent = Vec::new();
        for (seen, txid) in block.transactions.iter().zip(txids) {
            for at in seen.tx.input.iter().map(|input| input.previous_output) {
                spent.extend(self.coins.remove(&at).map(|coin| (at, coin)));
            }
            for (vout, output) in (0..).zip(&seen.tx.output) {
                if self.keys.note_use(&output.script_pubkey) {
                    let (output, is_coinbase) = (output.clone(), seen.tx.is_coinbase());
                    let coin = Received { output, height: block.height, is_coinbase };
                    self.coins.insert(OutPoint::new(*txid, vout), coin);
                }
            }
        }
        if !spent.is_empty() {
            batch.put(&SPENT, &block.height, &spent)?;
        }
        Ok(())
    }

    pub(crate) fn disconnect(
        &mut self,
        height: Height,
        store: &Store,
        batch: &mut Batch,
    ) -> Result<()> {
        for (at, coin) in store.get(&SPENT, &height)?.unwrap_or_default() {
            self.coins.insert(at, coin);
        }
        let undone = self.coins.iter().filter(|(_, coin)| coin.height >= height);
        for at in undone.map(|(at, _)| *at).collect::<Vec<_>>() {
            self.coins.remove(&at);
        }
        Ok(batch.delete(&SPENT, &height)?)
    }

    /// A confirmed coin, whatever holds it.
    pub(crate) fn coin(&self, outpoint: OutPoint) -> Option<Coin> {
        let output = self.coins.get(&outpoint)?.output.clone();
        Some(Coin { outpoint, output, standing: Standing::Confirmed })
    }

    pub(crate) fn is_locked(&self, outpoint: OutPoint) -> bool {
        self.locks.values().flat_map(|lock| &lock.coins).any(|(at, _)| *at == outpoint)
    }

    /// Leaves a prepared transaction's coins to the job that now holds them.
    pub(crate) fn hand_over(&mut self, txid: Txid) {
        let label = self.locks.iter().find(|(_, lock)| lock.txid == Some(txid));
        if let Some(label) = label.map(|(label, _)| label.clone()) {
            self.locks.remove(&label);
        }
    }

    /// Builds and signs a transaction from the wallet's coins, registered outputs and anchors.
    pub(crate) fn build(
        &self,
        version: Version,
        inputs: impl IntoIterator<Item = (OutPoint, TxOut)>,
        output: Vec<TxOut>,
    ) -> Result<Transaction> {
        let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
        let (input, prevouts): (Vec<_>, Vec<_>) = (inputs.into_iter())
            .map(|(previous_output, spent)| {
                (TxIn { previous_output, sequence, ..TxIn::default() }, spent)
            })
            .unzip();
        let mut tx = Transaction { version, lock_time: LockTime::ZERO, input, output };
        self.keys.sign_own(&mut tx, &prevouts)?;
        Ok(tx)
    }
}

impl Chain {
    /// An address that was never handed out before.
    pub fn new_address(&mut self) -> Result<Address> {
        let script = self.wallet.keys.next_script(KeychainKind::External)?;
        self.follower.note_address()?;
        self.commit(Batch::default())?;
        Address::from_script(&script, self.network).map_err(|_| ChainError::Keys)
    }

    /// Whether the wallet can spend an output with this script.
    pub fn is_ours(&self, script: &Script) -> bool {
        self.wallet.keys.is_ours(script)
    }

    /// Signs the inputs of `tx` that spend the wallet's coins, and returns how many there are.
    pub fn sign_inputs(&self, tx: &mut Transaction, prevouts: &[TxOut]) -> Result<usize> {
        self.wallet.keys.sign(tx, prevouts)
    }

    /// Lets the broadcaster spend the BIP 86 outputs of an untweaked key, until the next restart.
    pub fn register_key(&mut self, keypair: Keypair) {
        self.wallet.keys.register(keypair);
        self.schedule = Schedule::Now;
    }
}
