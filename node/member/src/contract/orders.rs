//! The user's orders to fund and to claim a contract.

use arktower_api::ErrorKind;
use arktower_api::order::{self, Htlc, NewContract, Quote};
use arktower_protocol::address::Address;
use arktower_protocol::contract::{Clause, Contract, Path, Preimage, Way};
use arktower_protocol::crypto::Salt;
use arktower_protocol::onchain::PathState;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::hex::FromHex;
use bitcoin::{Amount, OutPoint, XOnlyPublicKey};

use super::Held;
use crate::coin::Task;
use crate::fault::{Result, invalid, refuse};
use crate::journal::ActivityId;
use crate::node::Node;
use crate::plan::{Payee, Plan};
use crate::watch::Untouched;

/// Relay admits no longer item in a tapscript witness.
const MAX_ITEM_BYTES: usize = 80;
const MAX_ITEMS: usize = 32;

/// A claim that the node can make.
pub(crate) struct Claiming {
    at: OutPoint,
    /// The collaborative path to try first.
    together: Option<(usize, Vec<Preimage>)>,
    alone: Option<(usize, Vec<Vec<u8>>)>,
}

/// The text stays out of the error, as it may be a secret.
fn hex(what: &str, text: &str) -> Result<Vec<u8>> {
    Vec::from_hex(text.trim()).map_err(|_| invalid(format!("{what} is not hex; copy it again")))
}

impl Node {
    pub(super) fn held(&self, at: OutPoint) -> Result<&Held> {
        let message = || format!("this node has no contract {at}; see `contract list`");
        self.contracts.get(&at).map_or_else(|| refuse(ErrorKind::NotFound, message()), Ok)
    }

    fn key_of(&self, address: &str) -> Result<XOnlyPublicKey> {
        address.parse::<Address>().and_then(|it| it.owner(&self.terms)).map_err(invalid)
    }

    pub(crate) fn plan_htlc(&self, order: &Htlc) -> Result<Plan> {
        let hash = hex("the hash", &order.hash)?.try_into();
        let hash = hash.map_err(|_| invalid("the hash is not a SHA-256 of 64 hex digits"))?;
        let (tip, payee) = (self.height(), self.key_of(&order.to)?);
        if order.timeout <= tip || order.timeout > Height::MAX {
            return Err(invalid(format!("the timeout must be a height above the tip, {tip}")));
        }
        let contract = Contract::htlc(&self.terms, self.me, payee, hash, order.timeout);
        self.plan_funding(contract, order.amount_sat, &order.label)
    }

    pub(crate) fn plan_contract(&self, order: &NewContract) -> Result<Plan> {
        let path = |path: &order::ContractPath| {
            let way = match path.way {
                order::Way::Collaborative => Way::Collaborative,
                order::Way::Unilateral => Way::Unilateral,
            };
            let condition = hex("a condition", &path.condition)?.into();
            let plain = Path::new(way, self.key_of(&path.owner)?, condition);
            Ok(Path { leaf_version: path.leaf_version.unwrap_or(plain.leaf_version), ..plain })
        };
        let paths = order.paths.iter().map(path).collect::<Result<_>>()?;
        self.plan_funding(Contract { salt: Salt::random(), paths }, order.amount_sat, &order.label)
    }

    fn plan_funding(
        &self,
        contract: Contract,
        amount: Amount,
        label: &Option<String>,
    ) -> Result<Plan> {
        contract.spec(&self.terms, amount)?;
        let mut notes = Vec::new();
        if self.own_paths(&contract, Way::Unilateral).next().is_none() {
            notes.push("This node has no unilateral path, so it cannot take the money back alone.");
        }
        if contract.collaborative().count() > 1 {
            notes.push(
                "It has several collaborative paths, so its claim is final only once swapped.",
            );
        }
        let mut plan = self.plan(Payee::Contract(contract), amount, label.clone())?;
        plan.notes.extend(notes.into_iter().map(String::from));
        Ok(plan)
    }

