//! Calls about outputs.

use std::collections::{BTreeMap, HashSet};

use bitcoin::OutPoint;
use serde_json::{Value, json};

use super::{Answer, Params, view};
use crate::devnet::Node;
use crate::error::Code;

pub(super) fn output(node: &mut Node, params: &Params) -> Answer {
    let (chain, pool) = (&node.chain, node.mempool.graph());
    let vout = u32::try_from(params.at(1).number()?);
    let vout = vout.map_err(|_| Code::Misc.says("JSON integer out of range"))?;
    let at = OutPoint::new(params.at(0).hash()?, vout);
    let coin = match (params.at(2).flag(true)?, pool.get(&at.txid)) {
        (true, _) if pool.spender(&at).is_some() => None,
        (true, Some(entry)) => entry.tx.output.get(vout as usize).map(|it| chain.unconfirmed(it)),
        _ => chain.coin(&at).cloned(),
    };
    Ok(coin.map_or(Value::Null, |coin| {
        json!({
            "bestblock": chain.tip().hash,
            "confirmations": chain.next_height().since(coin.height),
            "value": view::btc(coin.output.value),
            "scriptPubKey": view::script(&coin.output.script_pubkey),
            "coinbase": coin.is_coinbase,
        })
    }))
}

pub(super) fn spenders(node: &mut Node, params: &Params) -> Answer {
    let outputs = params.at(0).list()?;
    if outputs.is_empty() {
        return Err(Code::Parameter.says("Invalid parameter, outputs are missing"));
    }
    let answers = outputs.into_iter().map(|output| {
        let vout = i32::try_from(output.field("vout").number()?)
            .map_err(|_| Code::Misc.says("JSON integer out of range"))?;
        let vout = u32::try_from(vout)
            .map_err(|_| Code::Parameter.says("Invalid parameter, vout cannot be negative"))?;
        let at = OutPoint::new(output.field("txid").hash()?, vout);
        let mut answer = json!({"txid": at.txid, "vout": at.vout});
        if let Some(spender) = node.mempool.graph().spender(&at) {
            answer["spendingtxid"] = json!(spender);
        }
        Ok(answer)
    });
    answers.collect()
}

pub(super) fn scan(node: &mut Node, params: &Params) -> Answer {
    if params.at(0).text()? != "start" {
        return Err(Code::Parameter.says("Invalid action: the devnet has only 'start'"));
    }
    let scripts = params.at(1).list()?.into_iter().map(|descriptor| descriptor.script());
    let scripts = scripts.collect::<Answer<HashSet<_>>>()?;
    let found: BTreeMap<_, _> =
        node.chain.coins().filter(|(_, it)| scripts.contains(&it.output.script_pubkey)).collect();
    let unspents = found.iter().map(|(at, coin)| {
        json!({
            "txid": at.txid,
            "vout": at.vout,
            "scriptPubKey": view::hex(coin.output.script_pubkey.as_bytes()),
            "amount": view::btc(coin.output.value),
            "coinbase": coin.is_coinbase,
            "height": coin.height,
            "confirmations": node.chain.next_height().since(coin.height),
        })
    });
    Ok(json!({
        "success": true,
        "height": node.chain.tip().height,
        "bestblock": node.chain.tip().hash,
        "unspents": unspents.collect::<Value>(),
        "total_amount": view::btc(found.values().map(|coin| coin.output.value).sum()),
    }))
}
