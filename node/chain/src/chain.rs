//! The handle that joins the follower, the wallet and the broadcaster over one database.

use std::path::Path;
use std::time::Instant;

use arktower_protocol::keychain::Keychain;
use arktower_protocol::onchain::{OutputState, SeenTx};
use arktower_protocol::units::{Blocks, Height};
use arktower_store::{Batch, Store};
use bitcoin::{FeeRate, Network, OutPoint, Txid};

use crate::broadcaster::{Book, Schedule};
use crate::error::Result;
use crate::fee::{MIN_RATE, times};
use crate::follower::Follower;
use crate::rpc::{Market, Rpc};
use crate::wallet::{MATURITY, Wallet};
use crate::{Alarm, Blind, Event, Transport};

const FORMAT: u32 = 1;

/// How to reach Core, and what to pay at most.
#[non_exhaustive]
pub struct Config {
    /// Carries the calls.
    pub transport: Box<dyn Transport>,
    /// The highest rate to pay for a transaction and its fee child together.
    pub max_fee_rate: FeeRate,
    /// The first block that a new node reads. Without one, it starts after the tip, or before
    /// its first address if that is older.
    pub birthday: Option<Height>,
}

impl Config {
    /// A cap of 500 sat/vB, and no birthday.
    pub fn new(transport: impl Transport + 'static) -> Self {
        Self { transport: Box::new(transport), max_fee_rate: times(MIN_RATE, 500), birthday: None }
    }
}

/// A node's view of the chain, its on-chain wallet, and its transactions.
pub struct Chain {
    pub(crate) store: Store,
    pub(crate) rpc: Rpc,
    pub(crate) network: Network,
    pub(crate) cap: FeeRate,
    pub(crate) follower: Follower,
    pub(crate) wallet: Wallet,
    pub(crate) book: Book,
    pub(crate) schedule: Schedule,
}

impl Chain {
    /// Opens or creates the database in `dir`. Core need not be running.
    pub fn open(dir: &Path, network: Network, keychain: &Keychain, config: Config) -> Result<Self> {
        let store = Store::open(dir, "chain", FORMAT)?;
        Ok(Self {
            rpc: Rpc(config.transport),
            network,
            cap: config.max_fee_rate.max(MIN_RATE),
            follower: Follower::load(&store, network, config.birthday)?,
            wallet: Wallet::load(&store, network, keychain)?,
            book: Book::load(&store)?,
            schedule: Schedule::Now,
            store,
        })
    }

    /// Sets k, the deepest reorg that raises no alarm. It is 6 after each [`Self::open`].
    pub fn set_depth(&mut self, k: Blocks) {
        self.follower.depth = k;
    }

    /// The next change of the chain: the same one until it is acknowledged, even after a crash.
    /// Trouble with Core is no error here, and shows in [`Self::sight`].
    pub fn next_event(&mut self, now: Instant) -> Result<Option<Event>> {
        self.follower.next_event(&self.rpc, now)
    }

    /// Records that the last event is durably handled, and applies it to the wallet and the jobs.
    pub fn acknowledge(&mut self) -> Result<()> {
        let mut batch = Batch::default();
        match self.follower.acknowledge(&mut batch)? {
            None => return Ok(()),
            Some(Event::Connected(block)) => {
                let txids: Vec<_> =
                    block.transactions.iter().map(|it| it.tx.compute_txid()).collect();
                self.wallet.connect(&block, &txids, &mut batch)?;
                self.book.connect(&block, &txids);
            }
            Some(Event::Disconnected { height, .. }) => {
                self.wallet.disconnect(height, &self.store, &mut batch)?;
                self.book.disconnect(height);
            }
        }
        self.schedule = Schedule::Now;
        self.commit(batch)
    }

    /// Writes `batch` with every change to the wallet and the jobs.
    pub(crate) fn commit(&mut self, mut batch: Batch) -> Result<()> {
        self.wallet.flush(&mut batch)?;
        self.book.flush(&mut batch)?;
        Ok(self.store.write(batch)?)
    }

    /// The last block that was acknowledged, or at which the node started.
    pub fn height(&self) -> Option<Height> {
        self.follower.height()
    }

    /// The tip's height, if the node has read every block and has heard from Core lately.
    pub fn sight(&self, now: Instant) -> Result<Height, Blind> {
        self.follower.sight(now)
    }

    /// The reorg deeper than k that nobody has cleared yet.
    pub fn alarm(&self) -> Option<Alarm> {
        self.follower.alarm
    }

    /// Clears the alarm, on a person's word.
    pub fn clear_alarm(&mut self) -> Result<()> {
        self.follower.clear_alarm()
    }

    /// The state of each outpoint at one tip of Core's, which may be ahead of [`Self::height`].
    pub fn outputs(&self, outpoints: &[OutPoint]) -> Result<Vec<OutputState>> {
        self.follower.check_core()?;
        Ok(self.rpc.outputs(outpoints)?.1)
    }

    /// Whether `outpoint` is a coinbase output that the next block cannot spend.
    pub fn is_immature(&self, outpoint: OutPoint) -> Result<bool> {
        self.follower.check_core()?;
        Ok(self.rpc.coinbase_depth(outpoint)?.is_some_and(|depth| depth < MATURITY))
    }

    /// A transaction with its prevouts, if it is in the mempool.
    pub fn mempool_transaction(&self, txid: Txid) -> Result<Option<SeenTx>> {
        self.follower.check_core()?;
        Ok(self.rpc.mempool_transaction(txid)?)
    }

    /// The rate that should confirm within `target` blocks, up to the cap.
    pub fn fee_rate(&self, target: Blocks) -> Result<FeeRate> {
        self.follower.check_core()?;
        Ok(Market::read(&self.rpc, self.network)?.rate(&self.rpc, target)?.min(self.cap))
    }
}
