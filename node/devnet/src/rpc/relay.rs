//! Calls that offer transactions to the mempool.

use std::sync::Arc;

use bitcoin::Amount;
use serde_json::{Value, json};

use super::params::Param;
use super::{Answer, Params, view};
use crate::chain::is_unspendable;
use crate::devnet::Node;
use crate::error::Code;
use crate::mempool::{Candidate, Rate, Tx, Verdict};
use crate::reject::Reject;

const DEFAULT_CAP: Amount = Amount::from_sat(10_000_000);
const MAX_PACKAGE_COUNT: usize = 25;

pub(super) fn send(node: &mut Node, params: &Params) -> Answer {
    let tx = transaction(params.at(0))?;
    check_burn(&tx, params.at(2))?;
    let cap = cap(params.at(1))?;
    if node.chain.has_outputs(tx.txid, tx.output.len()) {
        return Err(Code::Confirmed.says("Transaction outputs already in utxo set"));
    }
    if node.mempool.graph().get(&tx.txid).is_none() {
        let refusal = |reject| match reject {
            Reject::MissingInputs => Code::Verify.says(reject),
            _ => Code::Rejected.says(reject),
        };
        let candidate = node.mempool.vet(&node.chain, &tx, None).map_err(refusal)?;
        if exceeds(&candidate, cap) {
            let reason = "Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)";
            return Err(Code::Verify.says(reason));
        }
        node.mempool.admit(candidate).map_err(refusal)?;
    }
    Ok(json!(tx.txid))
}

pub(super) fn submit_package(node: &mut Node, params: &Params) -> Answer {
    let (txs, cap) = (package(params.at(0))?, cap(params.at(1))?);
    txs.iter().try_for_each(|tx| check_burn(tx, params.at(2)))?;
    let is_family = txs.split_last().is_some_and(|(child, parents)| {
        parents.iter().all(|it| child.spends_from(it) && !parents.iter().any(|p| it.spends_from(p)))
    });
    if !is_family {
        return Err(Code::Verify.says(
            "package topology disallowed. not child-with-parents or parents depend on each other.",
        ));
    }
    let outcome = node.mempool.submit_package(&node.chain, &txs, cap);
    let results = txs.iter().map(|tx| {
        let mut result = json!({"txid": tx.txid});
        match (outcome.verdicts.get(&tx.txid), node.mempool.graph().get(&tx.txid)) {
            (Some(Verdict::Refused(reject)), _) => result["error"] = reject.to_string().into(),
            (None, _) | (_, None) => result["error"] = "package-not-validated".into(),
            (_, Some(entry)) if entry.tx.wtxid != tx.wtxid => {
                result["other-wtxid"] = json!(entry.tx.wtxid);
            }
            (Some(verdict), Some(entry)) => {
                result["vsize"] = entry.vsize().into();
                result["fees"] = json!({"base": view::btc(entry.fee)});
                if let Verdict::Admitted(rate, payers) = verdict {
                    result["fees"]["effective-feerate"] = view::rate(*rate);
                    result["fees"]["effective-includes"] = json!(payers);
                }
            }
        }
        (tx.wtxid.to_string(), result)
    });
    Ok(json!({
        "package_msg": outcome.failure.as_ref().map_or("success".to_owned(), Reject::to_string),
        "tx-results": results.collect::<Value>(),
        "replaced-transactions": outcome.replaced,
    }))
}

pub(super) fn test(node: &mut Node, params: &Params) -> Answer {
    let (txs, cap) = (package(params.at(0))?, cap(params.at(1))?);
    let mut results: Vec<_> =
        txs.iter().map(|tx| json!({"txid": tx.txid, "wtxid": tx.wtxid})).collect();
    match node.mempool.try_list(&node.chain, &txs) {
        Ok(candidates) => {
            for (result, candidate) in results.iter_mut().zip(&candidates) {
                result["allowed"] = (!exceeds(candidate, cap)).into();
                if exceeds(candidate, cap) {
                    result["reject-reason"] = "max-fee-exceeded".into();
                    break;
                }
                let entry = &candidate.entry;
                result["vsize"] = entry.vsize().into();
                result["fees"] = json!({
                    "base": view::btc(entry.fee),
                    "effective-feerate": view::rate(Rate::of(entry.fee, entry.vsize())),
                    "effective-includes": [entry.tx.wtxid],
                });
            }
        }
        Err(failure) => {
            for (result, tx) in results.iter_mut().zip(&txs) {
                match &failure.member {
                    None => result["package-error"] = failure.package.to_string().into(),
                    Some((txid, reject)) if *txid == tx.txid => refuse(result, reject),
                    Some(_) => {}
                }
            }
        }
    }
    Ok(results.into())
}

fn refuse(result: &mut Value, reject: &Reject) {
    result["allowed"] = false.into();
    if *reject == Reject::MissingInputs {
        result["reject-reason"] = "missing-inputs".into();
    } else {
        result["reject-reason"] = reject.reason().into();
        result["reject-details"] = reject.to_string().into();
    }
}

pub(super) fn transaction(hex: Param) -> Answer<Arc<Tx>> {
    hex.decode("TX decode failed. Make sure the tx has at least one input.").map(Tx::new)
}

fn package(list: Param) -> Answer<Vec<Arc<Tx>>> {
    let list = list.list()?;
    if !(1..=MAX_PACKAGE_COUNT).contains(&list.len()) {
        return Err(Code::Parameter.says("Array must contain between 1 and 25 transactions."));
    }
    list.into_iter().map(transaction).collect()
}

/// The caller's highest fee rate, where zero means any.
fn cap(rate: Param) -> Answer<Option<Rate>> {
    let rate = rate.amount(DEFAULT_CAP)?;
    if rate >= Amount::ONE_BTC {
        let reason = "Fee rates larger than or equal to 1BTC/kvB are not accepted";
        return Err(Code::Parameter.says(reason));
    }
    Ok((rate > Amount::ZERO).then_some(Rate(rate.to_sat())))
}

fn exceeds(candidate: &Candidate, cap: Option<Rate>) -> bool {
    cap.is_some_and(|cap| candidate.entry.fee > cap.fee(candidate.entry.vsize()))
}

fn check_burn(tx: &Tx, limit: Param) -> Answer<()> {
    let limit = limit.amount(Amount::ZERO)?;
    let mut scripts = tx.output.iter().filter(|it| it.value > limit).map(|it| &it.script_pubkey);
    if scripts.any(|it| is_unspendable(it) || it.instructions().any(|step| step.is_err())) {
        let reason = "Unspendable output exceeds maximum configured by user (maxburnamount)";
        return Err(Code::Verify.says(reason));
    }
    Ok(())
}
