//! Unilateral exits: a coin's history goes on chain, and after t_u the coin goes to the wallet.

use std::collections::{BTreeMap, BTreeSet};

use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_api::order::Quote;
use arktower_chain::{CHILD_VBYTES, Job, Role};
use arktower_ledger::acceptance::Reason;
use arktower_protocol::onchain::PathState;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::virtual_tx::{SignedTx, TxKind};
use bitcoin::{Amount, OutPoint, Txid, Weight};

use crate::coin::{Coin, Standing, Task, total};
use crate::fault::Result;
use crate::journal::ActivityId;
use crate::node::Node;
use crate::reclaim::{SWEEP, Spend};
use crate::wallet::Progress;
use crate::watch::Untouched;

/// The size of some transactions, each counted once, with their fee children.
#[derive(Default)]
pub(crate) struct Load {
    txids: BTreeSet<Txid>,
    pub(crate) vbytes: u64,
}

impl Load {
    pub(crate) fn of<'a>(txs: impl IntoIterator<Item = &'a SignedTx>) -> Self {
        let mut load = Self::default();
        load.add(txs);
        load
    }

    pub(crate) fn add<'a>(&mut self, txs: impl IntoIterator<Item = &'a SignedTx>) {
        let new = txs.into_iter().filter(|tx| self.txids.insert(tx.txid));
        self.vbytes += new.map(|tx| tx.tx.vsize() as u64 + CHILD_VBYTES).sum::<u64>();
    }
}

fn pending<'a>(coin: &'a Coin, path: &'a PathState) -> impl Iterator<Item = &'a SignedTx> {
    coin.history.transactions().into_iter().filter(|tx| path.pending.contains(&tx.txid))
}

/// The blocks that `txs`, parents first, need at one level a block.
fn levels<'a>(txs: impl Iterator<Item = &'a SignedTx>) -> Blocks {
    let mut levels = BTreeMap::new();
    for tx in txs {
        let parents =
            tx.tx.input.iter().filter_map(|input| levels.get(&input.previous_output.txid));
        levels.insert(tx.txid, parents.max().copied().unwrap_or(0) + 1);
    }
    Blocks::new(levels.into_values().max().unwrap_or(0))
}

