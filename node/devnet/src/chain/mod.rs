//! The blocks and the UTXO set. The kernel chooses the tip, and this index follows it.

mod draft;
mod journal;
mod kernel;
mod spend;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{fs, iter};

use arktower_protocol::units::{Blocks, Height};
use bitcoin::constants::genesis_block;
use bitcoin::{Block, BlockHash, Network, OutPoint, Script, Transaction, TxOut, Txid};

pub(crate) use draft::{Draft, now};
use journal::{Journal, Record};
use kernel::Kernel;
pub(crate) use kernel::failing_input;
pub(crate) use spend::check_form;

use crate::error::{Error, Result};
use crate::reject::{Reject, require};

const MEDIAN_SPAN: usize = 11;
const MAX_SCRIPT_BYTES: usize = 10_000;

#[derive(Clone)]
pub(crate) struct Coin {
    pub(crate) output: TxOut,
    pub(crate) height: Height,
    pub(crate) is_coinbase: bool,
}

pub(crate) struct Stored {
    pub(crate) block: Block,
    pub(crate) hash: BlockHash,
    pub(crate) height: Height,
    pub(crate) median_time: u32,
    pub(crate) txids: Vec<Txid>,
    /// The coins that each transaction spent. Empty if the block was never in the chain.
    pub(crate) spent: Vec<Vec<Coin>>,
    parent: Option<usize>,
}

/// The blocks that left the chain and those that joined it, each oldest first.
pub(crate) struct Shift {
    pub(crate) left: Vec<BlockHash>,
    pub(crate) joined: Vec<BlockHash>,
}

/// The kernel, and the files from which it comes back.
struct Files {
    kernel: Kernel,
    scratch: PathBuf,
    /// Last, so that its lock is held until the kernel's files are gone.
    journal: Journal,
}

pub(crate) struct Chain {
    /// A chain in memory has none.
    files: Option<Files>,
    /// Every block, in the order of arrival. The numbers below are places in this list.
    blocks: Vec<Stored>,
    places: HashMap<BlockHash, usize>,
    /// By height, and never without the genesis block.
    active: Vec<usize>,
    invalid: Vec<BlockHash>,
    coins: HashMap<OutPoint, Coin>,
}

pub(crate) fn is_unspendable(script: &Script) -> bool {
    script.is_op_return() || script.len() > MAX_SCRIPT_BYTES
}

