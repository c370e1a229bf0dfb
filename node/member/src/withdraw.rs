//! Payments from the on-chain wallet.

use std::collections::BTreeMap;

use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_api::order::Quote;
use arktower_chain::Role;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, ScriptBuf, TxOut};
use serde::{Deserialize, Serialize};

use crate::fault::Result;
use crate::journal::{ActivityId, why};
use crate::node::Node;
use crate::wallet::{Progress, fresh_label};

/// A payment from the wallet that is not k deep yet.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Withdrawal {
    pub(crate) label: String,
    activity: ActivityId,
}

impl Node {
    pub(crate) fn quote_withdrawal(
        &mut self,
        to: ScriptBuf,
        amount: Option<Amount>,
    ) -> Result<Quote> {
        let (reserve, rate) = (self.fee_reserve().needed_sat.to_sat(), self.fee_rate()?);
        let (amount_sat, fee_sat) = match amount {
            Some(value) => (value, self.chain.quote(&[TxOut { value, script_pubkey: to }], rate)?),
            None => self.chain.quote_all(to, rate)?,
        };
        let note = format!("The fee reserve of {reserve} sat stays in the wallet.");
        let notes = Vec::from_iter((amount.is_none() && reserve > 0).then_some(note));
        Ok(Quote { amount_sat, fee_sat, blocks: Blocks::new(1), notes })
    }

    pub(crate) fn withdraw(&mut self, to: ScriptBuf, amount: Option<Amount>) -> Result<ActivityId> {
        self.fee_reserve();
        let label = fresh_label("withdrawal");
        let prepared = match amount {
            Some(value) => self.prepare(&label, TxOut { value, script_pubkey: to })?,
            None => self.chain.prepare_all(&label, to, self.fee_rate()?)?,
        };
        let sent = prepared.tx.output.first().map_or(Amount::ZERO, |output| output.value);
        let (activity, entry) = self.journal.begin(ActivityKind::Withdraw, sent);
        (entry.fee, entry.txids) = (prepared.fee, vec![prepared.txid]);
        self.withdrawals.insert(prepared.txid, Withdrawal { label, activity });
        Ok(activity)
    }

    pub(crate) fn watch_withdrawals(&mut self, tip: Height) -> Result<()> {
        for (txid, Withdrawal { label, activity }) in BTreeMap::clone(&self.withdrawals) {
            let (status, why) = match self.progress(txid, tip) {
                Progress::Underway => {
                    self.submit_prepared(&label, Role::Send)?;
                    continue;
                }
                Progress::Done { .. } => (ActivityStatus::Done, None),
                Progress::Taken => {
                    (ActivityStatus::Failed, Some(why("taken", "its coins were spent otherwise")))
                }
            };
            self.withdrawals.remove(&txid);
            self.journal.end(activity, status, why)?;
        }
        Ok(())
    }
}
