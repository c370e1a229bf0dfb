//! Ordinary spending: choosing coins, locking them, and paying.

use arktower_protocol::limits::DUST;
use arktower_store::{Batch, Table};
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Txid, VarInt, Weight};
use serde::{Deserialize, Serialize};

use super::{Coin, Lock, Standing, best_fit, value};
use crate::error::Result;
use crate::fee::{FRAME, KEY_INPUT, MIN_RATE, TAPROOT_OUTPUT, cost, input_cost, less, sum};
use crate::{Bump, Chain, ChainError, Job, Role};

const PREPARED: Table<String, Prepared> = Table::new("prepared");

/// A signed payment from the wallet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Prepared {
    /// The outputs as asked for, and then any change.
    pub tx: Transaction,
    /// Its id, which no fee bump changes.
    pub txid: Txid,
    /// Its fee.
    pub fee: Amount,
}

impl Prepared {
    /// The job that broadcasts it, and bumps it through its change.
    pub fn job(&self, role: Role) -> Job {
        Job { tx: self.tx.clone(), role, fee: self.fee, bump: Bump::Wallet, deadline: None }
    }
}

/// The coins that ordinary spending may take.
struct Spendable {
    confirmed: Vec<Coin>,
    change: Vec<Coin>,
    /// As a last resort, a coin of the reserve, and what its change must give back.
    spare: Option<(Coin, Amount)>,
    reserved: Amount,
}

/// A payment before it is signed.
struct Draft {
    coins: Vec<Coin>,
    outputs: Vec<TxOut>,
    change: Option<Amount>,
    fee: Amount,
}

impl Spendable {
    fn available(&self) -> Amount {
        sum([value(self.confirmed.iter().chain(&self.change)), self.spare_value()])
    }

    fn spare_value(&self) -> Amount {
        self.spare.as_ref().map_or(Amount::ZERO, |(coin, stays)| less(coin.value(), *stays))
    }

    /// Takes coins until they and `held` are worth `needed(count)`, confirmed ones first.
    fn select(
        mut self,
        held: &[(OutPoint, TxOut)],
        needed: impl Fn(usize) -> Amount,
    ) -> Result<Vec<Coin>> {
        let (mut count, mut total) = (held.len(), sum(held.iter().map(|(_, output)| output.value)));
        let available = sum([total, self.available()]);
        let reserved = less(self.reserved, self.spare_value());
        let (mut coins, mut owed) = (Vec::new(), Amount::ZERO);
        while count == 0 || total < sum([needed(count), owed]) {
            let gap = less(needed(count + 1), total);
            let coin =
                best_fit(&mut self.confirmed, gap).or_else(|| best_fit(&mut self.change, gap));
            let Some((coin, stays)) = coin.map(|coin| (coin, owed)).or_else(|| self.spare.take())
            else {
                let needed = needed(count.max(1));
                return Err(ChainError::InsufficientFunds { needed, available, reserved });
            };
            (count, total, owed) = (count + 1, sum([total, coin.value()]), stays);
            coins.push(coin);
        }
        Ok(coins)
    }
}

fn weight(inputs: usize, outputs: &[TxOut], has_change: bool) -> Weight {
    let counts = [inputs, outputs.len() + usize::from(has_change)];
    let long_counts: usize = counts.iter().map(|count| VarInt::from(*count).size() - 1).sum();
    FRAME
        + Weight::from_non_witness_data_size(long_counts as u64)
        + KEY_INPUT * inputs as u64
        + outputs.iter().map(TxOut::weight).sum::<Weight>()
        + TAPROOT_OUTPUT * u64::from(has_change)
}

impl Draft {
    fn checked(self) -> Result<Self> {
        let weight = weight(self.coins.len(), &self.outputs, self.change.is_some());
        if weight > Transaction::MAX_STANDARD_WEIGHT { Err(ChainError::TooLarge) } else { Ok(self) }
    }
}

