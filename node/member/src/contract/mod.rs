//! Contracts in which this node has a path. Each is a coin that no payment or round can pick.
//!
//! Anyone can name this node in a contract, so it spends fees only on those that it has funded or
//! has been told to claim.

mod orders;
mod watch;

use arktower_api::member::{self as api, ActivityKind, VtxoState};
use arktower_api::order;
use arktower_chain::Role;
use arktower_protocol::address::Address;
use arktower_protocol::contract::{Claim, Contract, Path, Preimage, Scripted, Way};
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::onchain::PathState;
use arktower_protocol::transfer::PaymentRequest;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::virtual_tx::TxKind;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::hex::DisplayHex;
use bitcoin::{OutPoint, Transaction, Txid, Weight, Witness};
use serde::{Deserialize, Serialize};

use crate::coin::{Coin, Standing};
use crate::fault::Result;
use crate::journal::ActivityId;
use crate::node::Node;
use crate::reclaim::Spend;

/// Contracts that others have funded and the user has not claimed.
const MAX_OFFERS: usize = 1_000;

/// What a node knows of a contract. It outlives the coin, as it holds what the spend revealed.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Held {
    contract: Contract,
    vtxo: Vtxo,
    is_funder: bool,
    /// Whether the user has ordered a claim.
    is_claimed: bool,
    /// The unilateral path to take on chain, and what its condition takes.
    exit: Option<(usize, Vec<Vec<u8>>)>,
    /// When a claim was first tried off chain, and when last.
    asked: Option<(Height, Height)>,
    /// The height from which a signed reset of it can confirm.
    reset_from: Option<Height>,
    spent: Option<(Txid, Vec<Preimage>)>,
}

impl Held {
    fn is_defended(&self) -> bool {
        self.is_funder || self.is_claimed
    }
}

