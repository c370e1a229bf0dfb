//! The consensus rules for a transaction in the next block, other than its scripts.
//!
//! The kernel has no mempool and gives no reasons, so these decide on admission to the mempool,
//! explain a block that the kernel has refused, and judge the blocks of a chain in memory.

use std::collections::{HashMap, HashSet};

use arktower_protocol::units::{Blocks, Height};
use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Amount, Block, OutPoint, Transaction, TxOut, Weight, relative};

use super::{Chain, Coin, failing_input};
use crate::reject::{Reject, require};

/// The rules that need no chain.
pub(crate) fn check_form(tx: &Transaction) -> Result<(), Reject> {
    require(!tx.input.is_empty(), "bad-txns-vin-empty")?;
    require(!tx.output.is_empty(), "bad-txns-vout-empty")?;
    require(tx.base_size() as u64 <= Weight::MAX_BLOCK.to_vbytes_floor(), "bad-txns-oversize")?;
    let mut total = Amount::ZERO;
    for output in &tx.output {
        require(output.value.to_signed().is_ok(), "bad-txns-vout-negative")?;
        require(output.value <= Amount::MAX_MONEY, "bad-txns-vout-toolarge")?;
        total += output.value;
        require(total <= Amount::MAX_MONEY, "bad-txns-txouttotal-toolarge")?;
    }
    let spent: HashSet<_> = tx.input.iter().map(|input| input.previous_output).collect();
    require(spent.len() == tx.input.len(), "bad-txns-inputs-duplicate")?;
    require(!tx.is_coinbase(), "coinbase")?;
    require(!spent.contains(&OutPoint::null()), "bad-txns-prevout-null")
}

impl Chain {
    /// An output of a transaction that would be in the next block.
    pub(crate) fn unconfirmed(&self, output: &TxOut) -> Coin {
        Coin { output: output.clone(), height: self.next_height(), is_coinbase: false }
    }

    pub(crate) fn lock_time_has_passed(&self, tx: &Transaction) -> bool {
        let now = match tx.lock_time.is_block_height() {
            true => self.next_height().get(),
            false => self.tip().median_time,
        };
        !tx.is_lock_time_enabled() || tx.lock_time.to_consensus_u32() < now
    }

    /// BIP 68.
    pub(crate) fn delays_have_passed(&self, tx: &Transaction, coins: &[Coin]) -> bool {
        let has_passed = |lock, born: Height| match lock {
            relative::LockTime::Blocks(delay) => {
                self.next_height().since(born) >= Blocks::new(delay.value().into())
            }
            relative::LockTime::Time(delay) => {
                self.at(born - Blocks::new(1)).is_some_and(|before| {
                    self.tip().median_time - before.median_time >= u32::from(delay.value()) * 512
                })
            }
        };
        (tx.version.0 as u32) < 2
            || tx.input.iter().zip(coins).all(|(input, coin)| {
                let lock = input.sequence.to_relative_lock_time();
                lock.is_none_or(|lock| has_passed(lock, coin.height))
            })
    }

    /// The fee of a well-formed transaction, if its coins are mature and cover its outputs.
    pub(crate) fn fee(&self, tx: &Transaction, coins: &[Coin]) -> Result<Amount, Reject> {
        let is_young = |coin: &Coin| {
            coin.is_coinbase && self.next_height().since(coin.height).get() < COINBASE_MATURITY
        };
        require(!coins.iter().any(is_young), "bad-txns-premature-spend-of-coinbase")?;
        let brought: Amount = coins.iter().map(|coin| coin.output.value).sum();
        let fee = brought.checked_sub(tx.output.iter().map(|output| output.value).sum());
        fee.ok_or(Reject::Rule("bad-txns-in-belowout"))
    }

    /// Names the fault in a block that the kernel has refused.
    pub(super) fn explain(&self, block: &Block) -> Reject {
        self.find_fault(block, |_| false).err().unwrap_or(Reject::Rule("rejected"))
    }

    pub(super) fn find_fault(
        &self,
        block: &Block,
        is_checked: impl Fn(&Transaction) -> bool,
    ) -> Result<(), Reject> {
        require(block.header.validate_pow(block.header.target()).is_ok(), "high-hash")?;
        require(block.check_merkle_root(), "bad-txnmrklroot")?;
        require(block.weight() <= Weight::MAX_BLOCK, "bad-blk-weight")?;
        if block.header.prev_blockhash != self.tip().hash {
            return Ok(());
        }
        let mut changed: HashMap<OutPoint, Option<Coin>> = HashMap::new();
        for tx in block.txdata.iter().skip(1) {
            check_form(tx)?;
            require(self.lock_time_has_passed(tx), "bad-txns-nonfinal")?;
            let coins = tx.input.iter().map(|input| {
                let at = input.previous_output;
                changed.insert(at, None).unwrap_or_else(|| self.coin(&at).cloned())
            });
            let coins = coins.collect::<Option<Vec<_>>>().ok_or(Reject::MissingInputs)?;
            self.fee(tx, &coins)?;
            require(self.delays_have_passed(tx, &coins), "bad-txns-nonfinal")?;
            let prevouts: Vec<_> = coins.into_iter().map(|coin| coin.output).collect();
            let passes = is_checked(tx) || failing_input(tx, &prevouts).is_none();
            require(passes, "block-script-verify-flag-failed")?;
            let txid = tx.compute_txid();
            for (vout, output) in (0..).zip(&tx.output) {
                changed.insert(OutPoint::new(txid, vout), Some(self.unconfirmed(output)));
            }
        }
        Ok(())
    }
}
