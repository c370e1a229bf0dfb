//! All jobs, and what blocks do to them.

use std::collections::{BTreeMap, HashMap};

use arktower_protocol::units::{Blocks, Height};
use arktower_store::{Batch, Mirror, Store};
use bitcoin::{FeeRate, OutPoint, Txid};

use super::record::Record;
use super::{Bump, JobStatus, Obstacle, Role};
use crate::Block;
use crate::error::Result;

/// What is remembered about a live job until the next restart.
#[derive(Default)]
pub(super) struct Memo {
    pub(super) obstacle: Option<Obstacle>,
    /// Whether it is known not to have confirmed before the node began to look for it.
    pub(super) is_probed: bool,
    /// The tip at the last look, and the rate at which it then stood in the mempool.
    pub(super) stood: Option<(Height, FeeRate)>,
    /// The rate at which it missed the last block.
    pub(super) missed: Option<FeeRate>,
    /// The tip at which its last child was accepted.
    pub(super) bumped: Option<Height>,
}

pub(crate) struct Book {
    pub(crate) records: Mirror<Txid, Record>,
    pub(super) memos: BTreeMap<Txid, Memo>,
}

impl Book {
    pub(crate) fn load(store: &Store) -> Result<Self> {
        Ok(Self { records: Mirror::load(store, "job")?, memos: BTreeMap::new() })
    }