impl Node {
    /// This node's paths of one kind, with their indices.
    fn own_paths<'a>(
        &self,
        contract: &'a Contract,
        way: Way,
    ) -> impl Iterator<Item = (usize, &'a Path)> + use<'a> {
        let me = self.me;
        contract.paths.iter().enumerate().filter(move |(_, it)| (it.owner, it.way) == (me, way))
    }

    /// Takes on the contract that a recorded payment funds, if this node has a path in it, or notes
    /// its claim.
    pub(crate) fn note_contract(&mut self, history: &VerifiedHistory) {
        let step = history.tip();
        let resets = step.transactions().iter().filter(|signed| signed.kind == TxKind::Reset);
        resets.for_each(|reset| self.sight_reset(&reset.tx));
        let (Some(Scripted::Funds(contract)), Some(vtxo)) =
            (step.step().scripted(), step.outputs().first())
        else {
            return;
        };
        if self.contracts.contains_key(&vtxo.outpoint)
            || vtxo.expiry < self.height()
            || contract.paths.iter().all(|path| path.owner != self.me)
        {
            return;
        }
        let is_funder = step.sender() == Some(self.me);
        if !is_funder && !self.has_room([vtxo].into_iter(), history).is_ok_and(|room| room) {
            return tracing::warn!(at = %vtxo.outpoint, "passing over a contract that is not worth its memory");
        }
        if !is_funder && !self.make_room_for_offer() {
            tracing::warn!(contract = %vtxo.outpoint, "ignored, as {MAX_OFFERS} others are open");
            return;
        }
        let exit = self.own_paths(contract, Way::Unilateral).find(|(_, it)| it.is_opened_by(&[]));
        let held = Held {
            contract: contract.clone(),
            vtxo: *vtxo,
            is_funder,
            is_claimed: false,
            exit: exit.map(|(index, _)| (index, Vec::new())),
            asked: None,
            reset_from: None,
            spent: None,
        };
        self.contracts.insert(vtxo.outpoint, held);
        let coin = Coin::new(*vtxo, history.clone(), self.height());
        self.coins.insert(vtxo.outpoint, Coin { standing: Standing::Unbacked, ..coin });
        let (at, sats) = (vtxo.outpoint, vtxo.spec.amount.to_sat());
        self.journal.tell("contract.funded", format!("contract {at} holds {sats} sat"));
    }

    fn make_room_for_offer(&mut self) -> bool {
        let offers = || self.contracts.iter().filter(|(_, held)| !held.is_defended());
        if offers().count() < MAX_OFFERS {
            return true;
        }
        let closed = offers().map(|(at, _)| *at).find(|at| !self.coins.contains_key(at));
        closed.and_then(|at| self.contracts.remove(&at)).is_some()
    }

    /// Whether a coin is a contract on which this node spends no fees.
    pub(crate) fn is_offer(&self, at: OutPoint) -> bool {
        self.contracts.get(&at).is_some_and(|held| !held.is_defended())
    }

    fn sight_reset(&mut self, reset: &Transaction) {
        let from = Height::new(reset.lock_time.to_consensus_u32());
        for at in reset.input.iter().map(|input| input.previous_output) {
            if self
                .contracts
                .get(&at)
                .is_some_and(|it| it.reset_from.is_none_or(|known| from < known))
            {
                self.contracts.edit(&at).into_iter().for_each(|held| held.reset_from = Some(from));
                self.sight_contracts(reset);
            }
        }
    }

    /// Notes what a transaction reveals of the contracts that it spends.
    pub(crate) fn sight_contracts(&mut self, tx: &Transaction) {
        for input in &tx.input {
            let at = input.previous_output;
            let Some(held) = self.contracts.get(&at) else { continue };
            // The other items are signatures, and the leaf and its control block are longer too.
            let items = input.witness.iter().filter_map(|item| Preimage::try_from(item).ok());
            let mut preimages: Vec<_> = items.collect();
            preimages.reverse();
            // A later spend, as after a reorg, must not hide a secret.
            let earlier = held.spent.iter().flat_map(|(_, earlier)| earlier);
            preimages.extend(Vec::from_iter(earlier.filter(|it| !preimages.contains(it))));
            let spent = Some((tx.compute_txid(), preimages));
            if held.spent != spent {
                self.contracts.edit(&at).into_iter().for_each(|held| held.spent = spent.clone());
                self.journal.tell("contract.spent", format!("contract {at} is spent"));
            }
        }
    }

    fn claim_request(
        &self,
        at: OutPoint,
        path: usize,
        preimages: Vec<Preimage>,
    ) -> Result<PaymentRequest> {
        let Held { contract, vtxo, .. } = self.held(at)?.clone();
        let fee = self.payment_fee().on(vtxo.spec.amount);
        self.check_fee(fee, vtxo.spec.amount)?;
        let amount = vtxo.spec.amount.checked_sub(fee).unwrap_or_default();
        let claim = Claim { contract, path: path as u8, preimages };
        Ok(PaymentRequest {
            scripted: Some(Box::new(Scripted::Claims(claim))),
            ..PaymentRequest::new(vec![at], vec![VtxoSpec::fresh(self.me, amount)])
        })
    }

    fn claim_together(
        &mut self,
        at: OutPoint,
        path: usize,
        preimages: Vec<Preimage>,
    ) -> Result<ActivityId> {
        let request = self.claim_request(at, path, preimages)?;
        let amount = request.outputs.iter().map(|spec| spec.amount).sum();
        let activity = self.request_payments(ActivityKind::Claim, amount, vec![request])?;
        self.note_asked(at);
        Ok(activity)
    }

    /// Sweeps a contract that is on chain, once this node's unilateral path is open.
    pub(crate) fn sweep_contract(
        &mut self,
        at: OutPoint,
        path: &PathState,
        tip: Height,
    ) -> Result<()> {
        let Held { contract, vtxo, exit, .. } = self.held(at)?.clone();
        let Some((index, items)) = exit else { return Ok(()) };
        let Some((not_before, delay)) = contract.paths.get(index).map(Path::locks) else {
            return Ok(());
        };
        let delay = delay.max(self.terms.timing.exit_delay);
        let age = path.vtxo.as_ref().map_or(Blocks::ZERO, |state| state.confirmations());
        if age < delay || tip < not_before {
            return Ok(());
        }
        let sign = |node: &Self, tx: &Transaction, spent: &[_]| -> Result<Witness> {
            Ok(contract.sign_exit(&node.terms, (index, &items), &node.key, (tx, 0, spent))?)
        };
        let conditions: usize = contract.paths.iter().map(|path| 32 + path.condition.len()).sum();
        let extra = conditions + items.iter().map(|item| 1 + item.len()).sum::<usize>();
        let spend = Spend {
            not_before,
            extra: Weight::from_wu_usize(extra),
            // Another path may open soon.
            ..Spend::new(Role::Sweep, delay, Some(tip + self.terms.timing.margin))
        };
        self.reclaim_delayed((at, vtxo.spec.output(&self.terms)?), spend, sign)
    }

    pub(crate) fn contracts(&self) -> Vec<api::Contract> {
        let path = |path: &Path| order::ContractPath {
            way: match path.way {
                Way::Collaborative => order::Way::Collaborative,
                Way::Unilateral => order::Way::Unilateral,
            },
            owner: Address::new(&self.terms, path.owner).to_string(),
            condition: path.condition.to_hex_string(),
            leaf_version: Some(path.leaf_version),
        };
        let view = self.contracts.iter().map(|(at, held)| api::Contract {
            vtxo: *at,
            amount_sat: held.vtxo.spec.amount,
            state: match self.coins.get(at).map(Coin::state) {
                Some(VtxoState::Locked) => api::ContractState::Open,
                Some(VtxoState::Sending | VtxoState::Exiting) => api::ContractState::Claiming,
                _ => api::ContractState::Closed,
            },
            funded_here: held.is_funder,
            expiry: held.vtxo.expiry,
            paths: held.contract.paths.iter().map(path).collect(),
            spent_by: held.spent.as_ref().map(|(txid, _)| *txid),
            preimages: (held.spent.iter().flat_map(|(_, preimages)| preimages))
                .map(|preimage| preimage.to_lower_hex_string())
                .collect(),
        });
        view.collect()
    }
}
