//! The one chain that all nodes see, with an index from which the checks read it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use arktower_chain::{Call, Refusal, RpcError, Transport};
use arktower_devnet::{Devnet, Options};
use arktower_protocol::units::{Blocks, Height};
use arktower_store::memory::{Disk, Failure};
use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, Block, OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Txid, Witness,
};
use serde_json::{Value, json};

/// `OP_TRUE`, the script of every coinbase.
const OPEN: [u8; 1] = [0x51];

pub(crate) struct Chain {
    devnet: Arc<Devnet>,
    hashes: Vec<Value>,
    confirmed: BTreeMap<Txid, (Height, Transaction)>,
    spenders: BTreeMap<OutPoint, Txid>,
    faucet: OutPoint,
}

/// A node's way to the chain.
pub(crate) struct Line {
    devnet: Arc<Devnet>,
    disk: Disk,
    is_down: Arc<AtomicBool>,
}

impl Transport for Line {
    fn call(&self, batch: &[Call]) -> Result<Vec<Result<Value, Refusal>>, RpcError> {
        // The rest of the turn in which a node lost power must have no effect.
        let is_dead = self.disk.failure().is_some_and(|failure| failure != Failure::Full);
        if is_dead || self.is_down.load(Relaxed) {
            return Err(RpcError::TimedOut);
        }
        let answer = |call: &Call| {
            let answer = self.devnet.call(call.method, &call.params);
            answer.map_err(|error| Refusal { code: error.code, message: error.message })
        };
        Ok(batch.iter().map(answer).collect())
    }
}

fn open_script() -> ScriptBuf {
    Script::from_bytes(&OPEN).to_p2wsh()
}

fn payee() -> String {
    format!("raw({:x})", open_script())
}

impl Chain {
    pub(crate) fn new() -> Result<Self> {
        let devnet = Arc::new(Devnet::in_memory(Options::default())?);
        let (hashes, confirmed, spenders) = Default::default();
        let mut chain = Self { devnet, hashes, confirmed, spenders, faucet: OutPoint::null() };
        chain.mine();
        chain.faucet = OutPoint::new(*chain.confirmed.keys().next().unwrap(), 0);
        (0..100).for_each(|_| chain.mine());
        Ok(chain)
    }

    pub(crate) fn line(&self, disk: &Disk, is_down: &Arc<AtomicBool>) -> Line {
        Line { devnet: self.devnet.clone(), disk: disk.clone(), is_down: is_down.clone() }
    }

    fn call(&self, method: &str, params: Value) -> Value {
        self.devnet.call(method, &params).unwrap()
    }

    fn index(&mut self, hash: Value) {
        let hex = self.call("getblock", json!([hash, 0]));
        let block: Block = deserialize_hex(hex.as_str().unwrap()).unwrap();
        self.hashes.push(hash);
        tracing::info!("block {} has {} transactions", self.tip(), block.txdata.len() - 1);
        for tx in block.txdata {
            let txid = tx.compute_txid();
            self.spenders.extend(tx.input.iter().map(|input| (input.previous_output, txid)));
            self.confirmed.insert(txid, (self.tip(), tx));
        }
    }

    /// Mines a block from the mempool.
    pub(crate) fn mine(&mut self) {
        let address = bitcoin::Address::from_script(&open_script(), bitcoin::Network::Regtest);
        self.index(self.call("generatetoaddress", json!([1, address.unwrap()]))[0].take());
    }

