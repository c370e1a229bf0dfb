//! One pass of the broadcaster over all its jobs.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use arktower_protocol::limits::DUST;
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use arktower_store::Batch;
use bitcoin::transaction::Version;
use bitcoin::{BlockHash, FeeRate, Network, OutPoint, TxOut, Txid};

use super::record::{Hook, Record};
use super::{Bump, Job, Obstacle, Role};
use crate::error::Result;
use crate::fee::{MIN_RATE, RELAXED, cost, less, wallet_vbytes};
use crate::rpc::Market;
use crate::{Chain, ChainError, RpcError};

/// How often the mempool is looked at between blocks.
const INTERVAL: Duration = Duration::from_secs(30);
/// The same on regtest, and after a pass that Core cut short.
const SHORT_INTERVAL: Duration = Duration::from_secs(1);
/// The reserve is weaker until a split confirms.
const SPLIT_TARGET: Blocks = Blocks::new(2);

/// When the next pass is due.
pub(crate) enum Schedule {
    Now,
    At(Instant),
    /// The last pass failed, and that has been logged.
    Retry(Instant),
    /// When a block or a job comes.
    Idle,
}

/// What holds throughout a pass.
pub(super) struct Pass {
    pub(super) tip: Height,
    hash: BlockHash,
    market: Option<Market>,
    pub(super) deadlines: HashMap<Txid, Height>,
}

impl Pass {
    pub(super) fn market(&mut self, chain: &Chain) -> Result<&mut Market> {
        Ok(match &mut self.market {
            Some(market) => market,
            unread => unread.insert(Market::read(&chain.rpc, chain.network)?),
        })
    }

    pub(super) fn rate(&mut self, chain: &Chain, target: Blocks) -> Result<FeeRate> {
        Ok(self.market(chain)?.rate(&chain.rpc, target)?)
    }

    /// Sorts the nearest deadline first.
    pub(super) fn rank(&self, txid: Txid) -> Height {
        self.deadlines.get(&txid).copied().unwrap_or(Height::MAX)
    }

    /// Ends the pass if Core has a block that the wallet has not seen.
    pub(super) fn look(&self, chain: &Chain, outpoints: &[OutPoint]) -> Result<Vec<OutputState>> {
        match chain.rpc.outputs(outpoints)? {
            (Some(tip), _) if tip != self.hash => Err(RpcError::TipMoving.into()),
            (_, states) => Ok(states),
        }
    }
}

impl Chain {
    /// Sends, bumps and tidies whatever is due. It waits while the node is behind Core, and fails
    /// only if the node must stop.
    pub fn tick(&mut self, now: Instant) -> Result<()> {
        let Some((tip, hash)) = self.follower.tip() else { return Ok(()) };
        match self.schedule {
            Schedule::Now => {}
            Schedule::At(due) | Schedule::Retry(due) if now >= due => {}
            _ => return Ok(()),
        }
        let outcome = self.pass(Pass { tip, hash, market: None, deadlines: HashMap::new() });
        let is_busy = |it: &Record| it.is_live() || it.in_mempool || it.pending_child().is_some();
        let interval = if self.network == Network::Regtest { SHORT_INTERVAL } else { INTERVAL };
        self.schedule = match outcome {
            Err(error) if error.is_fatal() => return Err(error),
            Err(ChainError::Rpc(RpcError::TipMoving)) => Schedule::At(now + SHORT_INTERVAL),
            Err(error) => {
                if !matches!(self.schedule, Schedule::Retry(_)) {
                    tracing::warn!(%error, "the broadcaster is held up, and will try again");
                }
                Schedule::Retry(now + SHORT_INTERVAL)
            }
            Ok(()) if self.book.records.values().any(is_busy) => Schedule::At(now + interval),
            Ok(()) => Schedule::Idle,
        };
        self.commit(Batch::default())
    }

    fn pass(&mut self, mut pass: Pass) -> Result<()> {
        self.probe(&pass)?;
        self.book.spread_conflicts();
        self.check_mempool(&pass)?;
        self.sweep_leftovers(&mut pass)?;

        pass.deadlines = self.book.deadlines();
        let mut queue: Vec<_> = self.book.live().map(|job| (job.number, job.txid)).collect();
        queue.sort_by_key(|(number, txid)| (pass.rank(*txid), *number));
        for (_, txid) in queue {
            self.attend(txid, &mut pass)?;
        }

        if let Some(split) = self.plan_split() {
            let rate = pass.rate(self, SPLIT_TARGET)?.min(self.cap);
            if let Some(job) = self.build_split(split, rate)? {
                let txid = self.submit(job)?;
                self.attend(txid, &mut pass)?;
            }
        }
        Ok(())
    }

