//! Driving a regtest chain through calls that the devnet and a Core with no wallet both have.

mod client;
mod faucet;
mod flood;

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arktower_protocol::units::{Blocks, Height};
use bitcoin::consensus::{Decodable, Encodable, deserialize, serialize};
use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Amount, Block, BlockHash, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::chain::Draft;
use crate::error::{Code, Error, Result};
use client::Client;
pub(crate) use client::authorization;
pub(crate) use faucet::faucet_address;
pub use flood::Flood;

/// A `maxburnamount` that lets any burn through, in BTC.
const ANY_BURN: u32 = 21_000_000;
const SCAN_RETRY: Duration = Duration::from_millis(10);

/// Mines, funds, reorganises and reads a regtest chain. It refuses to call any other chain.
#[derive(Clone)]
pub struct Control {
    client: Arc<Client>,
    /// Keeps clones from spending the same faucet coin.
    faucet: Arc<Mutex<()>>,
}

#[derive(Deserialize)]
struct Scan {
    height: Height,
    unspents: Vec<Unspent>,
}

#[derive(Deserialize)]
struct Unspent {
    txid: Txid,
    vout: u32,
    #[serde(rename = "scriptPubKey")]
    script: ScriptBuf,
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    amount: Amount,
    coinbase: bool,
    height: Height,
}

impl Unspent {
    fn outpoint(&self) -> OutPoint {
        OutPoint::new(self.txid, self.vout)
    }
}

fn hex(item: &impl Encodable) -> String {
    serialize(item).as_hex().to_string()
}

impl Control {
    /// A client of the chain at `url`. It connects at the first call.
    pub fn new(url: &str, cookie: &Path) -> Self {
        Self { client: Arc::new(Client::new(url, cookie)), faucet: Arc::default() }
    }

    /// The chain's JSON-RPC address.
    pub fn url(&self) -> &str {
        &self.client.url
    }

    /// The chain's cookie file.
    pub fn cookie(&self) -> &Path {
        &self.client.cookie
    }

    /// Makes any call.
    pub fn call(&self, method: &str, params: Value) -> Result<Value> {
        self.client.call(method, params)
    }

    /// The height of the tip.
    pub fn height(&self) -> Result<Height> {
        self.ask("getblockcount", json!([]))
    }

    /// The hash of the tip.
    pub fn tip(&self) -> Result<BlockHash> {
        self.ask("getbestblockhash", json!([]))
    }

    /// Mines blocks from the mempool, and returns the new height.
    pub fn mine(&self, blocks: Blocks) -> Result<Height> {
        self.call("generatetoaddress", json!([blocks, faucet_address()]))?;
        self.height()
    }

    /// Mines blocks that leave the mempool waiting.
    pub fn mine_empty(&self, blocks: Blocks) -> Result<Height> {
        for _ in 0..blocks.get() {
            self.call("generateblock", json!([faucet_address(), []]))?;
        }
        self.height()
    }

    /// Mines one block of just these transactions, whatever the relay rules say of them.
    pub fn mine_only(&self, txs: &[Transaction]) -> Result<Height> {
        let txs: Vec<_> = txs.iter().map(hex).collect();
        self.call("generateblock", json!([faucet_address(), txs]))?;
        self.height()
    }

    /// Replaces the last `depth` blocks, in one step, with a branch one block longer. Its first
    /// block holds `txs` and the rest are empty. What the old blocks held returns to the mempool.
    pub fn reorg(&self, depth: Blocks, txs: &[Transaction]) -> Result<Height> {
        let top = self.height()?;
        if depth.get() > top.get() {
            return Err(Error::Option("a reorganisation cannot be deeper than the chain"));
        }
        let mut height = top - depth;
        let mut parent: BlockHash = self.ask("getblockhash", json!([height]))?;
        let header = self.call("getblockheader", json!([parent]))?;
        let time = |field: &str| header[field].as_u64().unwrap_or(0) as u32;
        let mut after = time("time").max(time("mediantime"));
        let mut txs = txs.to_vec();
        while height <= top {
            height = height + Blocks::new(1);
            let (payee, transactions) =
                (faucet_address().script_pubkey(), std::mem::take(&mut txs));
            let block = Draft { parent, height, after, payee, fees: Amount::ZERO, transactions };
            let block = block.mine();
            self.call("submitblock", json!([hex(&block)]))?;
            (parent, after) = (block.block_hash(), block.header.time);
        }
        match self.ask::<BlockHash>("getblockhash", json!([height])) {
            Ok(hash) if hash == parent => Ok(height),
            Ok(_) | Err(Error::Rpc(_)) => Err(Error::Branch),
            Err(error) => Err(error),
        }
    }