    /// Mines those of `txs` that are unconfirmed, as a miner in on a plot would.
    pub(crate) fn mine_only<'a>(
        &mut self,
        txs: impl IntoIterator<Item = &'a Transaction>,
    ) -> Result<()> {
        let new = txs.into_iter().filter(|tx| !self.confirmed.contains_key(&tx.compute_txid()));
        let params = json!([payee(), Vec::from_iter(new.map(serialize_hex))]);
        self.index(self.devnet.call("generateblock", &params)?["hash"].take());
        Ok(())
    }

    /// Undoes so many blocks. The caller mines a longer branch before any node looks.
    pub(crate) fn undo(&mut self, depth: usize) {
        let undone = self.hashes.split_off(self.hashes.len() - depth);
        self.call("invalidateblock", json!([undone[0]]));
        let tip = self.tip();
        self.confirmed.retain(|_, (height, _)| *height <= tip);
        self.spenders.retain(|_, txid| self.confirmed.contains_key(txid));
    }

    pub(crate) fn send(&self, tx: &Transaction) -> Result<()> {
        self.devnet.call("sendrawtransaction", &json!([serialize_hex(tx), 0, 21_000_000]))?;
        Ok(())
    }

    /// Makes these outputs, in a block of their own.
    pub(crate) fn fund(&mut self, mut output: Vec<TxOut>) -> Result<Txid> {
        let spent = output.iter().map(|it| it.value).sum::<Amount>() + Amount::from_sat(10_000);
        let (value, change) = (self.output(self.faucet).value - spent, output.len() as u32);
        output.push(TxOut { value, script_pubkey: open_script() });
        let witness = Witness::from_slice(&[OPEN]);
        let input = vec![TxIn { previous_output: self.faucet, witness, ..TxIn::default() }];
        let tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };
        self.mine_only([&tx])?;
        self.faucet = OutPoint::new(tx.compute_txid(), change);
        Ok(self.faucet.txid)
    }

    pub(crate) fn tip(&self) -> Height {
        Height::new(self.hashes.len() as u32)
    }

    /// A transaction's confirmations.
    pub(crate) fn depth(&self, txid: Txid) -> Blocks {
        let height = self.confirmed.get(&txid).map(|(height, _)| *height);
        height.map_or(Blocks::ZERO, |height| self.tip().since(height) + Blocks::new(1))
    }

    pub(crate) fn is_confirmed(&self, txid: Txid) -> bool {
        self.confirmed.contains_key(&txid)
    }

    pub(crate) fn is_in_mempool(&self, txid: Txid) -> bool {
        self.devnet.call("getmempoolentry", &json!([txid])).is_ok()
    }

    /// A reorg can leave a theft in the mempool, which pays no fee and is never mined.
    pub(crate) fn is_mempool_idle(&self) -> bool {
        let entries = self.call("getrawmempool", json!([true]));
        entries.as_object().unwrap().values().all(|entry| entry["fees"]["base"] == 0.0)
    }

    /// The confirmed transaction that spends an output.
    pub(crate) fn spender(&self, outpoint: OutPoint) -> Option<(Txid, &Transaction)> {
        self.spenders.get(&outpoint).map(|txid| (*txid, &self.confirmed[txid].1))
    }

    /// Whether a block or the mempool spends an output.
    pub(crate) fn is_taken(&self, at: OutPoint) -> bool {
        let named = json!([[{"txid": at.txid, "vout": at.vout}]]);
        self.spenders.contains_key(&at)
            || !self.call("gettxspendingprevout", named)[0]["spendingtxid"].is_null()
    }

    /// An output of a confirmed transaction.
    pub(crate) fn output(&self, at: OutPoint) -> &TxOut {
        &self.confirmed[&at.txid].1.output[at.vout as usize]
    }

    pub(crate) fn prevouts(&self, tx: &Transaction) -> Vec<TxOut> {
        tx.input.iter().map(|input| self.output(input.previous_output).clone()).collect()
    }

    /// A confirmed transaction's fee.
    pub(crate) fn fee(&self, txid: Txid) -> Amount {
        let (sum, (_, tx)) =
            (|all: &[TxOut]| all.iter().map(|it| it.value).sum::<Amount>(), &self.confirmed[&txid]);
        sum(&self.prevouts(tx)) - sum(&tx.output)
    }

    /// Every confirmed transaction but the coinbases.
    pub(crate) fn transactions(&self) -> impl Iterator<Item = (Txid, &Transaction)> {
        self.confirmed.iter().map(|(txid, (_, tx))| (*txid, tx)).filter(|(_, tx)| !tx.is_coinbase())
    }
}

/// What a transaction destroys.
pub(crate) fn burned(tx: &Transaction) -> Amount {
    tx.output.iter().filter(|it| it.script_pubkey.is_op_return()).map(|it| it.value).sum()
}
