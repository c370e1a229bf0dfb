//! What block space costs.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use arktower_protocol::units::Blocks;
use bitcoin::{FeeRate, Network};
use serde::Deserialize;
use serde_json::json;

use super::{Btc, Rpc, RpcError};
use crate::fee::{MIN_RATE, Paid, above, times};

/// The part of a block that others may fill and still leave room for an Assert.
const BLOCK_VBYTES: u64 = 900_000;
/// Transactions keep arriving, so only one block in this many is taken to shorten the queue.
const BLOCKS_TO_ADVANCE: u32 = 3;
/// A larger mempool takes too much time and memory to list.
const MAX_LISTED_VBYTES: u64 = 8_000_000;
/// The longest target that `estimatesmartfee` takes.
const MAX_TARGET: u32 = 1008;

#[derive(Deserialize)]
struct MempoolInfo {
    bytes: u64,
    mempoolminfee: Btc,
    minrelaytxfee: Btc,
    incrementalrelayfee: Btc,
}

#[derive(Deserialize)]
struct Estimate {
    feerate: Option<Btc>,
}

#[derive(Deserialize)]
struct Listed {
    vsize: u32,
    ancestorsize: u32,
    fees: ListedFees,
}

#[derive(Deserialize)]
struct ListedFees {
    base: Btc,
    ancestor: Btc,
}

/// Fee rates at one moment. Each is asked for once.
pub(crate) struct Market {
    /// The least that enters the mempool.
    pub(crate) floor: FeeRate,
    /// What a replacement must add for its own size.
    pub(crate) increment: FeeRate,
    has_estimator: bool,
    mempool_vbytes: u64,
    /// The mempool's rates and sizes, best first.
    queue: Option<Vec<(FeeRate, u64)>>,
    rates: BTreeMap<u32, FeeRate>,
}

fn per_kvb(amount: Btc) -> FeeRate {
    FeeRate::from_sat_per_kwu(amount.0.to_sat().div_ceil(4))
}

impl Market {
    pub(crate) fn read(rpc: &Rpc, network: Network) -> Result<Self, RpcError> {
        let info: MempoolInfo = rpc.ask("getmempoolinfo", json!([]))?.read()?;
        Ok(Self {
            floor: per_kvb(info.mempoolminfee).max(per_kvb(info.minrelaytxfee)).max(MIN_RATE),
            // Peers on Core 29 relay no smaller step, whatever this node's Core would take.
            increment: per_kvb(info.incrementalrelayfee).max(MIN_RATE),
            // Regtest blocks come on demand, so past ones say nothing of the next.
            has_estimator: network != Network::Regtest,
            mempool_vbytes: info.bytes,
            queue: None,
            rates: BTreeMap::new(),
        })
    }

    /// The rate that should confirm within `target` blocks, before any cap.
    pub(crate) fn rate(&mut self, rpc: &Rpc, target: Blocks) -> Result<FeeRate, RpcError> {
        let target = target.get().clamp(1, MAX_TARGET);
        if let Some(rate) = self.rates.get(&target) {
            return Ok(*rate);
        }
        let rate = match self.estimate(rpc, target)? {
            Some(rate) => rate,
            None => self.outbid_queue(rpc, target)?,
        };
        Ok(*self.rates.entry(target).or_insert(rate.max(self.floor)))
    }

    fn estimate(&self, rpc: &Rpc, target: u32) -> Result<Option<FeeRate>, RpcError> {
        if !self.has_estimator {
            return Ok(None);
        }
        // A Core that runs no estimator refuses the call.
        let estimate = rpc.ask("estimatesmartfee", json!([target]))?.read::<Estimate>();
        Ok(estimate.ok().and_then(|estimate| estimate.feerate).map(per_kvb))
    }

    fn outbid_queue(&mut self, rpc: &Rpc, target: u32) -> Result<FeeRate, RpcError> {
        let room = BLOCK_VBYTES * u64::from(target.div_ceil(BLOCKS_TO_ADVANCE));
        if self.mempool_vbytes <= room {
            return Ok(self.floor);
        }
        if self.queue.is_none() {
            self.queue = self.read_queue(rpc)?;
        }
        let Some(queue) = &self.queue else { return Ok(times(self.floor, 2)) };
        let mut ahead = 0;
        let first_left_out = queue.iter().find(|(_, vbytes)| {
            ahead += vbytes;
            ahead > room
        });
        Ok(first_left_out.map_or(self.floor, |(rate, _)| above(*rate)))
    }

    /// Nothing if the mempool is too large to list.
    fn read_queue(&self, rpc: &Rpc) -> Result<Option<Vec<(FeeRate, u64)>>, RpcError> {
        if self.has_estimator && self.mempool_vbytes > MAX_LISTED_VBYTES {
            return Ok(None);
        }
        let listed: BTreeMap<String, Listed> = match rpc.ask("getrawmempool", json!([true])) {
            Err(RpcError::TooLarge { .. }) => return Ok(None),
            reply => reply?.read()?,
        };
        let mut queue: Vec<_> = listed.into_values().map(Listed::place).collect();
        queue.sort_by_key(|(rate, _)| Reverse(*rate));
        Ok(Some(queue))
    }
}

impl Listed {
    fn place(self) -> (FeeRate, u64) {
        let alone = Paid { fee: self.fees.base.0, vbytes: self.vsize.into() };
        let with_ancestors = Paid { fee: self.fees.ancestor.0, vbytes: self.ancestorsize.into() };
        (alone.rate().min(with_ancestors.rate()), alone.vbytes)
    }
}
