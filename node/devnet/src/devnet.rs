//! A chain and its mempool, behind Bitcoin Core's calls.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use bitcoin::consensus::{Decodable, serialize};
use bitcoin::{Amount, Block, BlockHash, ScriptBuf, Transaction, Weight};
use serde_json::Value;

use crate::chain::{Chain, Draft};
use crate::error::{Code, Error, Result, RpcError};
use crate::mempool::{Mempool, Tx};
use crate::reject::Reject;
use crate::{Options, rpc};

const MEMPOOL_HEADER: &[u8] = b"arktower devnet mempool 1\n";

/// A regtest chain with no sockets. Bitcoin Core's kernel validates every block and script.
pub struct Devnet {
    node: Mutex<Node>,
    mempool_file: Option<PathBuf>,
}

pub(crate) struct Node {
    pub(crate) chain: Chain,
    pub(crate) mempool: Mempool,
    pub(crate) block_weight: Weight,
}

impl Devnet {
    /// Opens the chain in `folder`, or starts one there.
    pub fn open(folder: &Path, options: Options) -> Result<Self> {
        options.check()?;
        let chain = Chain::open(folder)?;
        let mempool_file = folder.join("mempool.saved");
        let mut mempool = Mempool::new(options.mempool_mb);
        // As in Core, each must pass alone, so a parent that pays no fee is lost.
        for tx in read_mempool(&mempool_file).unwrap_or_default().into_iter().map(Tx::new) {
            if let Err(reject) = mempool.vet(&chain, &tx, None).and_then(|it| mempool.admit(it)) {
                tracing::debug!(txid = %tx.txid, %reject, "dropped a saved transaction");
            }
        }
        let node = Node { chain, mempool, block_weight: options.block_weight };
        Ok(Self { node: Mutex::new(node), mempool_file: Some(mempool_file) })
    }

    /// A chain with no files and no threads, for a simulator. The kernel still runs every script,
    /// but this crate applies the other consensus rules, and blocks extend only the tip.
    pub fn in_memory(options: Options) -> Result<Self> {
        options.check()?;
        let (chain, mempool) = (Chain::in_memory(), Mempool::new(options.mempool_mb));
        let node = Node { chain, mempool, block_weight: options.block_weight };
        Ok(Self { node: Mutex::new(node), mempool_file: None })
    }

    /// Answers one of Core's calls. `params` is an array, an object of named values, or null.
    pub fn call(&self, method: &str, params: &Value) -> Result<Value, RpcError> {
        let broken = |_| Code::Internal.says("an earlier call failed midway; restart the devnet");
        rpc::call(&mut *self.node.lock().map_err(broken)?, method, params)
    }
}

impl Drop for Devnet {
    fn drop(&mut self) {
        let Some(file) = &self.mempool_file else { return };
        let node = self.node.get_mut().unwrap_or_else(PoisonError::into_inner);
        let mut bytes = MEMPOOL_HEADER.to_vec();
        node.mempool.in_order().for_each(|entry| bytes.extend(serialize(&entry.tx.body)));
        if let Err(error) = fs::write(file, bytes) {
            tracing::warn!("{}", Error::File(file.clone(), error));
        }
    }
}

/// The saved transactions, as far as they can be read.
fn read_mempool(path: &Path) -> Option<Vec<Transaction>> {
    let bytes = fs::read(path).ok()?;
    let mut rest = bytes.strip_prefix(MEMPOOL_HEADER)?;
    Some(std::iter::from_fn(|| Transaction::consensus_decode(&mut rest).ok()).collect())
}

impl Node {
    pub(crate) fn mine(
        &mut self,
        payee: ScriptBuf,
        transactions: Vec<Transaction>,
        fees: Amount,
    ) -> Result<Result<BlockHash, Reject>> {
        let (tip, height) = (self.chain.tip(), self.chain.next_height());
        let draft =
            Draft { parent: tip.hash, height, after: tip.median_time, payee, fees, transactions };
        Ok(self.add(draft.mine())?.map(|()| self.chain.tip().hash))
    }

    pub(crate) fn add(&mut self, block: Block) -> Result<Result<(), Reject>> {
        let is_checked = |tx: &Transaction| {
            self.mempool.graph().get(&tx.compute_txid()).is_some_and(|it| it.tx.body == *tx)
        };
        Ok(self
            .chain
            .add(block, is_checked)?
            .map(|shift| self.mempool.handle_shift(&self.chain, &shift)))
    }
}
