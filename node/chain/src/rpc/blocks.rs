//! Calls about the chain of blocks.

use arktower_protocol::onchain::SeenTx;
use arktower_protocol::units::Height;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{BlockHash, Transaction, TxOut};
use serde::Deserialize;
use serde_json::json;

use super::{NOT_FOUND, Output, Rpc, RpcError, call};
use crate::Block;

/// Core's code for a height above its tip.
const OUT_OF_RANGE: i64 = -8;

/// What Core says of itself and its tip.
#[derive(Deserialize)]
pub(crate) struct Survey {
    pub(crate) chain: String,
    pub(crate) blocks: Height,
    pub(crate) headers: Height,
    #[serde(rename = "bestblockhash")]
    pub(crate) tip: BlockHash,
    pub(crate) time: u64,
    #[serde(rename = "initialblockdownload")]
    pub(crate) is_starting: bool,
    #[serde(rename = "pruneheight")]
    pub(crate) first_kept: Option<Height>,
    #[serde(skip)]
    pub(crate) version: u32,
}

#[derive(Deserialize)]
struct NetworkInfo {
    version: u32,
}

#[derive(Deserialize)]
struct Header {
    mediantime: u64,
}

#[derive(Deserialize)]
struct VerboseBlock {
    hash: BlockHash,
    height: Height,
    previousblockhash: BlockHash,
    tx: Vec<VerboseTx>,
}

#[derive(Deserialize)]
struct VerboseTx {
    hex: String,
    vin: Vec<VerboseInput>,
}

#[derive(Deserialize)]
struct VerboseInput {
    prevout: Option<Output>,
}

impl VerboseTx {
    fn seen(self) -> Option<SeenTx> {
        let tx: Transaction = deserialize_hex(&self.hex).ok()?;
        let prevouts: Vec<_> =
            self.vin.into_iter().filter_map(|input| input.prevout).map(TxOut::from).collect();
        // Evidence needs every prevout, so a block without them must not pass for read.
        (tx.is_coinbase() || prevouts.len() == tx.input.len()).then_some(SeenTx { tx, prevouts })
    }
}

impl Rpc {
    pub(crate) fn tip(&self) -> Result<BlockHash, RpcError> {
        self.ask("getbestblockhash", json!([]))?.read()
    }

    pub(crate) fn survey(&self) -> Result<Survey, RpcError> {
        let calls = [call("getblockchaininfo", json!([])), call("getnetworkinfo", json!([]))];
        let mut replies = self.batch(&calls)?;
        let survey = replies.take()?.read()?;
        Ok(Survey { version: replies.take()?.read::<NetworkInfo>()?.version, ..survey })
    }

    /// The hashes from `first` to `last`, as far as Core's chain goes.
    pub(crate) fn hashes(&self, first: Height, last: Height) -> Result<Vec<BlockHash>, RpcError> {
        let calls = (first.get()..=last.get()).map(|height| call("getblockhash", json!([height])));
        let replies = self.batch(&calls.collect::<Vec<_>>())?.0;
        replies.map_while(|reply| reply.read_unless(OUT_OF_RANGE).transpose()).collect()
    }

    /// The first block up to `tip` whose median time is at least `time`, or else the one after.
    pub(crate) fn first_since(&self, time: u64, tip: Height) -> Result<Height, RpcError> {
        let (mut low, mut high) = (0, tip.get().saturating_add(1));
        while low < high {
            let middle = low.midpoint(high);
            let hash: BlockHash = self.ask("getblockhash", json!([middle]))?.read()?;
            let header: Header = self.ask("getblockheader", json!([hash]))?.read()?;
            (low, high) = if header.mediantime < time { (middle + 1, high) } else { (low, middle) };
        }
        Ok(Height::new(low))
    }

    /// A block and its parent's hash, unless Core has never heard of it.
    pub(crate) fn block(&self, hash: BlockHash) -> Result<Option<(Block, BlockHash)>, RpcError> {
        let reply = self.ask("getblock", json!([hash, 3]))?;
        let Some(block) = reply.read_unless::<VerboseBlock>(NOT_FOUND)? else { return Ok(None) };
        let transactions = block.tx.into_iter().map(VerboseTx::seen).collect::<Option<_>>();
        let transactions =
            transactions.filter(|_| block.hash == hash).ok_or(RpcError::Malformed("getblock"))?;
        Ok(Some((Block { height: block.height, hash, transactions }, block.previousblockhash)))
    }
}