    /// Offers a transaction to the mempool, with no cap on its fee or burn.
    pub fn send(&self, tx: &Transaction) -> Result<Txid> {
        self.ask("sendrawtransaction", json!([hex(tx), 0, ANY_BURN]))
    }

    /// Offers parents and their child to the mempool, with no cap on their fee or burn.
    pub fn send_package(&self, txs: &[Transaction]) -> Result<()> {
        let hexes: Vec<_> = txs.iter().map(hex).collect();
        let answer = self.call("submitpackage", json!([hexes, 0, ANY_BURN]))?;
        if answer["package_msg"] == "success" {
            return Ok(());
        }
        let errors =
            txs.iter().map(|tx| &answer["tx-results"][tx.compute_wtxid().to_string()]["error"]);
        let reasons = [&answer["package_msg"]].into_iter().chain(errors).filter_map(Value::as_str);
        Err(Error::Package(reasons.collect::<Vec<_>>().join("; ")))
    }

    /// The block at a height.
    pub fn block(&self, height: Height) -> Result<Block> {
        self.decode("getblock", json!([self.call("getblockhash", json!([height]))?, 0]))
    }

    /// What the mempool holds, in no particular order.
    pub fn mempool(&self) -> Result<Vec<Txid>> {
        self.ask("getrawmempool", json!([]))
    }

    /// A transaction, if it is in the mempool.
    pub fn mempool_transaction(&self, txid: Txid) -> Result<Option<Transaction>> {
        match self.decode("getrawtransaction", json!([txid, 0])) {
            Err(Error::Rpc(error)) if error.code == Code::NotFound as i64 => Ok(None),
            other => other.map(Some),
        }
    }

    /// A transaction and its height, if it is in the chain. Searches back from the tip.
    pub fn confirmed(&self, txid: Txid) -> Result<Option<(Height, Transaction)>> {
        #[derive(Deserialize)]
        struct Listing {
            height: Height,
            tx: Vec<Txid>,
            previousblockhash: Option<BlockHash>,
        }
        let mut next = Some(self.tip()?);
        while let Some(hash) = next {
            let listing: Listing = self.ask("getblock", json!([hash, 1]))?;
            if let Some(index) = listing.tx.iter().position(|listed| *listed == txid) {
                let block: Block = self.decode("getblock", json!([hash, 0]))?;
                return Ok(block.txdata.into_iter().nth(index).map(|tx| (listing.height, tx)));
            }
            next = listing.previousblockhash;
        }
        Ok(None)
    }

    /// The confirmed outputs to these scripts that no block has spent.
    pub fn unspent(&self, scripts: &[ScriptBuf]) -> Result<Vec<(OutPoint, TxOut)>> {
        let output =
            |it: Unspent| (it.outpoint(), TxOut { value: it.amount, script_pubkey: it.script });
        Ok(self.scan(scripts)?.unspents.into_iter().map(output).collect())
    }

    /// The sum of [`Self::unspent`].
    pub fn balance(&self, scripts: &[ScriptBuf]) -> Result<Amount> {
        Ok(self.scan(scripts)?.unspents.iter().map(|unspent| unspent.amount).sum())
    }

    fn scan(&self, scripts: &[ScriptBuf]) -> Result<Scan> {
        let descriptors: Vec<_> = scripts.iter().map(|script| format!("raw({script:x})")).collect();
        loop {
            match self.ask("scantxoutset", json!(["start", descriptors])) {
                // Core runs one scan at a time.
                Err(Error::Rpc(error)) if error.message.contains("already in progress") => {
                    std::thread::sleep(SCAN_RETRY);
                }
                other => return other,
            }
        }
    }

    fn ask<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        let answer = self.call(method, params)?;
        serde_json::from_value(answer).map_err(|_| Error::Malformed(method.to_owned()))
    }

    fn decode<T: Decodable>(&self, method: &str, params: Value) -> Result<T> {
        let bytes = Vec::from_hex(&self.ask::<String>(method, params)?).ok();
        let item = bytes.and_then(|bytes| deserialize(&bytes).ok());
        item.ok_or_else(|| Error::Malformed(method.to_owned()))
    }
}
