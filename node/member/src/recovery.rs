//! Asking the operator which VTXOs are this key's, once in a new or restored data folder.
//!
//! Its word is not taken. What it lists must verify and be on chain, and is pending until it is
//! swapped. What it leaves out of a backup is set aside, but still watched.

use std::collections::BTreeSet;

use arktower_api::ErrorKind;
use arktower_protocol::history::History;
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::{HoldingsQuery, OperatorRequest};
use arktower_protocol::units::Height;
use arktower_protocol::wire::Signed;
use bitcoin::OutPoint;

use crate::coin::{Coin, Standing};
use crate::fault::{Fault, Result, invalid, refuse};
use crate::node::Node;
use crate::operator::RETRY;
use crate::outbox::Topic;
use crate::watch::Untouched;

/// How far the listing has come. A restart begins it again.
pub(crate) struct Recovery {
    next: Option<OutPoint>,
    /// The coins that a restored node had at the start, less those listed since.
    unlisted: BTreeSet<OutPoint>,
}

impl Node {
    /// Runs once the node has read the chain, which may have changed what it holds.
    pub(crate) fn recover(&mut self, _: Height) -> Result<()> {
        self.finish_relearning();
        if !self.recovered.contains_key(&()) && self.outbox.is_due(Topic::Holdings) {
            let doubted = self.coins.keys().filter(|_| self.restored.contains_key(&()));
            let start = || Recovery { next: None, unlisted: doubted.copied().collect() };
            let next = self.recovery.get_or_insert_with(start).next;
            let query = Signed::new(self.ark, &self.key, HoldingsQuery(next));
            self.ask(Some(Topic::Holdings), OperatorRequest::Holdings(query));
        }
        Ok(())
    }

    pub(crate) fn handle_holdings(&mut self, response: Option<Response>) -> Result<()> {
        let Some(Response::Holdings { vtxos, next }) = response else {
            self.rest(Topic::Holdings, RETRY);
            return Ok(());
        };
        for (outpoint, history) in &vtxos {
            self.recovery.iter_mut().for_each(|recovery| _ = recovery.unlisted.remove(outpoint));
            match self.take_holding(*outpoint, history) {
                Err(Fault::Passing(error)) if error.kind == ErrorKind::Invalid => {
                    tracing::warn!(%error, "the operator lists a false VTXO");
                }
                taken => taken?,
            }
        }
        let Some(mut recovery) = self.recovery.take() else { return Ok(()) };
        if next.is_some() {
            recovery.next = next;
            self.recovery = Some(recovery);
            self.watch_soon();
            return Ok(());
        }
        for outpoint in recovery.unlisted {
            let Some(coin) = self.coins.edit(&outpoint).filter(|coin| coin.is_swappable()) else {
                continue;
            };
            coin.standing = Standing::Disowned;
            let message =
                format!("the operator says that VTXO {outpoint} was spent since the backup");
            self.journal.tell("vtxo.lost", message);
        }
        self.recovered.insert((), ());
        if !self.is_relearning() {
            self.restored.remove(&());
        }
        Ok(())
    }

    fn take_holding(&mut self, outpoint: OutPoint, history: &History) -> Result<()> {
        // This credits payments from others, which must pass the rules like any other.
        let history = self.take_history(history)?;
        let mut outputs = history.tip().outputs().iter();
        let vtxo = outputs.find(|vtxo| vtxo.outpoint == outpoint && vtxo.spec.owner == self.me);
        let vtxo = *vtxo.ok_or_else(|| invalid("its history does not make it"))?;
        let is_own = history.tip().sender().is_none_or(|sender| sender == self.me);
        let is_known = self.coins.contains_key(&outpoint) || self.is_expected(outpoint);
        if !is_own || is_known || self.ledger.spender(outpoint)?.is_some() {
            return Ok(());
        }
        let mut coin = Coin::new(vtxo, history, self.height());
        let path = self.locate(&coin, &mut Untouched::new())?;
        if path.lost.is_some() {
            return Err(invalid("its batch is not on chain"));
        }
        if path.batches.values().any(|depth| *depth < self.terms.timing.confirmations) {
            return refuse(ErrorKind::Unavailable, "a VTXO's batch needs more confirmations");
        }
        coin.standing = Standing::Unbacked;
        let message = format!("VTXO {outpoint} of {} sat is recovered", coin.amount().to_sat());
        self.journal.tell("vtxo.recovered", message);
        self.coins.insert(outpoint, coin);
        Ok(())
    }
}
