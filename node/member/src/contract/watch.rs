//! What a node does about its contracts unasked.

use arktower_protocol::contract::{Path, Way};
use arktower_protocol::units::Height;
use arktower_protocol::virtual_tx::TxKind;
use bitcoin::OutPoint;

use super::Held;
use crate::coin::{Coin, Task};
use crate::fault::Result;
use crate::node::Node;

impl Node {
    pub(crate) fn watch_contracts(&mut self, tip: Height) -> Result<()> {
        let (open, closed): (Vec<_>, Vec<_>) =
            self.contracts.keys().partition(|at| self.coins.contains_key(at));
        for at in closed {
            let is_old = |held: &Held| tip > held.vtxo.expiry + self.terms.timing.lifetime;
            if self.contracts.get(&at).is_some_and(is_old) {
                self.contracts.remove(&at);
            }
        }
        for at in open {
            let watched = self.watch_contract(at, tip);
            self.tolerate(watched)?;
        }
        Ok(())
    }

    fn watch_contract(&mut self, at: OutPoint, tip: Height) -> Result<()> {
        // The operator alone can sign a tree path that claims to start at the contract.
        let reset = self.ledger.spender(at)?.filter(|(signed, _)| signed.kind == TxKind::Reset);
        reset.iter().for_each(|(reset, _)| self.sight_reset(&reset.tx));
        let held = self.held(at)?.clone();
        let Some(coin) = self.coins.get(&at).filter(|it| !it.is_exiting() && !it.is_void()) else {
            return Ok(());
        };
        // A reset that cannot confirm yet could be a trick to make this node give up.
        if held.reset_from.is_some_and(|height| height <= tip) {
            self.interrupt(at, "another path of the contract has been taken")?;
            self.coins.remove(&at);
            return Ok(());
        }
        // A claim may have revealed a secret, with a time-out running. A refund can wait.
        let patience =
            if held.is_claimed { self.terms.timing.confirmations } else { self.round_blocks() };
        if held.asked.is_some_and(|(first, _)| tip.since(first) > patience) {
            return self.rescue(at, "the operator has not signed its claim");
        }
        if held.is_funder && !held.is_claimed {
            self.refund(&held, &coin.clone(), tip)
        } else {
            Ok(())
        }
    }

    /// Takes a funder's money back when a time-out allows it, or before it expires.
    fn refund(&mut self, held: &Held, coin: &Coin, tip: Height) -> Result<()> {
        let is_expiring = self.is_expiring(coin, tip);
        let is_due = |(_, path): &(usize, &Path)| {
            let (from, _) = path.locks();
            path.is_opened_by(&[]) && from <= tip && (is_expiring || from != Height::default())
        };
        let (at, contract) = (held.vtxo.outpoint, &held.contract);
        match self.own_paths(contract, Way::Collaborative).find(is_due) {
            // It tries once a block, and a try that fails here uses up the patience too.
            Some(_) if coin.task != Task::Idle || held.asked.is_some_and(|it| it.1 == tip) => {
                Ok(())
            }
            Some((index, _)) => {
                self.note_asked(at);
                self.claim_together(at, index, Vec::new()).map(drop)
            }
            None if self.own_paths(contract, Way::Unilateral).any(|path| is_due(&path)) => {
                self.rescue(at, "its contract has timed out")
            }
            None => Ok(()),
        }
    }

    pub(super) fn note_asked(&mut self, at: OutPoint) {
        let tip = self.height();
        if let Some(held) = self.contracts.edit(&at) {
            held.asked = Some((held.asked.map_or(tip, |(first, _)| first), tip));
        }
    }
}
