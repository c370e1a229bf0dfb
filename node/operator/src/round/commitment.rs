//! A signed commitment, until it is k deep or can never confirm.
//!
//! A request has one signed commitment at a time. It waits for another only once a conflicting
//! spend of that commitment's inputs is k deep, so no two commitments ever pay for one VTXO.

use std::collections::BTreeMap;
use std::sync::Arc;

use arktower_api::operator::{Round, RoundState};
use arktower_chain::{Bump, Job, JobState, Obstacle, Role};
use arktower_protocol::connector::{SignedForfeit, connector_output};
use arktower_protocol::history::Step;
use arktower_protocol::limits::DUST;
use arktower_protocol::round::{Outcome, RequestId};
use arktower_protocol::tree::TreePath;
use arktower_protocol::units::Height;
use arktower_store::{Batch, Table};
use bitcoin::{Amount, OutPoint, Transaction, TxOut, Txid};
use serde::{Deserialize, Serialize};

use crate::fault::Result;
use crate::records::{self, Fate, Key, Kind, SERVED, STEPS, Tracked, VTXOS, VtxoRecord};
use crate::{Fatal, Operator};

/// Every round, under its big-endian number.
pub(crate) const SUMMARIES: Table<[u8; 8], Summary> = Table::new("round");

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(super) txid: Txid,
    pub(super) state: RoundState,
    pub(super) requests: usize,
    pub(super) vtxos: usize,
    pub(super) forfeits: usize,
    pub(super) batch: Amount,
    pub(super) earned: Amount,
    pub(super) expiry: Height,
}