impl Chain {
    /// Opens the chain in `folder`, and has the kernel validate all of it again.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        fs::create_dir_all(folder).map_err(Error::file(folder))?;
        let (journal, records) = Journal::open(folder)?;
        let scratch = folder.join("kernel-scratch");
        if scratch.exists() {
            fs::remove_dir_all(&scratch).map_err(Error::file(&scratch))?;
        }
        fs::create_dir(&scratch).map_err(Error::file(&scratch))?;
        let files = Some(Files { kernel: Kernel::new(&scratch)?, scratch, journal });
        let mut chain = Self { files, ..Self::in_memory() };
        for record in records {
            match record {
                Record::Block(block) => chain.store(block),
                Record::Invalid(hashes) => chain.invalid = hashes,
            }
        }
        chain.replay();
        chain.follow();
        Ok(chain)
    }

    /// A chain without the kernel's chainstate. It takes blocks on its tip only.
    pub(crate) fn in_memory() -> Self {
        let (blocks, places, invalid, coins) = Default::default();
        let mut chain = Self { files: None, blocks, places, active: vec![0], invalid, coins };
        chain.store(genesis_block(Network::Regtest));
        chain
    }

    pub(crate) fn tip(&self) -> &Stored {
        &self.blocks[self.active.last().copied().unwrap_or(0)]
    }

    pub(crate) fn next_height(&self) -> Height {
        self.tip().height + Blocks::new(1)
    }

    pub(crate) fn at(&self, height: Height) -> Option<&Stored> {
        self.active.get(height.get() as usize).map(|&place| &self.blocks[place])
    }

    pub(crate) fn block(&self, hash: &BlockHash) -> Option<&Stored> {
        self.places.get(hash).map(|&place| &self.blocks[place])
    }

    pub(crate) fn is_active(&self, stored: &Stored) -> bool {
        self.at(stored.height).is_some_and(|active| active.hash == stored.hash)
    }

    pub(crate) fn coin(&self, outpoint: &OutPoint) -> Option<&Coin> {
        self.coins.get(outpoint)
    }

    pub(crate) fn coins(&self) -> impl Iterator<Item = (&OutPoint, &Coin)> {
        self.coins.iter()
    }

    /// Whether an output of the transaction is in the UTXO set.
    pub(crate) fn has_outputs(&self, txid: Txid, outputs: usize) -> bool {
        (0..outputs as u32).any(|vout| self.coins.contains_key(&OutPoint::new(txid, vout)))
    }

    /// Takes a block on any branch. It is durable after [`Self::sync`].
    ///
    /// A chain in memory does not run the scripts of a transaction again that `is_checked`.
    pub(crate) fn add(
        &mut self,
        block: Block,
        is_checked: impl Fn(&Transaction) -> bool,
    ) -> Result<Result<Shift, Reject>> {
        let (hash, parent) = (block.block_hash(), block.header.prev_blockhash);
        if self.places.contains_key(&hash) {
            return Ok(Err(Reject::Rule("duplicate")));
        }
        if !self.places.contains_key(&parent) {
            return Ok(Err(Reject::Rule("prev-blk-not-found")));
        }
        let extends = parent == self.tip().hash;
        let Some(Files { kernel, scratch, journal }) = &mut self.files else {
            let checked = require(extends, "inconclusive-not-best-prevblk");
            return Ok(checked.and_then(|()| self.find_fault(&block, is_checked)).map(|()| {
                self.store(block);
                self.follow()
            }));
        };
        if !kernel.offer(&block) || (extends && kernel.tip() != hash) {
            return Ok(Err(self.explain(&block)));
        }
        if let Err(error) = journal.add_block(&block) {
            *kernel = Kernel::new(scratch)?;
            self.replay();
            return Err(error);
        }
        self.store(block);
        Ok(Ok(self.follow()))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.files.as_ref().map_or(Ok(()), |files| files.journal.sync())
    }

    pub(crate) fn invalidate(&mut self, hash: BlockHash) -> Result<Shift> {
        self.set_invalid(self.invalid.iter().copied().chain([hash]).collect())
    }

    /// Lifts the verdict on a block, its ancestors and its descendants.
    pub(crate) fn reconsider(&mut self, hash: BlockHash) -> Result<Shift> {
        let descends = |child: &BlockHash, from: &BlockHash| {
            self.lineage(self.places.get(child).copied()).any(|at| self.blocks[at].hash == *from)
        };
        let unrelated = |other: &BlockHash| !descends(other, &hash) && !descends(&hash, other);
        self.set_invalid(self.invalid.iter().copied().filter(unrelated).collect())
    }

    /// The kernel cannot be told that a block is invalid, so a new one is never shown it.
    fn set_invalid(&mut self, hashes: Vec<BlockHash>) -> Result<Shift> {
        if let Some(files) = &mut self.files {
            let kernel = Kernel::new(&files.scratch)?;
            files.journal.set_invalid(&hashes)?;
            files.kernel = kernel;
        }
        self.invalid = hashes;
        self.replay();
        Ok(self.follow())
    }

    fn replay(&self) {
        let Some(Files { kernel, .. }) = &self.files else { return };
        for stored in self.blocks.iter().skip(1).filter(|it| !self.invalid.contains(&it.hash)) {
            // The descendants of a block that is left out are refused for want of a parent.
            kernel.offer(&stored.block);
        }
    }

    fn lineage(&self, place: Option<usize>) -> impl Iterator<Item = usize> {
        iter::successors(place, |&place| self.blocks[place].parent)
    }

    fn store(&mut self, block: Block) {
        let parent = self.places.get(&block.header.prev_blockhash).copied();
        let earlier = self.lineage(parent).map(|place| self.blocks[place].block.header.time);
        let mut times: Vec<_> =
            iter::once(block.header.time).chain(earlier).take(MEDIAN_SPAN).collect();
        times.sort_unstable();
        let hash = block.block_hash();
        self.places.insert(hash, self.blocks.len());
        self.blocks.push(Stored {
            hash,
            height: parent.map_or(Height::new(0), |at| self.blocks[at].height + Blocks::new(1)),
            median_time: times[times.len() / 2],
            txids: block.txdata.iter().map(|tx| tx.compute_txid()).collect(),
            spent: Vec::new(),
            parent,
            block,
        });
    }

    /// The kernel's tip, or else the end of the first longest branch that holds no invalid block.
    fn best(&self) -> Option<usize> {
        if let Some(files) = &self.files {
            return self.places.get(&files.kernel.tip()).copied();
        }
        let mut is_valid = Vec::new();
        for stored in &self.blocks {
            let descends = stored.parent.is_none_or(|parent| is_valid[parent]);
            is_valid.push(descends && !self.invalid.contains(&stored.hash));
        }
        let valid = (0..self.blocks.len()).rev().filter(|&place| is_valid[place]);
        valid.max_by_key(|&place| self.blocks[place].height)
    }

    /// Moves the index to the best tip.
    fn follow(&mut self) -> Shift {
        let Some(tip) = self.best() else {
            return Shift { left: Vec::new(), joined: Vec::new() };
        };
        let mut joined: Vec<_> =
            self.lineage(Some(tip)).take_while(|&at| !self.is_active(&self.blocks[at])).collect();
        joined.reverse();
        let kept = self.blocks[tip].height.get() as usize + 1 - joined.len();
        let left = self.active.split_off(kept);
        left.iter().rev().for_each(|&place| self.disconnect(place));
        joined.iter().for_each(|&place| self.connect(place));
        self.active.extend(&joined);
        let hashes = |places: &[usize]| places.iter().map(|&at| self.blocks[at].hash).collect();
        Shift { left: hashes(&left), joined: hashes(&joined) }
    }

    fn connect(&mut self, place: usize) {
        let Stored { block, txids, height, spent, .. } = &mut self.blocks[place];
        spent.clear();
        for (tx, &txid) in block.txdata.iter().zip(txids.iter()) {
            let inputs = tx.input.iter();
            spent.push(inputs.filter_map(|it| self.coins.remove(&it.previous_output)).collect());
            let outputs = (0..).zip(&tx.output);
            for (vout, output) in outputs.filter(|(_, it)| !is_unspendable(&it.script_pubkey)) {
                let coin =
                    Coin { output: output.clone(), height: *height, is_coinbase: tx.is_coinbase() };
                self.coins.insert(OutPoint::new(txid, vout), coin);
            }
        }
    }

    fn disconnect(&mut self, place: usize) {
        let Stored { block, txids, spent, .. } = &self.blocks[place];
        for ((tx, &txid), coins) in block.txdata.iter().zip(txids).zip(spent).rev() {
            for vout in 0..tx.output.len() as u32 {
                self.coins.remove(&OutPoint::new(txid, vout));
            }
            let outpoints = tx.input.iter().map(|input| input.previous_output);
            self.coins.extend(outpoints.zip(coins.iter().cloned()));
        }
    }
}
