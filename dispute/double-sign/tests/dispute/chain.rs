//! A UTXO set that takes a transaction only if it is valid and standard.

use std::collections::BTreeMap;

use arktower_bitvm::interpreter::verify_input;
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, OutPoint, Transaction, TxOut};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Refused {
    Missing(usize),
    Script(usize),
    RelativeLock(usize),
    LockTime,
}

#[derive(Clone)]
pub(crate) struct Chain {
    pub(crate) tip: Height,
    pub(crate) utxos: BTreeMap<OutPoint, (TxOut, Height)>,
    pub(crate) mempool: Vec<Transaction>,
}

impl Chain {
    pub(crate) fn advance(&mut self, blocks: Blocks) {
        self.tip = self.tip + blocks;
    }

    pub(crate) fn prevouts(&self, tx: &Transaction) -> Result<Vec<TxOut>, Refused> {
        let outputs = tx.input.iter().enumerate().map(|(index, input)| {
            let found = self.utxos.get(&input.previous_output);
            found.map(|(output, _)| output.clone()).ok_or(Refused::Missing(index))
        });
        outputs.collect()
    }

    /// Mines `tx` in the next block, and returns its fee.
    pub(crate) fn mine(&mut self, tx: &Transaction) -> Result<Amount, Refused> {
        let (prevouts, next) = (self.prevouts(tx)?, self.tip + Blocks::new(1));
        if tx.lock_time.to_consensus_u32() >= next.get() {
            return Err(Refused::LockTime);
        }
        for (index, input) in tx.input.iter().enumerate() {
            let age = next.since(self.utxos[&input.previous_output].1).get();
            if input.sequence.is_relative_lock_time() && age < input.sequence.0 {
                return Err(Refused::RelativeLock(index));
            }
            verify_input(tx, index, &prevouts).map_err(|_| Refused::Script(index))?;
        }
        assert_standard(tx);
        self.tip = next;
        for input in &tx.input {
            self.utxos.remove(&input.previous_output);
        }
        let txid = tx.compute_txid();
        self.mempool.retain(|other| other.compute_txid() != txid);
        for (vout, output) in (0..).zip(&tx.output) {
            self.utxos.insert(OutPoint::new(txid, vout), (output.clone(), next));
        }
        let total = |outputs: &[TxOut]| outputs.iter().map(|output| output.value).sum::<Amount>();
        Ok(total(&prevouts) - total(&tx.output))
    }

    pub(crate) fn states(&self, outpoints: &[OutPoint]) -> Vec<OutputState> {
        let state = |outpoint: &OutPoint| {
            let spends =
                |tx: &&Transaction| tx.input.iter().any(|i| i.previous_output == *outpoint);
            let spender = self.mempool.iter().find(spends).map(Transaction::compute_txid);
            match self.utxos.get(outpoint) {
                Some((output, height)) => OutputState::Confirmed {
                    output: output.clone(),
                    confirmations: self.tip.since(*height) + Blocks::new(1),
                    spender,
                },
                None if self.mempool.iter().any(|tx| tx.compute_txid() == outpoint.txid) => {
                    OutputState::Unconfirmed { spender }
                }
                None => OutputState::Absent,
            }
        };
        outpoints.iter().map(state).collect()
    }
}

/// The rules of Core's `policy.cpp` and `truc_policy.cpp` that bear on taproot spends.
fn assert_standard(tx: &Transaction) {
    let limit = match tx.version.0 {
        2 => 396_000,
        3 => 40_000,
        other => panic!("version {other}"),
    };
    assert!(tx.weight().to_wu() <= limit, "{}", tx.weight());
    assert!(tx.base_size() >= 65);
    let (burns, others): (Vec<_>, Vec<_>) =
        tx.output.iter().partition(|output| output.script_pubkey.is_op_return());
    assert!(burns.len() <= 1 && burns.iter().all(|burn| burn.script_pubkey.len() <= 83));
    for output in others {
        assert!(output.script_pubkey.is_p2tr());
        assert!(output.value >= output.script_pubkey.minimal_non_dust());
    }
    for input in &tx.input {
        assert!(input.script_sig.is_empty() && input.witness.taproot_annex().is_none());
        let items = input.witness.len().saturating_sub(2);
        assert!(input.witness.iter().take(items).all(|item| item.len() <= 80));
    }
}
