//! Bitcoin Core's consensus engine, which has the last word on blocks and scripts.

use std::path::Path;

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Block, BlockHash, Transaction, TxOut};
use bitcoinkernel::prelude::BlockHashExt;
use bitcoinkernel::{
    ChainType, ChainstateManager, Context, KernelError, PrecomputedTransactionData, ScriptPubkey,
};
use tempfile::TempDir;

use crate::error::{Error, Result};

/// A chainstate that lasts as long as the value. Fields drop in the order that the kernel needs.
pub(super) struct Kernel {
    manager: ChainstateManager,
    _context: Context,
    _folder: TempDir,
}

impl Kernel {
    /// Starts at the genesis block, with its files under `scratch`.
    pub(super) fn new(scratch: &Path) -> Result<Self> {
        let folder = tempfile::tempdir_in(scratch).map_err(Error::file(scratch))?;
        let path =
            folder.path().to_str().ok_or(Error::Option("the folder's name must be UTF-8"))?;
        let context = Context::builder().chain_type(ChainType::Regtest).build()?;
        let manager = ChainstateManager::builder(&context, path, &format!("{path}/blocks"))?
            .worker_threads(0)
            .block_tree_db_in_memory(true)
            .chainstate_db_in_memory(true)
            .build()?;
        Ok(Self { manager, _context: context, _folder: folder })
    }

    /// Whether the block is stored. Its spends are judged only once its branch is the longest.
    pub(super) fn offer(&self, block: &Block) -> bool {
        bitcoinkernel::Block::new(&serialize(block))
            .is_ok_and(|block| !self.manager.process_block(&block).is_rejected())
    }

    pub(super) fn tip(&self) -> BlockHash {
        BlockHash::from_byte_array(self.manager.active_chain().tip().block_hash().to_bytes())
    }
}

/// The first input whose script fails under the consensus rules. Amounts must be in range.
pub(crate) fn failing_input(tx: &Transaction, prevouts: &[TxOut]) -> Option<usize> {
    let search = || -> Result<_, KernelError> {
        let spent = prevouts.iter().map(|output| {
            Ok((ScriptPubkey::new(output.script_pubkey.as_bytes())?, output.value.to_sat() as i64))
        });
        let spent = spent.collect::<Result<Vec<_>, KernelError>>()?;
        let outputs: Vec<_> =
            spent.iter().map(|(script, sats)| bitcoinkernel::TxOut::new(script, *sats)).collect();
        let tx = bitcoinkernel::Transaction::new(&serialize(tx))?;
        let data = PrecomputedTransactionData::new(&tx, &outputs)?;
        let flags = Some(bitcoinkernel::VERIFY_ALL);
        Ok(spent.iter().enumerate().position(|(input, (script, sats))| {
            bitcoinkernel::verify(script, Some(*sats), &tx, input, flags, &data).is_err()
        }))
    };
    // What the kernel cannot read does not pass.
    search().unwrap_or(Some(0))
}