    pub(crate) fn plan_claim(&mut self, order: &order::Claim) -> Result<Claiming> {
        let (tip, at) = (self.look()?, order.vtxo);
        let items = order.witness.iter().map(|item| hex("a witness item", item));
        let items = items.collect::<Result<Vec<_>>>()?;
        if items.len() > MAX_ITEMS || items.iter().any(|item| item.len() > MAX_ITEM_BYTES) {
            let message =
                format!("a witness takes {MAX_ITEMS} items of {MAX_ITEM_BYTES} bytes at most");
            return Err(invalid(message));
        }
        let held = self.held(at)?;
        let coin = self.coins.get(&at).filter(|coin| !coin.is_void());
        // On chain there is still time to name a path, until a sweep is signed.
        let is_free = |task| !matches!(task, Task::Sending(_)) && !self.reclaims.contains_key(&at);
        let Some(coin) = coin.filter(|coin| is_free(coin.task)) else {
            return refuse(ErrorKind::Conflict, "the contract is closed, or is being claimed");
        };
        // A secret must not leave for a contract that is not there.
        let state = self.locate(coin, &mut Untouched::new())?;
        if state.lost.is_some() || self.ledger.is_double_signed(&coin.history)? {
            return refuse(ErrorKind::Conflict, "the contract conflicts with another transaction");
        }
        if state.batches.values().any(|depth| *depth < self.terms.timing.confirmations) {
            return refuse(ErrorKind::Unavailable, "the contract's batch needs more confirmations");
        }

        if order.path.is_none() && !items.is_empty() {
            self.check_time_to_claim(held, &state, tip)?;
        }

        let preimages: Option<Vec<Preimage>> =
            items.iter().map(|item| item.as_slice().try_into().ok()).collect();
        let opens = |path: &Path| preimages.as_ref().is_some_and(|all| path.is_opened_by(all));
        let is_named = |index: usize| order.path.map(usize::from) == Some(index);
        let together = self.own_paths(&held.contract, Way::Collaborative);
        let together = together
            .filter(|(index, path)| opens(path) && (order.path.is_none() || is_named(*index)));
        let together = together.min_by_key(|(_, path)| path.locks().0);
        // Only the chain can judge other Script, so such a path is taken only by name.
        let alone = self.own_paths(&held.contract, Way::Unilateral).filter(|(index, path)| {
            opens(path) || (is_named(*index) && Clause::parse(&path.condition).is_none())
        });
        let alone = alone.min_by_key(|(index, path)| (!is_named(*index), path.locks()));
        let is_other = |index| together.is_none() && order.path.is_some() && !is_named(index);
        let alone =
            alone.filter(|(index, _)| !is_other(*index)).map(|(index, _)| (index, items.clone()));
        let is_off_chain = state.is_quiet() && coin.task == Task::Idle && !self.distrusts();
        match together.filter(|_| is_off_chain) {
            Some((_, path)) if path.locks().0 > tip => {
                let message = format!("the path opens at height {}; claim it then", path.locks().0);
                refuse(ErrorKind::Conflict, message)
            }
            None if alone.is_none() => {
                Err(invalid("the witness opens no such path of this node's; check the preimage"))
            }
            together => {
                let together = together.map(|(index, _)| index).zip(preimages);
                Ok(Claiming { at, together, alone })
            }
        }
    }

    /// A secret may leave only while this node could still take the money without the operator.
    fn check_time_to_claim(&self, held: &Held, state: &PathState, tip: Height) -> Result<()> {
        let timing = &self.terms.timing;
        let age = state.vtxo.as_ref().map_or(Blocks::ZERO, |vtxo| vtxo.confirmations());
        let start_by = |end| timing.exit_deadline(end, state.pending.len()) - timing.confirmations;
        let time_out = held.contract.time_out_for(self.me).unwrap_or(Height::MAX);
        let cause = if tip - age.min(timing.exit_delay) >= start_by(time_out) - timing.exit_delay {
            format!("another path opens at height {time_out}")
        } else if age == Blocks::ZERO && tip + Blocks::new(1) >= start_by(held.vtxo.expiry) {
            format!("the contract expires at height {}", held.vtxo.expiry)
        } else {
            return Ok(());
        };
        let message = format!(
            "{cause}, too soon to go on chain first, so the operator could get the secret for \
             nothing; name a path to claim all the same"
        );
        refuse(ErrorKind::Conflict, message)
    }

    pub(crate) fn quote_claim(&self, Claiming { at, together, .. }: Claiming) -> Result<Quote> {
        let Some((path, preimages)) = together else { return self.quote_exit(&[at]) };
        let request = self.claim_request(at, path, preimages)?;
        let amount_sat: Amount = request.outputs.iter().map(|spec| spec.amount).sum();
        let fee_sat = self.held(at)?.vtxo.spec.amount - amount_sat;
        let note =
            "The operator and the members see the witness, whether or not the claim succeeds.";
        Ok(Quote { amount_sat, fee_sat, blocks: Blocks::ZERO, notes: vec![note.into()] })
    }

    pub(crate) fn claim(
        &mut self,
        Claiming { at, together, alone }: Claiming,
    ) -> Result<ActivityId> {
        let activity = match (together, self.coins.get(&at).map(|coin| coin.task)) {
            (Some((path, preimages)), _) => self.claim_together(at, path, preimages)?,
            (None, Some(Task::Exiting(activity))) => activity,
            (None, _) => self.exit(&[at], "its owner claims its contract there")?,
        };
        if let Some(held) = self.contracts.edit(&at) {
            (held.is_claimed, held.exit) = (true, alone.or(held.exit.take()));
        }
        Ok(activity)
    }
}