impl Chain {
    /// Coins that are worth spending at `rate`.
    fn spendable(&self, rate: FeeRate) -> Result<Spendable> {
        if !(MIN_RATE..=self.cap).contains(&rate) {
            return Err(ChainError::FeeRate { cap: self.cap });
        }
        let purse = self.purse();
        let kept = self.keep(&purse);
        let free = |standing| {
            let coins = purse.iter().filter(|coin| coin.standing == standing);
            let coins = coins.filter(|coin| coin.value() > input_cost(rate));
            coins.filter(|coin| !kept.coins.contains(coin)).cloned().collect()
        };
        // Change is no fee coin until it confirms, so a claim under way keeps the reserve whole.
        let spare = kept.spare().filter(|(coin, stays)| {
            !self.book.has_claims() && less(coin.value(), *stays) > sum([input_cost(rate), DUST])
        });
        Ok(Spendable {
            confirmed: free(Standing::Confirmed),
            change: free(Standing::Change),
            spare: spare.map(|(coin, stays)| (coin.clone(), stays)),
            reserved: value(&kept.coins),
        })
    }

    fn draft(&self, outputs: &[TxOut], rate: FeeRate) -> Result<Draft> {
        if outputs.is_empty() {
            return Err(ChainError::Unusable("it pays nobody"));
        }
        for output in outputs {
            let least = output.script_pubkey.minimal_non_dust();
            if output.value < least {
                return Err(ChainError::Dust { value: output.value, least });
            }
        }
        let paid = sum(outputs.iter().map(|output| output.value));
        let fee = |inputs| cost(rate, weight(inputs, outputs, true).to_vbytes_ceil());
        let coins = self.spendable(rate)?.select(&[], |inputs| sum([paid, fee(inputs)]))?;
        let left = less(value(&coins), paid);
        let change = Some(less(left, fee(coins.len()))).filter(|change| *change >= DUST);
        let fee = less(left, change.unwrap_or_default());
        Draft { coins, outputs: outputs.to_vec(), change, fee }.checked()
    }

    fn draft_all(&self, to: ScriptBuf, rate: FeeRate) -> Result<Draft> {
        let spendable = self.spendable(rate)?;
        let available = spendable.available();
        let reserved = less(spendable.reserved, spendable.spare_value());
        let (spare, change) = spendable.spare.unzip();
        let coins: Vec<_> =
            spendable.confirmed.into_iter().chain(spendable.change).chain(spare).collect();
        let mut output = TxOut::minimal_non_dust(to);
        let weight = weight(coins.len().max(1), std::slice::from_ref(&output), change.is_some());
        let fee = cost(rate, weight.to_vbytes_ceil());
        let needed = sum([output.value, fee]);
        if available < needed {
            return Err(ChainError::InsufficientFunds { needed, available, reserved });
        }
        output.value = less(available, fee);
        Draft { coins, outputs: vec![output], change, fee }.checked()
    }

    fn sign_draft(&mut self, label: &str, mut draft: Draft) -> Result<Prepared> {
        let label = label.to_owned();
        if self.wallet.locks.contains_key(&label) {
            return Err(ChainError::LabelInUse(label));
        }
        if let Some(value) = draft.change {
            draft.outputs.push(TxOut { value, script_pubkey: self.wallet.keys.change_script()? });
        }
        let coins: Vec<_> = draft.coins.iter().map(Coin::input).collect();
        let tx = self.wallet.build(Version::TWO, coins.clone(), draft.outputs)?;
        let prepared = Prepared { txid: tx.compute_txid(), tx, fee: draft.fee };
        let mut batch = Batch::default();
        batch.put(&PREPARED, &label, &prepared)?;
        self.wallet.locks.insert(label, Lock { coins, txid: Some(prepared.txid) });
        self.commit(batch)?;
        Ok(prepared)
    }

    /// The fee that [`Self::prepare`] would pay.
    pub fn quote(&self, outputs: &[TxOut], fee_rate: FeeRate) -> Result<Amount> {
        Ok(self.draft(outputs, fee_rate)?.fee)
    }

    /// What [`Self::prepare_all`] would send, and its fee.
    pub fn quote_all(&self, to: ScriptBuf, fee_rate: FeeRate) -> Result<(Amount, Amount)> {
        let draft = self.draft_all(to, fee_rate)?;
        Ok((sum(draft.outputs.iter().map(|output| output.value)), draft.fee))
    }

