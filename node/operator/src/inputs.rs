//! Whether a VTXO or a boarding output is safe for the operator to take.

use std::sync::Arc;

use arktower_protocol::boarding::Boarding;
use arktower_protocol::history::{VerifiedHistory, VerifiedStep};
use arktower_protocol::limits::MAX_INPUTS;
use arktower_protocol::messages::RefusalKind::{Invalid, NotNow, Spent, UnknownInput, Unusable};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::Height;
use bitcoin::{OutPoint, XOnlyPublicKey};

use crate::Operator;
use crate::fault::{Fault, Result, refuse};
use crate::records::{Fate, STEPS, VTXOS, VtxoRecord};

impl Operator {
    /// The records of the VTXOs that a request names.
    pub(crate) fn find_vtxos(
        &self,
        outpoints: impl ExactSizeIterator<Item = OutPoint>,
    ) -> Result<Vec<VtxoRecord>> {
        if outpoints.len() > MAX_INPUTS {
            return refuse(
                Invalid,
                format!("a request takes {MAX_INPUTS} VTXOs at most; split it"),
            );
        }
        let find = |at| match self.store.get(&VTXOS, &at)? {
            Some(record) => Ok(record),
            None => {
                refuse(UnknownInput, format!("VTXO {at} is unknown; send the payment that made it"))
            }
        };
        outpoints.map(find).collect()
    }

    pub(crate) fn history(&self, tip: Arc<VerifiedStep>) -> Result<VerifiedHistory> {
        VerifiedHistory::assemble(&self.terms, tip, |txid| {
            self.store.get(&STEPS, &txid).map_err(Fault::from)
        })
    }

    /// Checks that the VTXO is unspent, and that neither its owner nor an earlier one can leave
    /// with it before the operator could answer.
    pub(crate) fn check_vtxo(&self, record: &VtxoRecord, tip: Height) -> Result<VerifiedHistory> {
        let at = record.vtxo.outpoint;
        let shallow = || refuse(NotNow, format!("the batch of VTXO {at} needs more confirmations"));
        match record.fate {
            Fate::Unspent => {}
            Fate::Promised(by) => {
                return refuse(
                    Spent,
                    format!("VTXO {at} is signed over to payment {by}; finish that, or exit"),
                );
            }
            _ => return refuse(Spent, format!("VTXO {at} is spent")),
        }
        if record.round.is_some_and(|round| self.commitments.contains_key(&round)) {
            return shallow();
        }
        let step = self.store.get(&STEPS, &at.txid)?.filter(|_| tip < record.vtxo.expiry);
        let Some(step) = step else {
            return refuse(Unusable, format!("VTXO {at} expired at height {}", record.vtxo.expiry));
        };
        let history = self.history(step)?;
        let path = history.locate(at, |outpoints| self.chain.outputs(outpoints))?;
        if !path.is_quiet() {
            return refuse(
                Unusable,
                format!("VTXO {at} or its history is being unrolled; exit with it"),
            );
        }
        if path.batches.values().any(|depth| *depth < self.terms.timing.confirmations) {
            return shallow();
        }
        // A reorg that undid a fresh reset could let the earlier owner leave at once.
        let earlier = history.steps().iter().flat_map(|step| step.inputs());
        let mut unrolled = earlier.filter_map(|vtxo| self.surfaced.get(&vtxo.outpoint));
        if unrolled.any(|vtxo| !vtxo.spent.is_some_and(|height| self.is_deep(height))) {
            return refuse(NotNow, format!("a reset before VTXO {at} needs more confirmations"));
        }
        Ok(history)
    }

    /// Checks that each output is `owner`'s, k deep, and far from its time-out.
    pub(crate) fn check_boardings(
        &self,
        owner: XOnlyPublicKey,
        boardings: &[Boarding],
    ) -> Result<()> {
        if boardings.is_empty() {
            return Ok(());
        }
        let timing = &self.terms.timing;
        let outpoints: Vec<_> = boardings.iter().map(|boarding| boarding.outpoint).collect();
        for (boarding, state) in boardings.iter().zip(self.chain.outputs(&outpoints)?) {
            let expected = boarding.output(&self.terms, owner)?;
            let settled_at =
                state.confirmations() + timing.commit_delay + timing.confirmations + timing.margin;
            let (kind, problem) = match &state {
                OutputState::Absent => (NotNow, "is spent, or not on chain yet"),
                OutputState::Confirmed { output, .. } if *output != expected => {
                    (Invalid, "has another script or amount than the request says")
                }
                _ if state.spender().is_some() => (Spent, "is being spent"),
                _ if state.confirmations() < timing.confirmations => {
                    (NotNow, "needs more confirmations")
                }
                _ if settled_at >= timing.boarding_delay => {
                    (Unusable, "is too near its time-out; take it back then")
                }
                _ if self.chain.is_immature(boarding.outpoint)? => {
                    (NotNow, "is a coinbase output, and needs 100 confirmations")
                }
                _ => continue,
            };
            return refuse(kind, format!("boarding output {} {problem}", boarding.outpoint));
        }
        Ok(())
    }
}