impl Summary {
    pub(crate) fn view(self, id: u64) -> Round {
        let Self { txid, state, requests, vtxos, forfeits, batch, earned, expiry } = self;
        let (commitment, batch_sat, earned_sat) = (txid, batch, earned);
        Round { id, commitment, state, requests, vtxos, forfeits, batch_sat, earned_sat, expiry }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Commitment {
    summary: Summary,
    tx: Transaction,
    fee: Amount,
    deadline: Height,
    /// The largest of the operator's inputs.
    coin: (OutPoint, TxOut),
    requests: Vec<RequestId>,
    vtxos: Vec<OutPoint>,
    forfeits: Vec<SignedForfeit>,
    /// The operator's own spend of that coin, once the commitment is overdue.
    void: Option<Void>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Void {
    txid: Txid,
    fee: Amount,
    made: Height,
}

impl Commitment {
    pub(crate) fn txid(&self) -> Txid {
        self.summary.txid
    }

    pub(crate) fn expiry(&self) -> Height {
        self.summary.expiry
    }

    fn job(&self) -> Job {
        let (tx, deadline) = (self.tx.clone(), Some(self.deadline));
        Job { tx, role: Role::Commitment, fee: self.fee, bump: Bump::Wallet, deadline }
    }
}

/// A connector is needed for as long as any VTXO of its tree can appear.
fn connector_expiry(forfeits: &[SignedForfeit]) -> Height {
    forfeits.iter().map(|signed| signed.forfeit.vtxo.expiry).max().unwrap_or_default()
}

impl Operator {
    /// Signs the commitment, stores all that follows from it, and only then lets it out.
    /// `passed_on` is the part of the users' fees that it pays to a successor.
    pub(super) fn publish(
        &mut self,
        outcome: Outcome,
        requests: Vec<RequestId>,
        expiry: Height,
        passed_on: Amount,
    ) -> Result<()> {
        let Outcome { commitment: mut tx, prevouts, paths, forfeits } = outcome;
        let own = self.chain.sign_inputs(&mut tx, &prevouts)?;
        let inputs = tx.input.iter().map(|input| input.previous_output).zip(prevouts.clone());
        let Some(coin) = inputs.take(own).max_by_key(|(_, output)| output.value) else {
            return Err(
                arktower_protocol::Invalid::Template("the wallet cannot sign its coins").into()
            );
        };
        let round = self.totals().rounds + 1;
        let mut batch = Batch::default();
        let (vtxos, value) = self.store_batch(&mut batch, paths, round)?;
        if let Some(first) = forfeits.first() {
            let amount = connector_output(&self.terms, forfeits.len()).value;
            let root =
                Tracked { kind: Kind::Connector, amount, expiry: connector_expiry(&forfeits) };
            records::track(&mut batch, first.forfeit.connector.root, root)?;
        }
        let fees: Amount =
            requests.iter().filter_map(|id| self.queue.get(*id)).map(|it| it.fee).sum();

        let summary = Summary {
            txid: tx.compute_txid(),
            state: RoundState::Broadcast,
            requests: requests.len(),
            vtxos: vtxos.len(),
            forfeits: forfeits.len(),
            batch: value,
            earned: fees.checked_sub(passed_on).unwrap_or_default(),
            expiry,
        };
        batch.put(&SUMMARIES, &round.to_be_bytes(), &summary)?;
        let sum = |outputs: &[TxOut]| outputs.iter().map(|output| output.value).sum::<Amount>();
        let fee = sum(&prevouts) - sum(&tx.output);
        let deadline = self.height() + self.terms.timing.commit_delay;
        requests.iter().for_each(|id| self.queue.set_round(*id, Some(round)));
        let commitment =
            Commitment { summary, tx, fee, deadline, coin, requests, vtxos, forfeits, void: None };
        let job = commitment.job();
        self.commitments.insert(round, commitment);
        self.edit_totals(|totals| totals.rounds = round);
        self.commit(batch)?;
        tracing::info!(round, txid = %summary.txid, requests = summary.requests, "commitment signed");
        self.chain.submit(job).map_err(Fatal::from)?;
        Ok(())
    }

    /// Records a batch's VTXOs and its tree's outputs. Returns the VTXOs, and their value.
    pub(super) fn store_batch(
        &self,
        batch: &mut Batch,
        paths: Vec<TreePath>,
        round: u64,
    ) -> Result<(Vec<OutPoint>, Amount)> {
        let (mut vtxos, mut outputs) = (Vec::new(), BTreeMap::new());
        let value = paths.iter().map(|path| path.shape.vtxo.amount).sum();
        for path in paths {
            let holders: Vec<_> = path.shape.branches.iter().map(|branch| branch.holder).collect();
            let expiry = path.shape.expiry;
            let step = Arc::new(Step::Tree(path).verify(&self.terms, Vec::new())?);
            for (node, holder) in step.transactions().iter().zip(holders) {
                for (input, spent) in node.tx.input.iter().zip(&node.prevouts) {
                    let (kind, amount) = (Kind::Tree { holder, round }, spent.value);
                    outputs.insert(input.previous_output, Tracked { kind, amount, expiry });
                }
            }
            vtxos.extend(step.outputs().iter().map(|vtxo| vtxo.outpoint));
            records::put_step(batch, &step, Some(round))?;
        }
        outputs.into_iter().try_for_each(|(at, output)| records::track(batch, at, output))?;
        Ok((vtxos, value))
    }

    pub(crate) fn resume_commitments(&mut self) -> Result<(), Fatal> {
        let unsent = self.commitments.values().filter(|it| self.chain.status(it.txid()).is_none());
        let jobs: Vec<_> = unsent.map(Commitment::job).collect();
        Ok(self.chain.submit_all(jobs)?)
    }

    fn job_state(&self, txid: Txid) -> Option<JobState> {
        self.chain.status(txid).map(|status| status.state)
    }

    /// Stops sending a commitment that has missed its deadline. The owners of its forfeits could
    /// by now leave before it is deep enough for the operator to answer, and be paid twice.
    pub(crate) fn withdraw_overdue(&mut self) -> Result<(), Fatal> {
        let overdue = self.commitments.values().filter(|it| self.height() >= it.deadline);
        for txid in overdue.map(Commitment::txid).collect::<Vec<_>>() {
            if matches!(self.job_state(txid), Some(JobState::Waiting | JobState::InMempool)) {
                tracing::warn!(%txid, "a commitment is overdue, and is being voided");
                self.chain.cancel(txid)?;
            }
        }
        Ok(())
    }

    /// Ends the rounds that the chain has decided.
    pub(crate) fn decide_commitments(&mut self) -> Result<()> {
        for (round, txid, void) in Vec::from_iter(
            self.commitments
                .iter()
                .map(|(round, it)| (*round, it.txid(), it.void.map(|void| void.txid))),
        ) {
            let state = match (self.job_state(txid), void.and_then(|void| self.job_state(void))) {
                (Some(JobState::Confirmed { height }), _) => Some((RoundState::Settled, height)),
                // What ends the void ends the commitment, as they share an input.
                (Some(JobState::Conflicted { height, .. }), _)
                | (_, Some(JobState::Confirmed { height } | JobState::Conflicted { height, .. })) => {
                    Some((RoundState::Failed, height))
                }
                _ => None,
            };
            // Failing forgets the forfeits, and a reorg of k blocks would raise no alarm.
            let is_final = |(state, height): &(RoundState, Height)| match state {
                RoundState::Failed => self.is_deep(*height + crate::ONE_BLOCK),
                _ => self.is_deep(*height),
            };
            if let Some((state, _)) = state.filter(is_final) {
                self.end_round(round, state)?;
            }
        }
        Ok(())
    }

    /// Spends an input of each withdrawn commitment, as others may still hold and mine it.
    pub(crate) fn void_commitments(&mut self) -> Result<()> {
        let due = self.commitments.iter().filter_map(|(round, it)| {
            let least = self.next_void_fee(it)?;
            Some((*round, it.coin.clone(), it.void, least))
        });
        for (round, coin, earlier, least) in Vec::from_iter(due) {
            let made = self.height();
            let job = Job {
                deadline: Some(made + self.terms.timing.margin),
                ..self.respend(coin, least)?
            };
            if let Some(commitment) = self.commitments.edit(&round) {
                commitment.void = Some(Void { txid: job.tx.compute_txid(), fee: job.fee, made });
            }
            self.commit(Batch::default())?;
            earlier.map_or(Ok(()), |void| self.chain.cancel(void.txid))?;
            self.chain.submit(job)?;
        }
        Ok(())
    }

    /// The least fee of a new void, if one is due.
    ///
    /// A void must outbid the commitment and all that users have hung on it, which no fee rate
    /// tells. So one that has not got into the mempool in a block gives way to a dearer one, for as
    /// long as that costs less than paying for the forfeited VTXOs twice.
    fn next_void_fee(&self, commitment: &Commitment) -> Option<Amount> {
        if self.job_state(commitment.txid()) != Some(JobState::Cancelled) {
            return None;
        }
        let Some(void) = commitment.void else { return Some(Amount::ZERO) };
        let Some(status) = self.chain.status(void.txid) else { return Some(void.fee) };
        let at_risk: Amount =
            commitment.forfeits.iter().map(|it| it.forfeit.vtxo.spec.amount).sum();
        let most = at_risk.min(commitment.coin.1.value.checked_sub(DUST)?);
        // No fee helps one that spends the change of a commitment that has left the mempool.
        let is_orphan = matches!(status.error, Some(Obstacle::MissingInput | Obstacle::Parent));
        let is_refused =
            status.state == JobState::Waiting && !is_orphan && void.made < self.height();
        (is_refused && void.fee < most).then(|| most.min(void.fee * 4))
    }

    fn end_round(&mut self, round: u64, state: RoundState) -> Result<()> {
        let Some(commitment) = self.commitments.get(&round).cloned() else { return Ok(()) };
        let Commitment { summary, requests, vtxos, forfeits, .. } = commitment;
        let mut batch = Batch::default();
        batch.put(&SUMMARIES, &round.to_be_bytes(), &Summary { state, ..summary })?;
        if state == RoundState::Settled {
            let connector_expiry = connector_expiry(&forfeits);
            for forfeit in forfeits {
                let at = forfeit.forfeit.vtxo.outpoint;
                let Some(record) = self.store.get(&VTXOS, &at)? else { continue };
                let fate = Fate::Forfeited { forfeit: Box::new(forfeit), connector_expiry };
                records::put_vtxo(&mut batch, &VtxoRecord { fate, ..record })?;
            }
            for id in requests {
                batch.put(&SERVED, &id, &summary.txid)?;
                records::expire(&mut batch, Key::Served(id), summary.expiry)?;
                self.queue.remove(id);
            }
            self.edit_totals(|totals| totals.earned += summary.earned);
        } else {
            self.chain.cancel(summary.txid)?;
            for at in vtxos {
                batch.delete(&VTXOS, &at)?;
                batch.delete(&STEPS, &at.txid)?;
            }
            requests.into_iter().for_each(|id| self.queue.set_round(id, None));
        }
        self.commitments.remove(&round);
        tracing::info!(round, txid = %summary.txid, ?state, "round ended");
        Ok(self.commit(batch)?)
    }
}
