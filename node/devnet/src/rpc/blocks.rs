//! Calls that read the chain.

use arktower_protocol::units::{Blocks, Height};
use bitcoin::consensus::serialize;
use serde_json::{Value, json};

use super::{Answer, Params, view};
use crate::chain::{Chain, Stored, now};
use crate::devnet::Node;
use crate::error::Code;
use crate::mempool::Rate;

/// The release of Core whose relay rules these are.
const CORE_VERSION: u32 = 310_000;
const MAX_TIP_AGE_SECONDS: u32 = 24 * 3600;

pub(super) fn chain_info(node: &mut Node, _: &Params) -> Answer {
    let tip = node.chain.tip();
    Ok(json!({
        "chain": "regtest",
        "blocks": tip.height,
        "headers": tip.height,
        "bestblockhash": tip.hash,
        "time": tip.block.header.time,
        "mediantime": tip.median_time,
        "verificationprogress": 1,
        "initialblockdownload": now().saturating_sub(tip.block.header.time) > MAX_TIP_AGE_SECONDS,
        "pruned": false,
        "warnings": [],
    }))
}

pub(super) fn network_info(_: &mut Node, _: &Params) -> Answer {
    Ok(json!({
        "version": CORE_VERSION,
        "subversion": concat!("/arktower-devnet:", env!("CARGO_PKG_VERSION"), "/"),
        "networkactive": false,
        "connections": 0,
        "relayfee": view::rate(Rate::MIN_RELAY),
        "incrementalfee": view::rate(Rate::INCREMENT),
        "warnings": [],
    }))
}

pub(super) fn best_hash(node: &mut Node, _: &Params) -> Answer {
    Ok(json!(node.chain.tip().hash))
}

pub(super) fn count(node: &mut Node, _: &Params) -> Answer {
    Ok(json!(node.chain.tip().height))
}

pub(super) fn hash(node: &mut Node, params: &Params) -> Answer {
    let height = u32::try_from(params.at(0).number()?).ok();
    let stored = height.and_then(|height| node.chain.at(Height::try_from(height).ok()?));
    Ok(json!(stored.ok_or_else(|| Code::Parameter.says("Block height out of range"))?.hash))
}

pub(super) fn header(node: &mut Node, params: &Params) -> Answer {
    let stored = named(&node.chain, params)?;
    Ok(match params.at(1).flag(true)? {
        true => describe(&node.chain, stored),
        false => view::hex(&serialize(&stored.block.header)),
    })
}

pub(super) fn block(node: &mut Node, params: &Params) -> Answer {
    let (stored, verbosity) = (named(&node.chain, params)?, params.at(1).level(1)?);
    if verbosity <= 0 {
        return Ok(view::hex(&serialize(&stored.block)));
    }
    let mut answer = describe(&node.chain, stored);
    answer["size"] = stored.block.total_size().into();
    answer["weight"] = stored.block.weight().to_wu().into();
    answer["tx"] = match verbosity {
        1 => json!(stored.txids),
        _ => (stored.block.txdata.iter().enumerate())
            .map(|(index, tx)| {
                let spent = stored.spent.get(index).map_or(&[][..], Vec::as_slice);
                view::transaction(tx, spent, verbosity > 2)
            })
            .collect(),
    };
    Ok(answer)
}

/// The block whose hash is the first parameter.
pub(super) fn named<'a>(chain: &'a Chain, params: &Params) -> Answer<&'a Stored> {
    chain.block(&params.at(0).hash()?).ok_or_else(|| Code::NotFound.says("Block not found"))
}

fn describe(chain: &Chain, stored: &Stored) -> Value {
    let header = &stored.block.header;
    let mut answer = json!({
        "hash": stored.hash,
        "confirmations": -1,
        "height": stored.height,
        "version": header.version.to_consensus(),
        "merkleroot": header.merkle_root,
        "time": header.time,
        "mediantime": stored.median_time,
        "nonce": header.nonce,
        "bits": format!("{:08x}", header.bits.to_consensus()),
        "nTx": stored.txids.len(),
    });
    if stored.height.get() > 0 {
        answer["previousblockhash"] = json!(header.prev_blockhash);
    }
    if chain.is_active(stored) {
        answer["confirmations"] = json!(chain.next_height().since(stored.height));
        if let Some(next) = chain.at(stored.height + Blocks::new(1)) {
            answer["nextblockhash"] = json!(next.hash);
        }
    }
    answer
}