    pub(crate) fn flush(&mut self, batch: &mut Batch) -> Result<()> {
        Ok(self.records.flush(batch)?)
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = &Record> {
        self.records.values().filter(|record| record.is_live())
    }

    pub(crate) fn is_live(&self, txid: Txid) -> bool {
        self.records.get(&txid).is_some_and(Record::is_live)
    }

    /// Whether a job with a deadline may need a fee coin.
    pub(crate) fn has_claims(&self) -> bool {
        let needs_coin =
            |record: &Record| record.hook.as_ref().is_some_and(|it| it.kind != Bump::Wallet);
        self.live().any(|record| record.deadline.is_some() && needs_coin(record))
    }

    pub(super) fn is_change(&self, outpoint: OutPoint) -> bool {
        self.records.get(&outpoint.txid).is_some_and(|parent| parent.is_change(outpoint.vout))
    }

    pub(super) fn memo(&mut self, txid: Txid) -> &mut Memo {
        self.memos.entry(txid).or_default()
    }

    pub(super) fn obstacle(&self, txid: Txid) -> Option<&Obstacle> {
        self.memos.get(&txid)?.obstacle.as_ref()
    }

    /// Changes a record, and has it written only if that made a difference.
    pub(super) fn update(&mut self, txid: Txid, change: impl FnOnce(&mut Record)) {
        let Some(mut record) = self.records.get(&txid).cloned() else { return };
        change(&mut record);
        if self.records.get(&txid) != Some(&record) {
            self.records.insert(txid, record);
        }
    }

    pub(super) fn status(&self, record: &Record) -> JobStatus {
        JobStatus {
            txid: record.txid,
            role: record.role,
            state: record.state(),
            deadline: record.deadline,
            fee: record.fee(),
            error: self.obstacle(record.txid).filter(|_| record.is_live()).cloned(),
        }
    }

    /// The open jobs that spend each outpoint.
    fn spenders(&self) -> BTreeMap<OutPoint, Vec<Txid>> {
        let mut spenders = BTreeMap::<_, Vec<_>>::new();
        for record in self.records.values().filter(|record| record.is_open()) {
            record.spends().for_each(|at| spenders.entry(at).or_default().push(record.txid));
        }
        spenders
    }

    pub(crate) fn connect(&mut self, block: &Block, txids: &[Txid]) {
        let spenders = self.spenders();
        for (seen, txid) in block.transactions.iter().zip(txids) {
            self.confirm(*txid, block.height);
            for at in seen.tx.input.iter().map(|input| input.previous_output) {
                for loser in spenders.get(&at).into_iter().flatten().filter(|job| *job != txid) {
                    self.lose(*loser, (*txid, block.height));
                }
                self.update(at.txid, |parent| {
                    if let Some(hook) = parent.hook.as_mut().filter(|hook| hook.outpoint == at) {
                        hook.spent = Some(block.height);
                        parent.set_spender(Some(*txid));
                    }
                });
            }
        }
        self.spread_conflicts();
    }

    /// A confirmed job's ancestors are confirmed too, at that height or below.
    pub(super) fn confirm(&mut self, txid: Txid, height: Height) {
        let mut queue = vec![txid];
        while let Some(txid) = queue.pop() {
            if self.records.get(&txid).is_some_and(|record| record.confirmed.is_none())
                && let Some(record) = self.records.edit(&txid)
            {
                (record.confirmed, record.conflict, record.in_mempool) =
                    (Some(height), None, false);
                tracing::info!(%txid, role = %record.role, %height, "transaction confirmed");
                queue.extend(record.spends().map(|at| at.txid));
                self.memos.remove(&txid);
            }
        }
    }

    fn lose(&mut self, txid: Txid, conflict: (Txid, Height)) {
        if let Some(record) = self.records.edit(&txid).filter(|record| record.is_open()) {
            tracing::info!(%txid, role = %record.role, by = %conflict.0, "transaction conflicted");
            (record.conflict, record.in_mempool, record.child) = (Some(conflict), false, None);
            self.memos.remove(&txid);
        }
    }

    /// A job falls with its parent.
    pub(super) fn spread_conflicts(&mut self) {
        let spenders = self.spenders();
        let conflict = |txid| self.records.get(&txid)?.conflict;
        let mut queue: Vec<_> =
            spenders.keys().filter_map(|at| Some((at.txid, conflict(at.txid)?))).collect();
        while let Some((parent, conflict)) = queue.pop() {
            let outputs = OutPoint::new(parent, 0)..=OutPoint::new(parent, u32::MAX);
            for txid in spenders.range(outputs).flat_map(|(_, jobs)| jobs) {
                if self.records.get(txid).is_some_and(Record::is_open) {
                    self.lose(*txid, conflict);
                    queue.push((*txid, conflict));
                }
            }
        }
    }

    pub(crate) fn disconnect(&mut self, height: Height) {
        let is_undone = |at: &mut Height| *at >= height;
        for txid in self.records.keys().copied().collect::<Vec<_>>() {
            self.update(txid, |record| {
                // Core takes an undone transaction back into its mempool; the next pass checks.
                record.in_mempool |= record.confirmed.take_if(is_undone).is_some();
                record.conflict.take_if(|(_, at)| is_undone(at));
                record.hook.as_mut().and_then(|hook| hook.spent.take_if(is_undone));
            });
        }
        self.memos.clear();
    }

    /// When each live job must confirm for itself and its descendants to be in time.
    pub(super) fn deadlines(&self) -> HashMap<Txid, Height> {
        let mut queue: Vec<_> =
            self.live().filter_map(|job| Some((job.txid, job.deadline?))).collect();
        let mut due = HashMap::new();
        while let Some((txid, deadline)) = queue.pop() {
            let Some(record) = self.records.get(&txid).filter(|it| it.is_live()) else { continue };
            if due.get(&txid).is_some_and(|known| *known <= deadline) {
                continue;
            }
            due.insert(txid, deadline);
            let step = |delay: Blocks| deadline - delay.max(Blocks::new(1));
            queue.extend(record.inputs.iter().map(|it| (it.outpoint.txid, step(it.delay))));
        }
        let is_starved =
            |txid: Txid| matches!(self.obstacle(txid), Some(Obstacle::NoFeeCoin { .. }));
        let starved = due.iter().filter(|(txid, _)| is_starved(**txid)).map(|(_, at)| *at).min();
        let mut oldest_first: Vec<_> = self.live().collect();
        oldest_first.sort_by_key(|record| record.number);
        for record in oldest_first {
            // Whatever spends a job's change has taken over the bumping of both.
            let parents = record.spends().filter(|at| self.is_change(*at));
            let inherited = parents.filter_map(|at| due.get(&at.txid).copied());
            // A split makes the coin for which a starved job waits.
            let awaited =
                starved.filter(|_| record.role == Role::Split).map(|at| at - Blocks::new(1));
            let earliest = inherited.chain(awaited).chain(due.get(&record.txid).copied()).min();
            due.extend(earliest.map(|deadline| (record.txid, deadline)));
        }
        due
    }
}