    /// Signs a payment without broadcasting it, and locks its coins until it is submitted or
    /// abandoned. The same label gives the same transaction, so a retry cannot pay twice.
    pub fn prepare(
        &mut self,
        label: &str,
        outputs: &[TxOut],
        fee_rate: FeeRate,
    ) -> Result<Prepared> {
        match self.prepared(label)? {
            Some(earlier) if earlier.tx.output.starts_with(outputs) => Ok(earlier),
            Some(_) => Err(ChainError::LabelInUse(label.to_owned())),
            None => self.sign_draft(label, self.draft(outputs, fee_rate)?),
        }
    }

    /// Like [`Self::prepare`], for everything but the reserve.
    pub fn prepare_all(
        &mut self,
        label: &str,
        to: ScriptBuf,
        fee_rate: FeeRate,
    ) -> Result<Prepared> {
        let pays = |tx: &Transaction| tx.output.first().is_some_and(|out| out.script_pubkey == to);
        match self.prepared(label)? {
            Some(earlier) if pays(&earlier.tx) => Ok(earlier),
            Some(_) => Err(ChainError::LabelInUse(label.to_owned())),
            None => self.sign_draft(label, self.draft_all(to, fee_rate)?),
        }
    }

    /// The payment that was prepared under `label`.
    pub fn prepared(&self, label: &str) -> Result<Option<Prepared>> {
        Ok(self.store.get(&PREPARED, &label.to_owned())?)
    }

    /// Prepares a payment and submits it.
    pub fn send(&mut self, label: &str, outputs: &[TxOut], fee_rate: FeeRate) -> Result<Prepared> {
        let prepared = self.prepare(label, outputs, fee_rate)?;
        self.submit(prepared.job(Role::Send)).map(|_| prepared)
    }

    /// Prepares a payment of everything but the reserve, and submits it.
    pub fn send_all(&mut self, label: &str, to: ScriptBuf, fee_rate: FeeRate) -> Result<Prepared> {
        let prepared = self.prepare_all(label, to, fee_rate)?;
        self.submit(prepared.job(Role::Send)).map(|_| prepared)
    }

    /// Forgets a prepared payment and frees its coins. A job that was submitted goes on.
    pub fn abandon(&mut self, label: &str) -> Result<()> {
        let (label, mut batch) = (label.to_owned(), Batch::default());
        batch.delete(&PREPARED, &label)?;
        self.wallet.locks.remove(&label);
        self.commit(batch)
    }

    /// Locks at least one coin, worth `needed(count)` in all. Coins that are already under the
    /// label come first, so that all transactions made from it conflict with each other.
    pub fn lock_coins(
        &mut self,
        label: &str,
        needed: impl Fn(usize) -> Amount,
    ) -> Result<Vec<(OutPoint, TxOut)>> {
        let mut lock = self.wallet.locks.get(label).cloned().unwrap_or_default();
        if lock.txid.is_some() {
            return Err(ChainError::LabelInUse(label.to_owned()));
        }
        let exists =
            |at: &OutPoint| self.wallet.coins.contains_key(at) || self.book.is_live(at.txid);
        if let Some((at, _)) = lock.coins.iter().find(|(at, _)| !exists(at)) {
            return Err(ChainError::CoinGone(*at));
        }
        // The caller decides the change, so no coin of the reserve can be lent to it.
        let spendable = Spendable { spare: None, ..self.spendable(MIN_RATE)? };
        let added = spendable.select(&lock.coins, needed)?;
        if !added.is_empty() {
            lock.coins.extend(added.iter().map(Coin::input));
            self.wallet.locks.insert(label.to_owned(), lock.clone());
            self.commit(Batch::default())?;
        }
        Ok(lock.coins)
    }

    /// Frees the coins under `label`. A submitted job still holds those that it spends.
    pub fn unlock(&mut self, label: &str) -> Result<()> {
        // A prepared payment must not outlive its hold on its coins.
        if self.wallet.locks.contains_key(label) { self.abandon(label) } else { Ok(()) }
    }

    /// The labels that hold coins.
    pub fn labels(&self) -> Vec<String> {
        self.wallet.locks.keys().cloned().collect()
    }
}
