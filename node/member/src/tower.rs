//! Watching for others: when a spent VTXO goes on chain and nobody answers, this node publishes its
//! reset and its Ark transaction, within a budget.

use arktower_chain::Job;
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::virtual_tx::TxKind;
use bitcoin::{Amount, OutPoint, Transaction};

use crate::fault::Result;
use crate::node::Node;

/// The owner and the operator get this long to answer first, at their own cost.
const GRACE: Blocks = Blocks::new(2);

impl Node {
    /// Notes the outputs of a confirmed transaction that a payment in the ledger spends.
    pub(crate) fn guard_outputs(&mut self, tx: &Transaction) -> Result<()> {
        if self.policy.tower_budget_sat > Amount::ZERO {
            let txid = tx.compute_txid();
            for (vout, _) in (0..).zip(&tx.output) {
                let outpoint = OutPoint::new(txid, vout);
                if self.ledger.spender(outpoint)?.is_some_and(|(by, _)| by.kind != TxKind::Tree) {
                    self.guarded.insert(outpoint, ());
                }
            }
        }
        Ok(())
    }

    pub(crate) fn watch_for_others(&mut self, tip: Height) -> Result<()> {
        self.charge_tower()?;
        for outpoint in self.guarded.keys().copied().collect::<Vec<_>>() {
            let (state, spender) = (self.output(outpoint)?, self.ledger.spender(outpoint)?);
            let Some((tx, expiry)) = spender.filter(|_| state != OutputState::Absent) else {
                self.guarded.remove(&outpoint);
                continue;
            };
            let inputs: Vec<_> = tx.tx.input.iter().map(|input| input.previous_output).collect();
            let is_neglected = |state: &OutputState| {
                state.confirmations() >= GRACE && state.spender() != Some(tx.txid)
            };
            if self.chain.status(tx.txid).is_some()
                || !self.chain.outputs(&inputs)?.iter().all(is_neglected)
            {
                continue;
            }
            let fee = self.exit_fee([&tx], 0)?;
            if self.tower_spent() + fee <= self.policy.tower_budget_sat {
                let deadline = match tx.kind {
                    TxKind::Reset => tip + self.terms.timing.exit_delay - state.confirmations(),
                    _ => expiry,
                };
                self.favours.insert(tx.txid, fee);
                self.commit()?;
                self.chain.submit(Job::anchored(tx.tx, tx.kind.into(), Some(deadline)))?;
            }
        }
        Ok(())
    }

    fn tower_spent(&self) -> Amount {
        self.favours.values().copied().sum()
    }

    /// Counts what bumps have added, and stops them once the budget is gone.
    fn charge_tower(&mut self) -> Result<()> {
        for (txid, counted) in std::collections::BTreeMap::clone(&self.favours) {
            let Some(status) = self.chain.status(txid) else { continue };
            if status.fee > counted {
                self.favours.insert(txid, status.fee);
            }
            let is_own = || {
                let mut exits = self.coins.values().filter(|coin| coin.is_exiting());
                exits.any(|coin| coin.history.transactions().iter().any(|tx| tx.txid == txid))
            };
            let is_over = self.tower_spent() > self.policy.tower_budget_sat;
            if is_over && status.height().is_none() && !is_own() {
                self.chain.cancel(txid)?;
            }
        }
        Ok(())
    }
}
