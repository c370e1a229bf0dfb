//! From an order to pay, to the requests that carry it out.

use arktower_api::ErrorKind;
use arktower_api::member::{ActivityKind, VtxoState};
use arktower_api::order::{Pay, Quote};
use arktower_protocol::contract::{Contract, Scripted};
use arktower_protocol::crypto::Salt;
use arktower_protocol::invoice::Invoice;
use arktower_protocol::limits::{DUST, MAX_HISTORY_TXS};
use arktower_protocol::transfer::PaymentRequest;
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::VtxoSpec;
use bitcoin::{Amount, XOnlyPublicKey};

use crate::coin::{Coin, total};
use crate::fault::{Result, invalid, refuse};
use crate::journal::ActivityId;
use crate::node::Node;
use crate::orders::check_text;
use crate::selection::{Candidate, Part, select};

pub(crate) enum Payee {
    /// A user, and the reference of its invoice.
    User(XOnlyPublicKey, Option<[u8; 16]>),
    Contract(Contract),
}

/// A payment that the node can make.
pub(crate) struct Plan {
    payee: Payee,
    amount: Amount,
    fee: Amount,
    label: Option<String>,
    parts: Vec<Part>,
    pub(crate) notes: Vec<String>,
}

impl Plan {
    pub(crate) fn quote(self) -> Quote {
        Quote {
            amount_sat: self.amount,
            fee_sat: self.fee,
            blocks: Blocks::ZERO,
            notes: self.notes,
        }
    }
}

impl Node {
    pub(crate) fn plan_payment(&self, order: &Pay) -> Result<Plan> {
        if order.to.trim().parse::<bitcoin::Address<_>>().is_ok() {
            return Err(invalid(
                "this is not an arktower address but a Bitcoin one; use `offboard`",
            ));
        }
        let invoice: Invoice = order.to.parse().map_err(invalid)?;
        let owner = invoice.address.owner(&self.terms).map_err(invalid)?;
        if owner == self.me {
            return Err(invalid("this is the node's own address; pay another user's"));
        }
        if invoice.expires_at.is_some_and(|time| time < self.journal.unix) {
            return Err(invalid("the invoice has expired; ask for a new one"));
        }
        let amount = order.amount_sat.or(invoice.amount);
        let amount = amount.ok_or_else(|| invalid("no amount is given; name one"))?;
        self.plan(
            Payee::User(owner, invoice.reference),
            amount,
            order.label.clone().or(invoice.label),
        )
    }

    pub(crate) fn plan(&self, payee: Payee, amount: Amount, label: Option<String>) -> Result<Plan> {
        self.trust_operator()?;
        if amount < DUST {
            return Err(arktower_protocol::Invalid::Dust(amount).into());
        }
        label.as_deref().map_or(Ok(()), |label| check_text("label", label))?;

        let coins: Vec<_> = self.coins.values().filter_map(|coin| self.spendable(coin)).collect();
        let spendable = total(coins.iter().map(|coin| coin.amount));
        let Some(parts) = select(coins, amount, self.payment_fee()) else {
            let (fee, dust) = (self.payment_fee().on(amount), DUST.to_sat());
            let message = match spendable.checked_sub(fee).filter(|most| *most >= amount) {
                Some(_) => format!(
                    "this would leave change of less than {dust} sat; change the amount, or refresh"
                ),
                None => format!(
                    "only {} sat can be spent now; board more, or wait for what is pending",
                    spendable.checked_sub(fee).unwrap_or_default().to_sat()
                ),
            };
            return refuse(ErrorKind::InsufficientFunds, message);
        };
        if parts.len() > 1 && matches!(payee, Payee::Contract(_)) {
            let message = "a contract is funded in one transaction; refresh, to join the VTXOs";
            return refuse(ErrorKind::InsufficientFunds, message);
        }
        let fee = total(parts.iter().map(|part| part.fee));
        self.check_fee(fee, amount)?;
        let split = format!("It is paid in {} transactions.", parts.len());
        let notes = Vec::from_iter((parts.len() > 1).then_some(split));
        Ok(Plan { payee, amount, fee, label, parts, notes })
    }

    fn spendable(&self, coin: &Coin) -> Option<Candidate> {
        let timing = &self.terms.timing;
        let steps = coin.history.steps().iter();
        let transactions: usize = steps.map(|step| step.transactions().len()).sum();
        // The reset and the Ark transaction lengthen the exit, for the change as well.
        let usable = matches!(coin.state(), VtxoState::Final | VtxoState::Instant)
            && coin.vtxo.depth < timing.depth_limit
            && transactions + 2 <= MAX_HISTORY_TXS
            && self.height() < timing.exit_deadline(coin.vtxo.expiry, transactions + 2);
        let (outpoint, foreign) = (coin.vtxo.outpoint, coin.vtxo.foreign);
        usable.then_some(Candidate { outpoint, amount: coin.amount(), foreign, transactions })
    }

    pub(crate) fn pay(&mut self, plan: Plan) -> Result<ActivityId> {
        let mut requests = Vec::new();
        for Part { inputs, paid: amount, change, .. } in plan.parts {
            let (paid, scripted) = match &plan.payee {
                Payee::User(owner, reference) => {
                    let salt = reference.map_or_else(Salt::random, Salt::with_reference);
                    (VtxoSpec { owner: *owner, salt, amount }, None)
                }
                Payee::Contract(contract) => (
                    contract.spec(&self.terms, amount)?,
                    Some(Box::new(Scripted::Funds(contract.clone()))),
                ),
            };
            let change = (change > Amount::ZERO).then(|| VtxoSpec::fresh(self.me, change));
            let outputs = [paid].into_iter().chain(change).collect();
            requests.push(PaymentRequest { inputs, outputs, scripted });
        }
        let (kind, invoice) = match plan.payee {
            Payee::User(_, reference) => (ActivityKind::Send, reference),
            Payee::Contract(_) => (ActivityKind::Contract, None),
        };
        let activity = self.request_payments(kind, plan.amount, requests)?;
        self.journal
            .update(activity, |entry| (entry.label, entry.invoice) = (plan.label, invoice))?;
        Ok(activity)
    }
}
