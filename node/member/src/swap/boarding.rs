//! Deposits: boarding outputs, from the wallet into a batch, or back after their time-out.

use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_api::order::Quote;
use arktower_chain::Role;
use arktower_protocol::Invalid;
use arktower_protocol::boarding::Boarding;
use arktower_protocol::crypto::Salt;
use arktower_protocol::limits::DUST;
use arktower_protocol::units::Height;
use bitcoin::{Amount, OutPoint, TxOut};
use serde::{Deserialize, Serialize};

use super::Wish;
use crate::fault::Result;
use crate::journal::{ActivityId, why};
use crate::node::Node;
use crate::reclaim::Spend;
use crate::wallet::{Progress, fresh_label};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Deposit {
    pub(crate) boarding: Boarding,
    pub(crate) label: String,
    pub(super) activity: ActivityId,
    pub(super) funding_fee: Amount,
}

impl Node {
    /// The boarding output that leaves `amount` after the operator's fee.
    fn boarding_output(&self, amount: Amount, salt: Salt) -> Result<TxOut> {
        self.trust_operator()?;
        if !(DUST..=Amount::MAX_MONEY).contains(&amount) {
            return Err(
                if amount < DUST { Invalid::Dust(amount) } else { Invalid::Overflow }.into()
            );
        }
        // The fee is charged on the whole output, itself included. The cap ends the search.
        let (fee, mut value) = (self.fees()?.boarding, amount);
        while value < amount + fee.on(value) {
            value = amount + fee.on(value);
            self.check_fee(value - amount, amount)?;
        }
        Ok(Boarding { outpoint: OutPoint::null(), salt, amount: value }
            .output(&self.terms, self.me)?)
    }

    pub(crate) fn quote_boarding(&mut self, amount: Amount) -> Result<Quote> {
        let output = self.boarding_output(amount, Salt::random())?;
        self.fee_reserve();
        let mined = self.chain.quote(std::slice::from_ref(&output), self.fee_rate()?)?;
        let left = self.chain.balance().total().checked_sub(output.value + mined);
        let note = "Little stays in the wallet, from which an exit without the operator is paid.";
        let is_bare = left.unwrap_or_default() < self.funding_fee()? * 20;
        Ok(Quote {
            amount_sat: amount,
            fee_sat: output.value - amount + mined,
            blocks: self.terms.timing.confirmations * 2,
            notes: Vec::from_iter(is_bare.then(|| note.into())),
        })
    }

    pub(crate) fn board(&mut self, amount: Amount) -> Result<ActivityId> {
        let (salt, label) = (Salt::random(), fresh_label("boarding"));
        let output = self.boarding_output(amount, salt)?;
        self.fee_reserve();
        let prepared = self.prepare(&label, output.clone())?;
        let (activity, entry) = self.journal.begin(ActivityKind::Board, amount);
        (entry.fee, entry.txids) = (output.value - amount + prepared.fee, vec![prepared.txid]);
        let outpoint = OutPoint::new(prepared.txid, 0);
        let boarding = Boarding { outpoint, salt, amount: output.value };
        let deposit = Deposit { boarding, label, activity, funding_fee: prepared.fee };
        self.deposits.insert(outpoint, deposit);
        Ok(activity)
    }

    pub(crate) fn watch_deposits(&mut self, tip: Height) -> Result<()> {
        for deposit in self.deposits.values().cloned().collect::<Vec<_>>() {
            let watched = self.watch_deposit(&deposit, tip);
            self.tolerate(watched)?;
        }
        Ok(())
    }

    fn watch_deposit(&mut self, deposit: &Deposit, tip: Height) -> Result<()> {
        let Deposit { boarding, activity, .. } = *deposit;
        let (outpoint, timing) = (boarding.outpoint, self.terms.timing);
        self.submit_prepared(&deposit.label, Role::Boarding)?;
        if self.is_replaced(outpoint) {
            return Ok(());
        }
        if self.reclaims.contains_key(&outpoint) {
            let Progress::Done { txid, fee } = self.push_reclaim(outpoint, tip)? else {
                return Ok(());
            };
            self.reclaims.remove(&outpoint);
            self.deposits.remove(&outpoint);
            self.journal.update(activity, |entry| {
                entry.txids.push(txid);
                entry.fee = deposit.funding_fee + fee;
            })?;
            let why = why("recovered", "the operator did not take it, so it is back in the wallet");
            return Ok(self.journal.end(activity, ActivityStatus::Failed, Some(why))?);
        }
        let age = self.output(outpoint)?.confirmations();
        if age >= timing.boarding_delay {
            self.cancel_swap(activity, "the boarding output has timed out")?;
            // The operator may hold a signed commitment, and would gain by publishing it late.
            let terms = Spend::new(Role::Reclaim, timing.boarding_delay, Some(tip + timing.margin));
            let spent = (outpoint, boarding.output(&self.terms, self.me)?);
            return self.reclaim_delayed(spent, terms, |node, tx, spent| {
                Ok(boarding.sign_recovery(&node.terms, &node.key, tx, 0, spent)?)
            });
        }
        let is_timely =
            age >= timing.confirmations && age + self.round_blocks() < timing.boarding_delay;
        let may_ask = !self.distrusts() && tip >= self.swaps_rest_until;
        if is_timely && may_ask && !self.swaps.contains_key(&activity) {
            self.start_swap(activity, Wish { deposit: Some(outpoint), ..Wish::default() });
        }
        Ok(())
    }
}
