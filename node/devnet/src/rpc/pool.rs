//! Calls that read the mempool.

use std::collections::BTreeSet;

use bitcoin::consensus::serialize;
use bitcoin::{Amount, Txid};
use serde_json::{Value, json};

use super::{Answer, Params, view};
use crate::devnet::Node;
use crate::error::Code;
use crate::mempool::{Entry, Graph, MAX_CLUSTER_COUNT, MAX_CLUSTER_VSIZE, MAX_DATA_BYTES, Rate};

const MAX_TARGET: i64 = 1008;

pub(super) fn transaction(node: &mut Node, params: &Params) -> Answer {
    let entry = node.mempool.graph().get(&params.at(0).hash()?);
    let tx = &entry.ok_or_else(|| Code::NotFound.says("No such mempool transaction."))?.tx.body;
    Ok(match params.at(1).level(0)? {
        ..=0 => view::hex(&serialize(tx)),
        _ => view::transaction(tx, &[], false),
    })
}

pub(super) fn list(node: &mut Node, params: &Params) -> Answer {
    let graph = node.mempool.graph();
    Ok(match params.at(0).flag(false)? {
        true => graph.entries().map(|it| (it.tx.txid.to_string(), describe(graph, it))).collect(),
        false => graph.entries().map(|entry| json!(entry.tx.txid)).collect(),
    })
}

pub(super) fn entry(node: &mut Node, params: &Params) -> Answer {
    let graph = node.mempool.graph();
    let entry = graph.get(&params.at(0).hash()?);
    Ok(describe(graph, entry.ok_or_else(|| Code::NotFound.says("Transaction not in mempool"))?))
}

pub(super) fn info(node: &mut Node, _: &Params) -> Answer {
    let graph = node.mempool.graph();
    Ok(json!({
        "loaded": true,
        "size": graph.entries().len(),
        "bytes": graph.entries().map(Entry::vsize).sum::<u64>(),
        "usage": graph.usage(),
        "total_fee": view::btc(graph.entries().map(|entry| entry.fee).sum()),
        "maxmempool": node.mempool.max_usage(),
        "mempoolminfee": view::rate(node.mempool.floor().max(Rate::MIN_RELAY)),
        "minrelaytxfee": view::rate(Rate::MIN_RELAY),
        "incrementalrelayfee": view::rate(Rate::INCREMENT),
        "maxdatacarriersize": MAX_DATA_BYTES,
        "limitclustercount": MAX_CLUSTER_COUNT,
        "limitclustersize": MAX_CLUSTER_VSIZE,
    }))
}

/// Blocks come on demand, so they say nothing of fees: this answers as a Core with no history.
pub(super) fn estimate(_: &mut Node, params: &Params) -> Answer {
    if !(1..=MAX_TARGET).contains(&params.at(0).number()?) {
        return Err(Code::Parameter.says("Invalid conf_target, must be between 1 and 1008"));
    }
    Ok(json!({"errors": ["Insufficient data or no feerate found"], "blocks": 0}))
}

fn describe(graph: &Graph, entry: &Entry) -> Value {
    let size = |txids: &BTreeSet<Txid>| graph.each(txids).map(Entry::vsize).sum::<u64>();
    let fee = |txids: &BTreeSet<Txid>| graph.each(txids).map(|it| it.fee).sum::<Amount>();
    let (ancestry, progeny) = (graph.ancestry([entry.tx.txid]), graph.progeny([entry.tx.txid]));
    json!({
        "vsize": entry.vsize(),
        "weight": entry.tx.weight().to_wu(),
        "time": entry.time,
        "height": entry.height,
        "descendantcount": progeny.len(),
        "descendantsize": size(&progeny),
        "ancestorcount": ancestry.len(),
        "ancestorsize": size(&ancestry),
        "wtxid": entry.tx.wtxid,
        "fees": {
            "base": view::btc(entry.fee),
            "modified": view::btc(entry.fee),
            "ancestor": view::btc(fee(&ancestry)),
            "descendant": view::btc(fee(&progeny)),
        },
        "depends": graph.parents(&entry.tx),
        "spentby": graph.children(&entry.tx),
    })
}