    fn attend(&mut self, txid: Txid, pass: &mut Pass) -> Result<()> {
        let Some(record) = self.book.records.get(&txid).cloned() else { return Ok(()) };
        let obstacle = self.serve(&record, pass)?;
        let kind = std::mem::discriminant;
        if let Some(new) = &obstacle
            && !matches!(new, Obstacle::Parent | Obstacle::LockTime)
            && self.book.obstacle(txid).map(kind) != Some(kind(new))
        {
            tracing::warn!(%txid, role = %record.role, "a transaction is held up: {new}");
        }
        self.book.memo(txid).obstacle = obstacle;
        Ok(())
    }

    /// Finds the jobs that were in a block before they were submitted. Later blocks tell of
    /// themselves, so this is needed once.
    fn probe(&mut self, pass: &Pass) -> Result<()> {
        let is_probed = |txid| self.book.memos.get(&txid).is_some_and(|memo| memo.is_probed);
        let outpoints: Vec<_> = (self.book.live().filter(|record| !is_probed(record.txid)))
            .flat_map(|job| (0..job.output_count).map(|vout| OutPoint::new(job.txid, vout)))
            .collect();
        let states = pass.look(self, &outpoints)?;
        let mut found = Vec::new();
        for (at, state) in outpoints.iter().zip(states) {
            self.book.memo(at.txid).is_probed = true;
            if let OutputState::Confirmed { confirmations, .. } = state {
                found.push((pass.tip + Blocks::new(1) - confirmations, at.txid));
            }
        }
        // Lowest first, so that a parent gets its own height where that is known.
        found.sort();
        found.into_iter().for_each(|(height, txid)| self.book.confirm(txid, height));
        Ok(())
    }

    /// Frees the coins of whatever has left the mempool, before any coin is handed out.
    fn check_mempool(&mut self, pass: &Pass) -> Result<()> {
        let (mut asked, mut outpoints) = (Vec::new(), Vec::new());
        for record in self.book.records.values() {
            if let Some(input) = record.spends().next()
                && record.may_hold_coins()
            {
                asked.push(record.txid);
                outpoints.extend([input, record.hook.as_ref().map_or(input, |hook| hook.outpoint)]);
            }
        }
        let states = pass.look(self, &outpoints)?;
        for (txid, [input, hook]) in asked.into_iter().zip(states.as_chunks().0) {
            self.book.update(txid, |record| {
                record.in_mempool = input.spender() == Some(txid);
                record.set_spender(hook.spender());
            });
        }
        Ok(())
    }

    /// Moves into the wallet what confirmed jobs have left in the outputs of registered keys.
    fn sweep_leftovers(&mut self, pass: &mut Pass) -> Result<()> {
        let fee = |rate| cost(rate, wallet_vbytes(1, 1));
        let is_worth =
            |hook: &Hook, rate| less(hook.output.value, fee(rate)) >= fee(rate).max(DUST);
        let hooks: Vec<_> = (self.book.records.values())
            .filter(|record| record.confirmed.is_some())
            .filter_map(|record| record.hook.as_ref())
            .filter(|hook| matches!(hook.kind, Bump::Key { .. }) && hook.spent.is_none())
            .filter(|hook| is_worth(hook, MIN_RATE))
            .filter(|hook| self.wallet.keys.is_registered(&hook.output.script_pubkey))
            .filter(|hook| !self.book.live().any(|job| job.spends().any(|at| at == hook.outpoint)))
            .cloned()
            .collect();
        let outpoints: Vec<_> = hooks.iter().map(|hook| hook.outpoint).collect();
        for (hook, state) in hooks.into_iter().zip(pass.look(self, &outpoints)?) {
            if state == OutputState::Absent {
                let spent = Hook { spent: Some(pass.tip), ..hook };
                self.book.update(spent.outpoint.txid, |record| record.hook = Some(spent));
                continue;
            }
            let rate = pass.rate(self, RELAXED)?.min(self.cap);
            if state.spender().is_none() && is_worth(&hook, rate) {
                let (fee, script_pubkey) = (fee(rate), self.wallet.keys.change_script()?);
                let output = TxOut { value: hook.output.value - fee, script_pubkey };
                let tx = self.wallet.build(
                    Version::TWO,
                    [(hook.outpoint, hook.output)],
                    vec![output],
                )?;
                self.submit(Job {
                    tx,
                    role: Role::Sweep,
                    fee,
                    bump: Bump::Wallet,
                    deadline: None,
                })?;
            }
        }
        Ok(())
    }
}