impl Node {
    /// The fee for publishing `txs`, and for so many sweeps.
    pub(crate) fn exit_fee<'a>(
        &self,
        txs: impl IntoIterator<Item = &'a SignedTx>,
        sweeps: usize,
    ) -> Result<Amount> {
        self.fee_for(Weight::from_vb_unchecked(Load::of(txs).vbytes) + SWEEP * sweeps as u64)
    }

    pub(crate) fn quote_exit(&self, outpoints: &[OutPoint]) -> Result<Quote> {
        let mut untouched = Untouched::new();
        let coins = outpoints.iter().filter_map(|outpoint| self.coins.get(outpoint));
        let located = coins.map(|coin| Ok((coin, self.locate(coin, &mut untouched)?)));
        let located = located.collect::<Result<Vec<_>>>()?;
        let all = || located.iter().flat_map(|(coin, path)| pending(coin, path));
        let mut notes = Vec::new();
        for (coin, path) in &located {
            let (at, value, cost) =
                (coin.vtxo.outpoint, coin.amount(), self.exit_fee(pending(coin, path), 1)?);
            if value <= cost {
                let (value, cost) = (value.to_sat(), cost.to_sat());
                notes.push(format!(
                    "VTXO {at} is worth {value} sat, less than its exit of {cost} sat."
                ));
            }
        }
        let (fee_sat, wallet) = (self.exit_fee(all(), located.len())?, self.chain.balance());
        if wallet.confirmed + wallet.reserve < self.exit_fee(all(), 0)? {
            notes.push("The wallet's confirmed coins cannot pay these fees; add to them.".into());
        }
        let amount_sat = total(located.iter().map(|(coin, _)| coin.amount()));
        let blocks = levels(all()) + self.terms.timing.exit_delay;
        Ok(Quote { amount_sat, fee_sat, blocks, notes })
    }

    /// Takes these coins off whatever they were doing, and on chain.
    pub(crate) fn exit(&mut self, outpoints: &[OutPoint], cause: &str) -> Result<ActivityId> {
        let coins = outpoints.iter().filter_map(|outpoint| self.coins.get(outpoint));
        let coins: Vec<_> = coins.map(|coin| (coin.vtxo, coin.standing)).collect();
        for (vtxo, standing) in &coins {
            self.interrupt(vtxo.outpoint, &format!("a VTXO is being taken on chain, as {cause}"))?;
            if *standing == Standing::Checking {
                self.conclude(vtxo.outpoint.txid, Err(Reason::Unrolled))?;
            } else if let (Standing::Rejected | Standing::Disowned, Some(coin)) =
                (standing, self.coins.edit(&vtxo.outpoint))
            {
                coin.standing = Standing::Unbacked;
            }
        }
        let amount = total(coins.iter().map(|(vtxo, _)| vtxo.spec.amount));
        let (activity, _) = self.journal.begin(ActivityKind::Exit, amount);
        let message = format!("taking {} sat on chain, as {cause}", amount.to_sat());
        self.journal.tell_about(activity, "exit.started", message)?;
        self.assign(outpoints, Task::Exiting(activity));
        self.watch_soon();
        Ok(activity)
    }

    /// Exits of the node's own accord, unless that costs more than it saves: otherwise small
    /// payments could drain the fee reserve.
    pub(crate) fn rescue(&mut self, outpoint: OutPoint, cause: &str) -> Result<()> {
        let Some(coin) = self.coins.get(&outpoint).filter(|coin| !coin.is_exiting()).cloned()
        else {
            return Ok(());
        };
        if self.is_offer(outpoint) {
            return Ok(());
        }
        let Quote { amount_sat, fee_sat, .. } = self.quote_exit(&[outpoint])?;
        if amount_sat > fee_sat {
            return self.exit(&[outpoint], cause).map(drop);
        }
        // Payments from one history share most of their exit.
        let payments = |coin: &Coin| -> BTreeSet<_> {
            let steps = coin.history.steps().iter().filter(|step| step.sender().is_some());
            steps.map(|step| step.txid()).collect()
        };
        let shared = payments(&coin);
        let kin = self.coins.values().filter(|other| !other.is_exiting() && !other.is_void());
        let kin = kin.filter(|other| !other.is_contract() || other.vtxo == coin.vtxo);
        let kin = kin.filter(|other| !payments(other).is_disjoint(&shared));
        let kin: Vec<_> = kin.map(|other| other.vtxo.outpoint).collect();
        let together = self.quote_exit(&kin)?;
        if together.amount_sat > together.fee_sat {
            return self.exit(&kin, cause).map(drop);
        }
        // A reset alone stops an earlier owner, who would leave no evidence.
        let path = self.locate(&coin, &mut Untouched::new())?;
        let is_running = |tx: &&SignedTx| {
            tx.kind == TxKind::Reset
                && tx.tx.input.iter().any(|input| path.unrolled.contains(&input.previous_output))
        };
        let resets: Vec<_> = pending(&coin, &path).filter(is_running).collect();
        if self.exit_fee(resets.iter().copied(), 0)? < together.amount_sat {
            self.publish(resets, &path, coin.vtxo.expiry)?;
        }
        if !coin.warned {
            self.coins.edit(&outpoint).into_iter().for_each(|coin| coin.warned = true);
            let (value, cost) = (amount_sat.to_sat(), fee_sat.to_sat());
            let message = format!(
                "VTXO {outpoint} is in danger, as {cause}, but it is worth {value} sat and its exit \
                 costs {cost}; exit by hand if you want it"
            );
            self.journal.tell("deadline.near", message);
        }
        Ok(())
    }

    /// Hands the broadcaster transactions of `path`, due by `deadline` or sooner.
    fn publish(&mut self, txs: Vec<&SignedTx>, path: &PathState, deadline: Height) -> Result<()> {
        let (timing, tip) = (self.terms.timing, self.height());
        let running = self.chain.outputs(&path.unrolled)?;
        let running: BTreeMap<_, _> = path.unrolled.iter().zip(running).collect();
        // An overdue job is not bid up, but these are worth it until someone takes their input.
        let soonest = tip + levels(txs.iter().copied());
        let jobs = txs.iter().map(|tx| {
            // A reset must be deep before the earlier owner's exit delay runs out.
            let spent = tx.tx.input.iter().filter_map(|input| running.get(&input.previous_output));
            let ends = spent.map(|state| tip + timing.exit_delay - state.confirmations());
            let by = ends.map(|end| end - timing.confirmations).fold(deadline, Height::min);
            Job::anchored(tx.tx.clone(), tx.kind.into(), Some(by.max(soonest)))
        });
        let jobs: Vec<_> = jobs.collect();
        self.commit()?;
        self.chain.submit_all(jobs)?;
        for tx in txs {
            let due = self.chain.status(tx.txid).and_then(|status| status.deadline);
            if due.is_some_and(|due| due < soonest) {
                self.chain.set_deadline(tx.txid, Some(soonest))?;
            }
        }
        Ok(())
    }

    /// Publishes what is left of the path, and sweeps the coin when it is old enough.
    pub(crate) fn push_exit(&mut self, coin: &Coin, path: &PathState, tip: Height) -> Result<()> {
        let timing = self.terms.timing;
        let whole = Blocks::one_each(coin.history.transactions().len());
        let mut deadline = coin.exit_by(&timing) + whole + timing.margin;
        if self.distrusts() {
            // A cheat is racing for the same outputs.
            deadline = deadline.min(tip + levels(pending(coin, path)) + timing.margin);
        }
        self.publish(pending(coin, path).collect(), path, deadline)?;
        if coin.is_contract() {
            return self.sweep_contract(coin.vtxo.outpoint, path, tip);
        }
        if path.vtxo.as_ref().is_some_and(|state| state.confirmations() >= timing.exit_delay) {
            let spent = (coin.vtxo.outpoint, coin.vtxo.spec.output(&self.terms)?);
            self.reclaim_delayed(
                spent,
                Spend::new(Role::Sweep, timing.exit_delay, None),
                |node, tx, spent| Ok(coin.vtxo.sign_exit(&node.terms, &node.key, tx, 0, spent)?),
            )?;
        }
        Ok(())
    }

    /// Stops paying for the transactions that only `coin` needed.
    pub(crate) fn halt_exit(&mut self, coin: &Coin) -> Result<()> {
        if !coin.is_exiting() {
            return Ok(());
        }
        let others = self.coins.values().filter(|other| other.is_exiting() && !other.is_void());
        let needed = others.flat_map(|other| other.history.transactions());
        let needed: BTreeSet<_> = needed.map(|tx| tx.txid).collect();
        for tx in coin.history.transactions().iter().filter(|tx| !needed.contains(&tx.txid)) {
            self.chain.cancel(tx.txid)?;
        }
        Ok(())
    }

    /// Follows a coin's sweep to its end.
    pub(crate) fn sweep(&mut self, coin: &Coin, tip: Height) -> Result<()> {
        let outpoint = coin.vtxo.outpoint;
        let (txid, fee) = match self.push_reclaim(outpoint, tip)? {
            Progress::Done { txid, fee } => (txid, fee),
            progress => return self.set_lost(outpoint, matches!(progress, Progress::Taken)),
        };
        self.set_lost(outpoint, false)?;
        self.reclaims.remove(&outpoint);
        self.coins.remove(&outpoint);
        if let Task::Exiting(activity) = coin.task {
            self.journal.update(activity, |entry| {
                entry.txids.push(txid);
                entry.fee += fee;
            })?;
            if !self.is_assigned(coin.task) {
                self.journal.end(activity, ActivityStatus::Done, None)?;
            }
        }
        self.settle(std::slice::from_ref(coin))
    }
}
