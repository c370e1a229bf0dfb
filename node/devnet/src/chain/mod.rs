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
use bitcoin::{Block, BlockHash, Network, OutPoint, Script, TxOut, Txid};

pub(crate) use draft::{Draft, now};
use journal::{Journal, Record};
use kernel::Kernel;
pub(crate) use kernel::failing_input;
pub(crate) use spend::check_form;

use crate::error::{Error, Result};
use crate::reject::Reject;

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

pub(crate) struct Chain {
    kernel: Kernel,
    scratch: PathBuf,
    /// Every block, in the order of arrival. The numbers below are places in this list.
    blocks: Vec<Stored>,
    places: HashMap<BlockHash, usize>,
    /// By height, and never without the genesis block.
    active: Vec<usize>,
    invalid: Vec<BlockHash>,
    coins: HashMap<OutPoint, Coin>,
    /// Last, so that its lock is held until the kernel's files are gone.
    journal: Journal,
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
        let mut chain = Self {
            kernel: Kernel::new(&scratch)?,
            scratch,
            blocks: Vec::new(),
            places: HashMap::new(),
            active: vec![0],
            invalid: Vec::new(),
            coins: HashMap::new(),
            journal,
        };
        chain.store(genesis_block(Network::Regtest));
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
    pub(crate) fn add(&mut self, block: Block) -> Result<Result<Shift, Reject>> {
        let (hash, parent) = (block.block_hash(), block.header.prev_blockhash);
        if self.places.contains_key(&hash) {
            return Ok(Err(Reject::Rule("duplicate")));
        }
        if !self.places.contains_key(&parent) {
            return Ok(Err(Reject::Rule("prev-blk-not-found")));
        }
        if !self.kernel.offer(&block) || (parent == self.tip().hash && self.kernel.tip() != hash) {
            return Ok(Err(self.explain(&block)));
        }
        if let Err(error) = self.journal.add_block(&block) {
            self.renew_kernel()?;
            return Err(error);
        }
        self.store(block);
        Ok(Ok(self.follow()))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.journal.sync()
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
        let kernel = Kernel::new(&self.scratch)?;
        self.journal.set_invalid(&hashes)?;
        (self.kernel, self.invalid) = (kernel, hashes);
        self.replay();
        Ok(self.follow())
    }

    fn renew_kernel(&mut self) -> Result<()> {
        self.kernel = Kernel::new(&self.scratch)?;
        self.replay();
        Ok(())
    }

    fn replay(&self) {
        for stored in self.blocks.iter().skip(1).filter(|it| !self.invalid.contains(&it.hash)) {
            // The descendants of a block that is left out are refused for want of a parent.
            self.kernel.offer(&stored.block);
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

    /// Moves the index to the kernel's tip.
    fn follow(&mut self) -> Shift {
        let Some(&tip) = self.places.get(&self.kernel.tip()) else {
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
