//! Bonds, from the wallet and back.

use arktower_api::ErrorKind;
use arktower_chain::Role;
use arktower_protocol::manifest::InstanceTerms;
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::Height;
use bitcoin::{Amount, OutPoint, Transaction};
use serde::{Deserialize, Serialize};

use crate::fault::{Result, refuse};
use crate::node::Node;
use crate::wallet::{Progress, fresh_label};

/// Bonds out at once: an instance, its successor, and two for setups that came to nothing. The
/// limit keeps an operator from locking up the wallet with offers.
const MAX_BONDS: usize = 4;
/// Anyone can pay to the bonds' script. Less than this is no bond, and may not be worth its sweep.
const LEAST_BOND: Amount = Amount::from_sat(50_000);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Bond {
    /// Empty if the node has found it on chain, and has no record of posting it.
    pub(crate) label: String,
    pub(crate) value: Amount,
    /// When an offer last called for it.
    offered: Height,
    /// A funded instance names it, so it serves no other.
    is_bound: bool,
}

impl Node {
    /// A bond for an instance with these terms: a spare one, or else a new one.
    pub(super) fn bond_for(&mut self, terms: &InstanceTerms) -> Result<OutPoint> {
        let offered = self.height();
        let is_spare = |outpoint: &OutPoint, bond: &Bond| {
            let mut named = self.covers.iter().filter(|(_, held)| held.cover.bond() == *outpoint);
            // A collateral on its way to k confirmations is about to bind it.
            bond.value == terms.bond
                && self.is_unbound(*outpoint)
                && named.all(|(at, _)| matches!(self.output(*at), Ok(OutputState::Absent)))
        };
        let spare = self.bonds.iter().find(|(outpoint, bond)| is_spare(outpoint, bond));
        if let Some(outpoint) = spare.map(|(outpoint, _)| *outpoint) {
            self.bonds.edit(&outpoint).into_iter().for_each(|bond| bond.offered = offered);
            return Ok(outpoint);
        }
        if self.bonds.values().filter(|bond| !bond.label.is_empty()).count() >= MAX_BONDS {
            let message = format!("{MAX_BONDS} bonds are out already; one must return first");
            return refuse(ErrorKind::Conflict, message);
        }
        let label = fresh_label("bond");
        let prepared = self.prepare(&label, arktower_dispute::bond_output(terms, self.me))?;
        let outpoint = OutPoint::new(prepared.txid, 0);
        let bond = Bond { label: label.clone(), value: terms.bond, offered, is_bound: false };
        self.bonds.insert(outpoint, bond);
        self.submit_prepared(&label, Role::Bond)?;
        Ok(outpoint)
    }

    /// Whether this bond is out, and free to serve an instance.
    pub(super) fn is_unbound(&self, outpoint: OutPoint) -> bool {
        self.bonds.get(&outpoint).is_some_and(|bond| !bond.is_bound)
            && !self.reclaims.contains_key(&outpoint)
    }

    pub(super) fn bind_bond(&mut self, outpoint: OutPoint) {
        self.bonds.edit(&outpoint).into_iter().for_each(|bond| bond.is_bound = true);
    }

    /// Finds the bonds that a node has lost the records of. Their Slashes are lost too, so they are
    /// taken back, which also ends any use of their one-time keys.
    pub(crate) fn sight_bonds(&mut self, tx: &Transaction, offered: Height) {
        // Only a new or restored folder lacks records. A later bond is that of another copy.
        if self.recovered.contains_key(&()) {
            return;
        }
        for (vout, output) in (0..).zip(&tx.output) {
            if output.script_pubkey == self.bond_script && output.value >= LEAST_BOND {
                let (at, value) = (OutPoint::new(tx.compute_txid(), vout), output.value);
                if !self.bonds.contains_key(&at) {
                    self.bonds
                        .insert(at, Bond { label: String::new(), value, offered, is_bound: true });
                }
            }
        }
    }

    pub(crate) fn watch_bonds(&mut self, tip: Height) -> Result<()> {
        for (outpoint, bond) in std::collections::BTreeMap::clone(&self.bonds) {
            if self.reclaims.contains_key(&outpoint) {
                if !matches!(self.push_reclaim(outpoint, tip)?, Progress::Underway) {
                    self.reclaims.remove(&outpoint);
                    self.bonds.remove(&outpoint);
                }
            } else if !self.is_needed(outpoint, &bond, tip) {
                match self.output(outpoint)? {
                    // Its Claim has spent it.
                    OutputState::Absent if bond.is_bound => drop(self.bonds.remove(&outpoint)),
                    OutputState::Confirmed { .. } => {
                        let reclaimed = self.reclaim_bond(outpoint, bond.value);
                        self.tolerate(reclaimed)?;
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Spending a bond is leaving, so it stays while there could be a use for its road to a Slash.
    fn is_needed(&self, outpoint: OutPoint, bond: &Bond, tip: Height) -> bool {
        if let Some(case) = self.accusations.get(&outpoint) {
            return !case.is_finished;
        }
        if !bond.is_bound {
            return !self.distrusts() && tip.since(bond.offered) < self.terms.timing.boarding_delay;
        }
        let mut covers = self.covers.values().filter(|held| held.cover.bond() == outpoint);
        covers.any(|held| {
            let is_spent = held.sightings.iter().any(|sighted| {
                use arktower_dispute::Role::{Release, Slash};
                matches!(sighted.role, Slash | Release) && self.is_deep(sighted.height, tip)
            });
            held.funded && !is_spent && tip < held.manifest().instance.release_height
        })
    }
}
