//! A fee spike: filler that keeps cheaper transactions out of the mempool and out of blocks.
//!
//! Filler is OP_RETURN data, which weighs most for its bytes and needs no signature. Large pieces
//! make the backlog. A ladder of halving sizes, each paying a little less than the last, plugs the
//! gap that they leave at the end of a block.

use std::collections::HashSet;

use arktower_protocol::units::{Blocks, Height};
use bitcoin::opcodes::all::OP_PUSHNUM_2;
use bitcoin::script::PushBytesBuf;
use bitcoin::{Amount, FeeRate, ScriptBuf, TxOut, Txid};
use serde::Deserialize;
use serde_json::json;

use super::faucet::OpenScript;
use super::{Control, Unspent};
use crate::error::{Error, Result};
use crate::mempool::Rate;

const FILLER: OpenScript = OpenScript(OP_PUSHNUM_2);
/// The size of a piece with no data. Rung n is 2^n times that.
const BARE_VSIZE: u64 = 96;
const DATA_OVERHEAD: u64 = 15;
const RUNGS: usize = 9;
const LARGE_VSIZE: u64 = BARE_VSIZE << RUNGS;
/// The step in rate from rung to rung: more than a rounded fee can add to the smallest.
const STEP: Rate = Rate(11);
/// About six blocks, which overflow the smallest mempool.
const MAX_BACKLOG: usize = 120;
/// Enough for two backlogs, as a large mempool keeps the old one after a rise.
const COINS: usize = 2 * (MAX_BACKLOG + RUNGS);
const MAX_RATE: FeeRate = FeeRate::from_sat_per_kwu(250_000);

/// Filler in the mempool, at a fee rate that other transactions must beat.
pub struct Flood {
    control: Control,
    rate: Rate,
    backlog: HashSet<Txid>,
    ladder: [Option<Txid>; RUNGS],
    /// Coins known to be free, richest last.
    coins: Vec<Unspent>,
}

#[derive(Deserialize)]
struct Pressure {
    usage: u64,
    maxmempool: u64,
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    mempoolminfee: Amount,
}

impl Control {
    /// Queues six blocks of filler at just over `rate`. With [`crate::Options::tight`] that fills
    /// the mempool, and raises its minimum to `rate`. Mines one block first, for the filler's coins.
    pub fn flood(&self, rate: FeeRate) -> Result<Flood> {
        let mut flood = Flood {
            control: self.clone(),
            rate: Rate(0),
            backlog: HashSet::new(),
            ladder: [None; RUNGS],
            coins: Vec::new(),
        };
        flood.raise(rate)?;
        Ok(flood)
    }
}

impl Flood {
    /// Mines blocks from the mempool, and tops up after each.
    pub fn mine(&mut self, blocks: Blocks) -> Result<Height> {
        for _ in 0..blocks.get() {
            self.control.mine(Blocks::new(1))?;
            self.top_up()?;
        }
        self.control.height()
    }

    /// Floods again at a higher rate, of up to 1,000 sat/vB.
    pub fn raise(&mut self, rate: FeeRate) -> Result<()> {
        if rate > MAX_RATE {
            return Err(Error::Option("a flood's rate must be at most 1,000 sat/vB"));
        }
        self.rate = Rate(rate.to_sat_per_kwu() * 4);
        self.backlog.clear();
        self.ladder = [None; RUNGS];
        self.top_up()
    }

    /// Replaces the filler that has been mined. If its coins run out, mines a block for more.
    pub fn top_up(&mut self) -> Result<()> {
        let waiting: HashSet<_> = self.control.mempool()?.into_iter().collect();
        self.backlog.retain(|txid| waiting.contains(txid));
        self.coins.clear();
        for rung in 0..RUNGS {
            if !self.ladder[rung].is_some_and(|txid| waiting.contains(&txid)) {
                self.ladder[rung] = self.send(rung, &self.pressure()?)?;
            }
        }
        for _ in self.backlog.len()..MAX_BACKLOG {
            let pressure = self.pressure()?;
            // Each overflow raises the minimum, so stop short of one once it is high enough.
            let is_full = pressure.usage + 2 * LARGE_VSIZE > pressure.maxmempool;
            if is_full && pressure.mempoolminfee.to_sat() >= self.rate.0 {
                break;
            }
            let sent = self.send(RUNGS, &pressure)?;
            self.backlog.extend(sent);
        }
        Ok(())
    }

    fn pressure(&self) -> Result<Pressure> {
        self.control.ask("getmempoolinfo", json!([]))
    }

    /// Sends one piece. Returns nothing if a full mempool evicts it at once.
    fn send(&mut self, rung: usize, pressure: &Pressure) -> Result<Option<Txid>> {
        let rate = Rate(self.rate.0.max(pressure.mempoolminfee.to_sat()) + STEP.0 * rung as u64);
        let data = (BARE_VSIZE << rung).checked_sub(BARE_VSIZE + DATA_OVERHEAD).map(|length| {
            let data = PushBytesBuf::try_from(vec![0; length as usize]).unwrap_or_default();
            TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_op_return(data) }
        });
        let coin = self.take_coin(rate.fee(LARGE_VSIZE) + rate.fee(LARGE_VSIZE) / 2)?;
        let outputs = [FILLER.output(coin.amount)].into_iter().chain(data).collect();
        let mut tx = FILLER.spend(&[coin], outputs);
        let fee = rate.fee(tx.vsize() as u64);
        tx.output[0].value -= fee;
        match self.control.send(&tx) {
            Err(Error::Rpc(error)) if error.message == "mempool full" => Ok(None),
            other => other.map(Some),
        }
    }

    fn take_coin(&mut self, least: Amount) -> Result<Unspent> {
        if self.coins.is_empty() {
            self.find_coins(least)?;
        }
        if self.coins.is_empty() {
            self.control.fund_many(&vec![FILLER.output(Amount::ONE_BTC); COINS])?;
            self.find_coins(least)?;
        }
        self.coins.pop().ok_or(Error::Faucet(Amount::ZERO))
    }

    fn find_coins(&mut self, least: Amount) -> Result<()> {
        self.coins = self.control.spendable(FILLER)?;
        self.coins.retain(|coin| coin.amount >= least);
        self.coins.sort_by_key(|coin| coin.amount);
        Ok(())
    }
}
