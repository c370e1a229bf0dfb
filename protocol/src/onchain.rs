//! What the chain says about outputs, and where that leaves a history.
//!
//! A history is located from the UTXO set and the mempool alone. That needs no transaction index
//! and no memory, and so is right after any reorg.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{OutPoint, Transaction, TxOut, Txid, XOnlyPublicKey};

use crate::bonded::BondedSignature;
use crate::history::VerifiedHistory;
use crate::units::Blocks;
use crate::virtual_tx::TxKind;

/// The state of one outpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OutputState {
    /// It never existed, or a block has spent it.
    Absent,
    /// A mempool transaction makes it.
    Unconfirmed {
        /// The mempool transaction that spends it.
        spender: Option<Txid>,
    },
    /// It is in the UTXO set.
    Confirmed {
        /// The output.
        output: TxOut,
        /// 1 if it is in the tip.
        confirmations: Blocks,
        /// The mempool transaction that spends it.
        spender: Option<Txid>,
    },
}

impl OutputState {
    /// The mempool transaction that spends the output.
    pub fn spender(&self) -> Option<Txid> {
        match self {
            Self::Absent => None,
            Self::Unconfirmed { spender } | Self::Confirmed { spender, .. } => *spender,
        }
    }

    /// How deep the output is; zero unless it is in the UTXO set.
    pub fn confirmations(&self) -> Blocks {
        match self {
            Self::Confirmed { confirmations, .. } => *confirmations,
            _ => Blocks::ZERO,
        }
    }
}

/// A transaction from a block or the mempool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SeenTx {
    /// The transaction, with its witnesses.
    pub tx: Transaction,
    /// The output that each input spends; none for a coinbase.
    pub prevouts: Vec<TxOut>,
}

impl SeenTx {
    /// Every signature by `bonded` in the transaction, unverified.
    pub fn bonded_signatures(
        &self,
        bonded: XOnlyPublicKey,
    ) -> impl Iterator<Item = BondedSignature> {
        (0..self.tx.input.len()).filter_map(move |input| {
            BondedSignature::from_spend(bonded, &self.tx, input, &self.prevouts).ok()
        })
    }
}

/// Where a history stands on the chain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PathState {
    /// The transactions that have yet to confirm, parents first.
    pub pending: Vec<Txid>,
    /// A batch from which no way is left: it never confirmed, is not what the history claims, or a
    /// block has spent something between it and the VTXO off the path.
    pub lost: Option<OutPoint>,
    /// Outputs on the path that a mempool transaction spends off it, and that transaction.
    pub contested: Vec<(OutPoint, Txid)>,
    /// Spent VTXOs that are on chain or in the mempool without their reset confirmed. Their exit
    /// delay runs, after which an earlier owner can leave with no double-sign.
    pub unrolled: Vec<OutPoint>,
    /// The located VTXO's own state.
    pub vtxo: Option<OutputState>,
    /// For each batch, the least depth that it is known to have.
    pub batches: BTreeMap<OutPoint, Blocks>,
}

impl PathState {
    /// Whether the path is whole, undisputed, and no exit delay runs anywhere on it.
    pub fn is_quiet(&self) -> bool {
        self.lost.is_none()
            && self.contested.is_empty()
            && self.unrolled.is_empty()
            && self.vtxo.is_none()
    }
}

impl VerifiedHistory {
    /// Locates the way to `vtxo`, an output of the last step. `lookup` gives the state of each
    /// outpoint that it is handed; it is called once if every batch is untouched, otherwise twice.
    pub fn locate<E>(
        &self,
        vtxo: OutPoint,
        mut lookup: impl FnMut(&[OutPoint]) -> Result<Vec<OutputState>, E>,
    ) -> Result<PathState, E> {
        let txs = self.transactions();
        let own: BTreeSet<_> = txs.iter().map(|tx| tx.txid).collect();
        let spent = || txs.iter().flat_map(|tx| &tx.tx.input).map(|input| input.previous_output);
        let mut ask = |outpoints: Vec<OutPoint>| {
            let states = lookup(&outpoints)?;
            Ok(outpoints.into_iter().zip(states).collect::<BTreeMap<_, _>>())
        };
        let mut states = ask(spent().filter(|outpoint| !own.contains(&outpoint.txid)).collect())?;
        if !states
            .values()
            .all(|state| matches!(state, OutputState::Confirmed { spender: None, .. }))
        {
            states = ask(spent().chain([vtxo]).collect())?;
        }
        let state = |outpoint| states.get(&outpoint).unwrap_or(&OutputState::Absent);

        let mut found = PathState {
            vtxo: Some(state(vtxo).clone()).filter(|state| *state != OutputState::Absent),
            ..PathState::default()
        };
        // Walking up from the VTXO, a transaction is pending if a needed output of it is not in
        // the UTXO set. Otherwise it is confirmed, and its parents are at least as deep.
        let mut pending = BTreeSet::new();
        let mut depths = BTreeMap::from([(vtxo.txid, state(vtxo).confirmations())]);
        if state(vtxo).confirmations() == Blocks::ZERO {
            pending.insert(vtxo.txid);
        }
        for tx in txs.iter().rev() {
            let is_pending = pending.contains(&tx.txid);
            let own_depth = depths.get(&tx.txid).copied().unwrap_or_default();
            for (input, claimed) in tx.tx.input.iter().zip(&tx.prevouts) {
                let outpoint = input.previous_output;
                let state = state(outpoint);
                let depth = depths.entry(outpoint.txid).or_default();
                *depth = (*depth).max(own_depth).max(state.confirmations());
                let is_batch = !own.contains(&outpoint.txid);
                if is_batch {
                    found.batches.insert(outpoint, *depth);
                }
                if !is_pending {
                    continue;
                }
                match state {
                    OutputState::Confirmed { output, .. } if output == claimed => {}
                    OutputState::Unconfirmed { .. } if is_batch => {}
                    _ if is_batch => found.lost = Some(outpoint),
                    _ => drop(pending.insert(outpoint.txid)),
                }
                found
                    .contested
                    .extend(state.spender().filter(|by| *by != tx.txid).map(|by| (outpoint, by)));
                if tx.kind == TxKind::Reset && *state != OutputState::Absent {
                    found.unrolled.push(outpoint);
                }
            }
        }
        found.pending =
            txs.iter().map(|tx| tx.txid).filter(|txid| pending.contains(txid)).collect();
        Ok(found)
    }
}
