//! Bitcoin Core's calls, with its parameters, shapes and error codes.

mod blocks;
mod coins;
mod mining;
mod params;
mod pool;
mod relay;
mod view;

use serde_json::Value;

use crate::devnet::Node;
use crate::error::{Code, RpcError};
use params::Params;

type Answer<T = Value> = Result<T, RpcError>;
type Handler = fn(&mut Node, &Params) -> Answer;

/// Each call, with the names of its parameters. Those after a `|` are optional.
const CALLS: &[(&str, &str, Handler)] = &[
    ("getblockchaininfo", "", blocks::chain_info),
    ("getnetworkinfo", "", blocks::network_info),
    ("getbestblockhash", "", blocks::best_hash),
    ("getblockcount", "", blocks::count),
    ("getblockhash", "height", blocks::hash),
    ("getblockheader", "blockhash | verbose", blocks::header),
    ("getblock", "blockhash | verbosity", blocks::block),
    ("gettxout", "txid n | include_mempool", coins::output),
    ("gettxspendingprevout", "outputs", coins::spenders),
    ("scantxoutset", "action scanobjects", coins::scan),
    ("getrawtransaction", "txid | verbosity", pool::transaction),
    ("getrawmempool", "| verbose", pool::list),
    ("getmempoolentry", "txid", pool::entry),
    ("getmempoolinfo", "", pool::info),
    ("estimatesmartfee", "conf_target | estimate_mode", pool::estimate),
    ("sendrawtransaction", "hexstring | maxfeerate maxburnamount", relay::send),
    ("submitpackage", "package | maxfeerate maxburnamount", relay::submit_package),
    ("testmempoolaccept", "rawtxs | maxfeerate", relay::test),
    ("generatetoaddress", "nblocks address | maxtries", mining::from_mempool),
    ("generateblock", "output transactions", mining::from_list),
    ("submitblock", "hexdata | dummy", mining::submit),
    ("invalidateblock", "blockhash", mining::invalidate),
    ("reconsiderblock", "blockhash", mining::reconsider),
];

pub(crate) fn call(node: &mut Node, method: &str, params: &Value) -> Answer {
    let known = CALLS.iter().find(|(name, ..)| *name == method);
    let (_, usage, handler) = known.ok_or_else(|| Code::Method.says("Method not found"))?;
    handler(node, &Params::new(method, usage, params)?)
}
