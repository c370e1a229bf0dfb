//! Coins for tests. Every block that a [`Control`] mines pays a script that anyone can spend.

use std::collections::HashSet;
use std::sync::PoisonError;

use arktower_protocol::units::{Blocks, Height};
use bitcoin::absolute::LockTime;
use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::opcodes::OP_TRUE;
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, Network, Opcode, OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Txid,
    Witness,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Control, Unspent};
use crate::error::{Error, Result};

/// At this height eleven coinbases of 50 BTC can be spent, and each block adds one.
const READY_AT: Height = Height::new(COINBASE_MATURITY + 10);
/// Enough for a miner to take the payment again after a reorganisation.
const FEE: Amount = Amount::from_sat(200_000);
const FAUCET: OpenScript = OpenScript(OP_TRUE);

/// A P2WSH script of one opcode that leaves true.
#[derive(Clone, Copy)]
pub(super) struct OpenScript(pub(super) Opcode);

impl OpenScript {
    fn address(self) -> Address {
        Address::p2wsh(Script::from_bytes(&[self.0.to_u8()]), Network::Regtest)
    }

    pub(super) fn output(self, value: Amount) -> TxOut {
        TxOut { value, script_pubkey: self.address().script_pubkey() }
    }

    pub(super) fn spend(self, coins: &[Unspent], output: Vec<TxOut>) -> Transaction {
        let input = coins.iter().map(|coin| TxIn {
            previous_output: coin.outpoint(),
            witness: Witness::from_slice(&[[self.0.to_u8()]]),
            ..TxIn::default()
        });
        let input = input.collect();
        Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output }
    }
}

pub(crate) fn faucet_address() -> Address {
    FAUCET.address()
}

#[derive(Deserialize)]
struct Spending {
    txid: Txid,
    vout: u32,
    spendingtxid: Option<Txid>,
}

impl Control {
    /// Pays `amount` to `script`, in a block of its own.
    pub fn fund(&self, script: &Script, amount: Amount) -> Result<OutPoint> {
        let tx = self.fund_many(&[TxOut { value: amount, script_pubkey: script.to_owned() }])?;
        Ok(OutPoint::new(tx.compute_txid(), 0))
    }

    /// Makes these outputs, in order, in one transaction in a block of its own. On a new chain it
    /// first mines the blocks that fill the faucet.
    pub fn fund_many(&self, outputs: &[TxOut]) -> Result<Transaction> {
        let _turn = self.faucet.lock().unwrap_or_else(PoisonError::into_inner);
        self.fill_faucet()?;
        let mut values = outputs.iter().map(|output| output.value);
        let cost = values.try_fold(FEE, Amount::checked_add).unwrap_or(Amount::MAX);
        // Oldest first, so that a reorganisation does not make the coins immature.
        let mut coins = self.spendable(FAUCET)?;
        coins.sort_by_key(|coin| coin.height);
        let mut brought = Amount::ZERO;
        coins.retain(|coin| {
            let is_needed = brought < cost;
            brought += if is_needed { coin.amount } else { Amount::ZERO };
            is_needed
        });
        let change = FAUCET.output(brought.checked_sub(cost).ok_or(Error::Faucet(brought))?);
        let change = (change.value >= change.script_pubkey.minimal_non_dust()).then_some(change);
        let tx = FAUCET.spend(&coins, outputs.iter().cloned().chain(change).collect());
        self.mine_only(std::slice::from_ref(&tx))?;
        Ok(tx)
    }

    pub(crate) fn fill_faucet(&self) -> Result<()> {
        let missing = READY_AT.since(self.height()?);
        if missing > Blocks::ZERO {
            self.mine(missing)?;
        }
        Ok(())
    }

    /// The script's confirmed and mature coins that nothing in the mempool spends.
    pub(super) fn spendable(&self, script: OpenScript) -> Result<Vec<Unspent>> {
        let scripts: [ScriptBuf; 1] = [script.address().script_pubkey()];
        let scan = self.scan(&scripts)?;
        let (next, mut coins) = (scan.height + Blocks::new(1), scan.unspents);
        coins.retain(|coin| !coin.coinbase || next.since(coin.height).get() >= COINBASE_MATURITY);
        if coins.is_empty() {
            return Ok(coins);
        }
        let named: Value =
            coins.iter().map(|it| json!({"txid": it.txid, "vout": it.vout})).collect();
        let spending: Vec<Spending> = self.ask("gettxspendingprevout", json!([named]))?;
        let taken: HashSet<_> = (spending.iter().filter(|it| it.spendingtxid.is_some()))
            .map(|it| OutPoint::new(it.txid, it.vout))
            .collect();
        coins.retain(|coin| !taken.contains(&coin.outpoint()));
        Ok(coins)
    }
}
