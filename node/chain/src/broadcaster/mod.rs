//! The durable broadcaster, which holds every transaction until the chain has decided it.

mod bid;
mod book;
mod funding;
mod job;
mod pass;
mod record;
mod serve;

use arktower_protocol::units::Height;
use arktower_store::{Batch, Table};
use bitcoin::{OutPoint, Transaction, TxOut, Txid};

pub(crate) use book::Book;
pub use job::{Bump, Job, JobState, JobStatus, Obstacle, Role};
pub(crate) use pass::Schedule;

use crate::Chain;
use crate::error::Result;
use record::Record;

const TRANSACTIONS: Table<Txid, Transaction> = Table::new("transaction");

impl Chain {
    /// Stores a job, which goes out at the next [`Self::tick`]. Submitting it again can only bring
    /// its deadline forward, change its witness, or revive it if it was cancelled.
    pub fn submit(&mut self, job: Job) -> Result<Txid> {
        let txid = job.tx.compute_txid();
        self.submit_all([job]).map(|()| txid)
    }

    /// Submits all of the jobs, in any order, or none.
    pub fn submit_all(&mut self, jobs: impl IntoIterator<Item = Job>) -> Result<()> {
        let is_ours = |output: &TxOut| self.is_ours(&output.script_pubkey);
        let is_coin = |at: OutPoint| self.wallet.coin(at).is_some() || self.book.is_change(at);
        let records =
            jobs.into_iter().map(|job| Ok((Record::new(&job, is_ours, is_coin)?, job.tx)));
        let mut batch = Batch::default();
        for (mut record, tx) in records.collect::<Result<Vec<_>>>()? {
            let known = self.book.records.get(&record.txid);
            if known.map(|known| known.wtxid) != Some(record.wtxid) {
                batch.put(&TRANSACTIONS, &record.txid, &tx)?;
            }
            record = match known {
                None => {
                    record.number = self.book.records.len() as u64;
                    record
                }
                Some(known) => {
                    let mut merged = known.clone();
                    merged.deadline = known.deadline.into_iter().chain(record.deadline).min();
                    (merged.wtxid, merged.paid) = (record.wtxid, record.paid);
                    merged.is_cancelled = false;
                    merged
                }
            };
            self.wallet.hand_over(record.txid);
            if known != Some(&record) {
                self.book.records.insert(record.txid, record);
                self.schedule = Schedule::Now;
            }
        }
        self.commit(batch)
    }

    /// Replaces a job's deadline.
    pub fn set_deadline(&mut self, txid: Txid, deadline: Option<Height>) -> Result<()> {
        self.book.update(txid, |record| record.deadline = deadline);
        self.commit(Batch::default())
    }

    /// Stops sending and bumping a job. It can still confirm if it has been sent, so its coins are
    /// freed only once it is out of the mempool.
    pub fn cancel(&mut self, txid: Txid) -> Result<()> {
        self.book.update(txid, |record| record.is_cancelled = true);
        self.commit(Batch::default())
    }

    /// How a job stands, as of the last acknowledged block and the last tick.
    pub fn status(&self, txid: Txid) -> Option<JobStatus> {
        self.book.records.get(&txid).map(|record| self.book.status(record))
    }

    /// A job's transaction.
    pub fn transaction(&self, txid: Txid) -> Result<Option<Transaction>> {
        Ok(self.store.get(&TRANSACTIONS, &txid)?)
    }

    /// Every job, oldest first: the node's history on chain.
    pub fn jobs(&self) -> Result<Vec<(JobStatus, Transaction)>> {
        let mut records: Vec<_> = self.book.records.values().collect();
        records.sort_by_key(|record| record.number);
        let entry = |record: &Record| {
            Ok(self.transaction(record.txid)?.map(|tx| (self.book.status(record), tx)))
        };
        records.into_iter().filter_map(|record| entry(record).transpose()).collect()
    }
}
