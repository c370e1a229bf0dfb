//! What the administrator can tell the operator to do.

use std::time::Instant;

use arktower_api::operator::{InstancePlan, NewInstance};
use arktower_api::order::{MAX_TEXT, Payout, Quote};
use arktower_api::{Error, ErrorKind, Transaction};
use arktower_protocol::crypto::Salt;
use bitcoin::address::NetworkUnchecked;
use bitcoin::hex::DisplayHex;
use bitcoin::{Address, Amount, FeeRate, ScriptBuf, TxOut, XOnlyPublicKey};

use crate::fault::{Result, fail};
use crate::views::transaction_view;
use crate::{ONE_BLOCK, Operator};

impl Operator {
    /// A new address of the wallet, for liquidity, collateral and fees.
    pub fn onchain_address(&mut self) -> Result<Address, Error> {
        self.administer(|operator| Ok(operator.chain.new_address()?))
    }

    /// What [`Self::withdraw`] would send and cost.
    pub fn quote_withdrawal(&mut self, payout: &Payout) -> Result<Quote, Error> {
        self.administer(|operator| {
            let (script_pubkey, rate) = operator.check_payout(payout)?;
            let (amount_sat, fee_sat) = match payout.amount_sat {
                Some(value) => {
                    (value, operator.chain.quote(&[TxOut { value, script_pubkey }], rate)?)
                }
                None => operator.chain.quote_all(script_pubkey, rate)?,
            };
            let reserve = operator.chain.reserve().needed.to_sat();
            let note = format!("The wallet keeps {reserve} sat for fees. Rounds need the rest.");
            let notes = Vec::from_iter((reserve > 0).then_some(note));
            Ok(Quote { amount_sat, fee_sat, blocks: ONE_BLOCK, notes })
        })
    }

    /// Pays from the wallet, apart from the fee reserve. The same key never pays twice.
    pub fn withdraw(
        &mut self,
        payout: &Payout,
        idempotency_key: Option<String>,
    ) -> Result<Transaction, Error> {
        self.administer(|operator| {
            let key = idempotency_key.unwrap_or_else(|| Salt::random().0.to_lower_hex_string());
            if key.chars().count() > MAX_TEXT {
                let message = format!("the key is too long; keep it to {MAX_TEXT} characters");
                return fail(ErrorKind::Invalid, message);
            }
            let (script_pubkey, rate) = operator.check_payout(payout)?;
            let (chain, label) = (&mut operator.chain, format!("withdrawal/{key}"));
            let sent = match payout.amount_sat {
                Some(value) => chain.send(&label, &[TxOut { value, script_pubkey }], rate)?,
                None => chain.send_all(&label, script_pubkey, rate)?,
            };
            match chain.status(sent.txid) {
                Some(status) => Ok(transaction_view(status, &sent.tx)),
                None => fail(ErrorKind::Internal, "the broadcaster has lost the withdrawal"),
            }
        })
    }

    fn check_payout(&self, payout: &Payout) -> Result<(ScriptBuf, FeeRate)> {
        if payout.amount_sat > Some(Amount::MAX_MONEY) {
            return Err(arktower_protocol::Invalid::Overflow.into());
        }
        let Ok(address) = payout.address.trim().parse::<Address<NetworkUnchecked>>() else {
            return fail(ErrorKind::Invalid, "this is not a Bitcoin address; copy it again");
        };
        let Ok(address) = address.require_network(self.terms.network) else {
            let message = format!("the address is not for {}; use one that is", self.terms.network);
            return fail(ErrorKind::Invalid, message);
        };
        Ok((address.script_pubkey(), self.chain.fee_rate(self.terms.timing.confirmations)?))
    }

    /// Decides whether new instances may invite `key`, whatever the policy says.
    pub fn admit(&mut self, key: XOnlyPublicKey, admitted: bool) -> Result<(), Error> {
        self.administer(|operator| {
            operator.applicants.decide(key, admitted);
            Ok(())
        })
    }

    /// What [`Self::set_up_instance`] would lock and cost.
    pub fn plan_instance(
        &mut self,
        now: Instant,
        request: &NewInstance,
    ) -> Result<InstancePlan, Error> {
        self.administer(|operator| Ok(operator.plan(now, request)?.1))
    }

    /// Starts to set up an instance. [`Self::status`] shows how that goes.
    pub fn set_up_instance(
        &mut self,
        now: Instant,
        request: &NewInstance,
    ) -> Result<InstancePlan, Error> {
        self.administer(|operator| operator.start_setup(now, request))
    }

    /// Asks every member of an instance to release its collateral before T_r.
    pub fn release_instance(&mut self, now: Instant, id: &str) -> Result<(), Error> {
        self.administer(|operator| operator.start_release(now, id))
    }

    /// Serves only offboards and handovers from now on, or everything again.
    pub fn wind_down(&mut self, on: bool) -> Result<(), Error> {
        self.administer(|operator| {
            operator.edit_totals(|totals| totals.is_winding_down = on);
            operator.set_reserve();
            Ok(())
        })
    }

    /// Goes on after a reorg deeper than the Ark assumes.
    pub fn clear_alarm(&mut self) -> Result<(), Error> {
        self.administer(|operator| Ok(operator.chain.clear_alarm()?))
    }

    /// Lets a guard sign again whose folder was moved, or whose mirror is ahead or new.
    ///
    /// If the key has signed anything that neither the record nor the mirror holds, this can cost
    /// the collateral.
    pub fn vouch_for_guard(&mut self) -> Result<(), Error> {
        self.guard.vouch();
        self.check_against_guard();
        self.watch.hurry();
        self.guard.halt().map_or(Ok(()), |halt| Err(Error::new(ErrorKind::Conflict, halt)))
    }
}
