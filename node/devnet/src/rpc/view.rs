//! Core's JSON for transactions and their parts.

use bitcoin::consensus::serialize;
use bitcoin::hex::DisplayHex;
use bitcoin::{Address, Amount, Network, Script, Transaction, TxIn};
use serde_json::{Value, json};

use crate::chain::Coin;
use crate::mempool::Rate;

pub(super) fn hex(bytes: &[u8]) -> Value {
    bytes.as_hex().to_string().into()
}

pub(super) fn btc(amount: Amount) -> Value {
    (amount.to_sat() as f64 / 1e8).into()
}

pub(super) fn rate(rate: Rate) -> Value {
    btc(Amount::from_sat(rate.0))
}

pub(super) fn script(script: &Script) -> Value {
    let mut view = json!({"hex": hex(script.as_bytes())});
    if let Ok(address) = Address::from_script(script, Network::Regtest) {
        view["address"] = address.to_string().into();
    }
    view
}

/// With the fee if the `spent` coins are known, and with the coins too if `with_prevouts`.
pub(super) fn transaction(tx: &Transaction, spent: &[Coin], with_prevouts: bool) -> Value {
    let inputs =
        tx.input.iter().enumerate().map(|(index, it)| {
            input(it, tx.is_coinbase(), spent.get(index).filter(|_| with_prevouts))
        });
    let outputs = tx.output.iter().enumerate().map(|(index, output)| {
        json!({"value": btc(output.value), "n": index, "scriptPubKey": script(&output.script_pubkey)})
    });
    let mut view = json!({
        "txid": tx.compute_txid(),
        "hash": tx.compute_wtxid(),
        "version": tx.version.0 as u32,
        "size": tx.total_size(),
        "vsize": tx.vsize(),
        "weight": tx.weight().to_wu(),
        "locktime": tx.lock_time.to_consensus_u32(),
    });
    view["vin"] = inputs.collect();
    view["vout"] = outputs.collect();
    view["hex"] = hex(&serialize(tx));
    if !spent.is_empty() {
        let brought: Amount = spent.iter().map(|coin| coin.output.value).sum();
        view["fee"] = btc(brought - tx.output.iter().map(|output| output.value).sum());
    }
    view
}

fn input(input: &TxIn, is_coinbase: bool, prevout: Option<&Coin>) -> Value {
    let (at, script_sig) = (input.previous_output, hex(input.script_sig.as_bytes()));
    let mut view = match is_coinbase {
        true => json!({"coinbase": script_sig}),
        false => json!({"txid": at.txid, "vout": at.vout, "scriptSig": {"hex": script_sig}}),
    };
    view["sequence"] = input.sequence.0.into();
    if !input.witness.is_empty() {
        view["txinwitness"] = input.witness.iter().map(hex).collect();
    }
    if let Some(coin) = prevout {
        view["prevout"] = json!({
            "generated": coin.is_coinbase,
            "height": coin.height,
            "value": btc(coin.output.value),
            "scriptPubKey": script(&coin.output.script_pubkey),
        });
    }
    view
}
