//! Calls about the UTXO set and the mempool.

use std::collections::BTreeMap;

use arktower_protocol::onchain::{OutputState, SeenTx};
use arktower_protocol::units::Blocks;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, BlockHash, OutPoint, Transaction, Txid};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Btc, Call, NOT_FOUND, Output, Reply, Rpc, RpcError, call};
use crate::fee::Paid;

/// Keeps an answer within the transport's limit even if every script is the longest allowed.
const OUTPOINTS_A_BATCH: usize = 100;
/// Tries at a query during which the tip keeps changing.
const TRIES: usize = 5;
const SPENDERS: &str = "gettxspendingprevout";

#[derive(Deserialize)]
struct Spending {
    txid: Txid,
    vout: u32,
    spendingtxid: Option<Txid>,
    /// Set by a Core with a spender index, when the spender is in a block.
    blockhash: Option<BlockHash>,
}

#[derive(Deserialize)]
struct Entry {
    descendantsize: u32,
    fees: EntryFees,
}

#[derive(Deserialize)]
struct EntryFees {
    descendant: Btc,
}

#[derive(Deserialize)]
struct PackageResult {
    package_msg: String,
    #[serde(rename = "tx-results", default)]
    results: BTreeMap<String, TxResult>,
}

#[derive(Deserialize)]
struct TxResult {
    error: Option<String>,
}

fn txout(outpoint: &OutPoint, with_mempool: bool) -> Call {
    call("gettxout", json!([outpoint.txid, outpoint.vout, with_mempool]))
}

/// Core refuses an output that burns more than this.
fn largest_burn(tx: &Transaction) -> f64 {
    let burns = tx.output.iter().filter(|output| output.script_pubkey.is_op_return());
    burns.map(|output| output.value).max().unwrap_or(Amount::ZERO).to_btc()
}

impl Rpc {
    /// The state of each outpoint, and the one tip at which all of them hold.
    pub(crate) fn outputs(
        &self,
        outpoints: &[OutPoint],
    ) -> Result<(Option<BlockHash>, Vec<OutputState>), RpcError> {
        // A peer can name any index. Core refuses a whole call for one that is no `int`, and no
        // transaction has that many outputs.
        let askable = |at: &OutPoint| OutPoint::new(at.txid, at.vout.min(i32::MAX as u32));
        let outpoints = Vec::from_iter(outpoints.iter().map(askable));
        for _ in 0..TRIES {
            let (mut tips, mut states) = (Vec::new(), Vec::new());
            for chunk in outpoints.chunks(OUTPOINTS_A_BATCH) {
                tips.extend(match self.read_outputs(chunk, false, &mut states) {
                    // A Core that is building its spender index refuses unless it is told not to
                    // use it. Older ones refuse to be told.
                    Err(RpcError::Refused { method: SPENDERS, .. }) => {
                        self.read_outputs(chunk, true, &mut states)?
                    }
                    tips => tips?,
                });
            }
            tips.dedup();
            if tips.len() <= 1 {
                return Ok((tips.pop(), states));
            }
        }
        Err(RpcError::TipMoving)
    }

    /// The depth of a confirmed output, if it is a coinbase's.
    pub(crate) fn coinbase_depth(&self, outpoint: OutPoint) -> Result<Option<Blocks>, RpcError> {
        let output = self.batch(&[txout(&outpoint, false)])?.take()?.read::<Option<Output>>()?;
        Ok(output.filter(|it| it.coinbase).map(|it| Blocks::new(it.confirmations)))
    }

