//! Calls that change the chain. Each syncs it to disk before it answers.

use bitcoin::{Amount, Block, Txid};
use serde_json::{Value, json};

use super::{Answer, Params, blocks, relay};
use crate::devnet::Node;
use crate::error::Code;

/// Other calls wait while blocks are mined.
const MAX_BLOCKS_A_CALL: i64 = 10_000;
/// Core's `invalidateblock` returns the transactions of this many blocks to the mempool.
const MAX_RETURNED_BLOCKS: usize = 10;

pub(super) fn from_mempool(node: &mut Node, params: &Params) -> Answer {
    let (count, payee) = (params.at(0).number()?, params.at(1).script()?);
    if count > MAX_BLOCKS_A_CALL {
        return Err(Code::Parameter.says("nblocks must be at most 10000"));
    }
    let mut hashes = Vec::new();
    for _ in 0..count {
        let (transactions, fees) = node.mempool.template(node.block_weight);
        let mined = node.mine(payee.clone(), transactions, fees)?;
        hashes
            .push(mined.map_err(|why| Code::Internal.says(format!("block not accepted: {why}")))?);
    }
    node.chain.sync()?;
    Ok(json!(hashes))
}

pub(super) fn from_list(node: &mut Node, params: &Params) -> Answer {
    let payee = params.at(0).script()?;
    let transactions = params.at(1).list()?.into_iter().map(|item| {
        let Ok(txid) = item.hash::<Txid>() else {
            return Ok(relay::transaction(item)?.body.clone());
        };
        let absent = || Code::NotFound.says(format!("Transaction {txid} not in mempool."));
        Ok(node.mempool.graph().get(&txid).ok_or_else(absent)?.tx.body.clone())
    });
    let transactions = transactions.collect::<Answer<_>>()?;
    // Core's coinbase claims no fees here either.
    let mined = node.mine(payee, transactions, Amount::ZERO)?;
    let hash =
        mined.map_err(|why| Code::Verify.says(format!("TestBlockValidity failed: {why}")))?;
    node.chain.sync()?;
    Ok(json!({"hash": hash}))
}

pub(super) fn submit(node: &mut Node, params: &Params) -> Answer {
    let block: Block = params.at(0).decode("Block decode failed")?;
    let hash = block.block_hash();
    let added = node.add(block)?;
    node.chain.sync()?;
    Ok(match added {
        Ok(()) if node.chain.tip().hash == hash => Value::Null,
        Ok(()) => "inconclusive".into(),
        Err(reject) => reject.reason().into(),
    })
}

pub(super) fn invalidate(node: &mut Node, params: &Params) -> Answer {
    let mut shift = node.chain.invalidate(blocks::named(&node.chain, params)?.hash)?;
    shift.left.drain(..shift.left.len().saturating_sub(MAX_RETURNED_BLOCKS));
    node.mempool.handle_shift(&node.chain, &shift);
    node.chain.sync()?;
    Ok(Value::Null)
}

pub(super) fn reconsider(node: &mut Node, params: &Params) -> Answer {
    let shift = node.chain.reconsider(blocks::named(&node.chain, params)?.hash)?;
    node.mempool.handle_shift(&node.chain, &shift);
    node.chain.sync()?;
    Ok(Value::Null)
}