    /// Appends to `states`, and returns the tips before and after.
    fn read_outputs(
        &self,
        outpoints: &[OutPoint],
        without_index: bool,
        states: &mut Vec<OutputState>,
    ) -> Result<[BlockHash; 2], RpcError> {
        let named = outpoints.iter().map(|at| json!({"txid": at.txid, "vout": at.vout}));
        let options = without_index.then(|| json!({"mempool_only": true}));
        let spenders =
            call(SPENDERS, [named.collect::<Value>()].into_iter().chain(options).collect());
        let tip = || call("getbestblockhash", json!([]));
        let mut calls = vec![tip()];
        calls.extend(outpoints.iter().flat_map(|at| [txout(at, false), txout(at, true)]));
        calls.extend([spenders, tip()]);

        let mut replies = self.batch(&calls)?;
        let before = replies.take()?.read()?;
        let mut output = || replies.take()?.read::<Option<Output>>();
        let found = outpoints.iter().map(|_| Ok((output()?, output()?.is_some())));
        let found = found.collect::<Result<Vec<_>, RpcError>>()?;
        let spenders: BTreeMap<_, _> = (replies.take()?.read::<Vec<Spending>>()?.into_iter())
            .filter(|spending| spending.blockhash.is_none())
            .filter_map(|it| Some((OutPoint::new(it.txid, it.vout), it.spendingtxid?)))
            .collect();
        states.extend(outpoints.iter().zip(found).map(|(at, (confirmed, is_spendable))| {
            let spender = spenders.get(at).copied();
            match confirmed {
                Some(output) => OutputState::Confirmed {
                    confirmations: Blocks::new(output.confirmations),
                    output: output.into(),
                    spender,
                },
                None if is_spendable || spender.is_some() => OutputState::Unconfirmed { spender },
                None => OutputState::Absent,
            }
        }));
        Ok([before, replies.take()?.read()?])
    }

    fn raw_transaction(&self, txid: Txid) -> Result<Option<Transaction>, RpcError> {
        let reply = self.ask("getrawtransaction", json!([txid, 0]))?;
        let decode = |hex: String| {
            let tx = deserialize_hex::<Transaction>(&hex).ok();
            tx.filter(|tx| tx.compute_txid() == txid)
                .ok_or(RpcError::Malformed("getrawtransaction"))
        };
        reply.read_unless(NOT_FOUND)?.map(decode).transpose()
    }

    /// Nothing if the transaction is not in the mempool, or leaves it meanwhile.
    pub(crate) fn mempool_transaction(&self, txid: Txid) -> Result<Option<SeenTx>, RpcError> {
        let Some(tx) = self.raw_transaction(txid)? else { return Ok(None) };
        let mut prevouts = Vec::new();
        let mut parents = BTreeMap::new();
        for inputs in tx.input.chunks(OUTPOINTS_A_BATCH) {
            let spent = || inputs.iter().map(|input| input.previous_output);
            let replies = self.batch(&spent().map(|at| txout(&at, false)).collect::<Vec<_>>())?;
            for (at, reply) in spent().zip(replies.0) {
                if let Some(output) = reply.read::<Option<Output>>()? {
                    prevouts.push(output.into());
                    continue;
                }
                if !parents.contains_key(&at.txid) {
                    parents.extend(self.raw_transaction(at.txid)?.map(|tx| (at.txid, tx.output)));
                }
                let output = parents.get(&at.txid).and_then(|all| all.get(at.vout as usize));
                prevouts.extend(output.cloned());
            }
        }
        Ok((prevouts.len() == tx.input.len()).then_some(SeenTx { tx, prevouts }))
    }

    /// What a mempool transaction and its descendants pay, which a replacement must outbid.
    pub(crate) fn family(&self, txid: Txid) -> Result<Option<Paid>, RpcError> {
        let entry = self.ask("getmempoolentry", json!([txid]))?.read_unless::<Entry>(NOT_FOUND)?;
        Ok(entry.map(|it| Paid { fee: it.fees.descendant.0, vbytes: it.descendantsize.into() }))
    }

    /// The inner error is Core's reason for refusing the transaction.
    pub(crate) fn send(&self, tx: &Transaction) -> Result<Result<(), String>, RpcError> {
        // The broadcaster has its own cap, and a fee child's own rate is far above its package's.
        let params = json!([serialize_hex(tx), 0, largest_burn(tx)]);
        let reply = self.ask("sendrawtransaction", params)?;
        Ok(reply.answer.map(drop).map_err(|refusal| refusal.message))
    }

    /// Like [`Self::send`], for a parent that cannot enter the mempool without its child.
    pub(crate) fn send_package(
        &self,
        parent: &Transaction,
        child: &Transaction,
    ) -> Result<Result<(), String>, RpcError> {
        let params =
            json!([[serialize_hex(parent), serialize_hex(child)], 0, largest_burn(parent)]);
        let result: PackageResult = match self.ask("submitpackage", params)? {
            Reply { answer: Err(refusal), .. } => return Ok(Err(refusal.message)),
            reply => reply.read()?,
        };
        if result.package_msg == "success" {
            return Ok(Ok(()));
        }
        let errors = result.results.into_values().filter_map(|tx| tx.error);
        Ok(Err([result.package_msg].into_iter().chain(errors).collect::<Vec<_>>().join("; ")))
    }
}
