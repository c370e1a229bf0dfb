//! Transactions that need no signature, and assertions on why they are refused.

use std::fmt::Debug;

use arktower_devnet::{Control, Error};
use arktower_protocol::units::Blocks;
use bitcoin::absolute::LockTime;
use bitcoin::script::PushBytesBuf;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, Witness};

pub(crate) const ONE: Blocks = Blocks::new(1);
pub(crate) const COIN: u64 = 10_000_000;
const OPEN: [u8; 1] = [0x51];

#[derive(Clone, Copy)]
pub(crate) struct Coin {
    pub(crate) at: OutPoint,
    pub(crate) sats: u64,
}

pub(crate) fn pay(sats: u64, script_pubkey: ScriptBuf) -> TxOut {
    TxOut { value: Amount::from_sat(sats), script_pubkey }
}

/// An output that anyone can spend.
pub(crate) fn open(sats: u64) -> TxOut {
    pay(sats, ScriptBuf::from(OPEN.to_vec()).to_p2wsh())
}

pub(crate) fn anchor() -> TxOut {
    pay(0, ScriptBuf::from_hex("51024e73").unwrap())
}

pub(crate) fn data(bytes: usize) -> TxOut {
    pay(0, ScriptBuf::new_op_return(PushBytesBuf::try_from(vec![0; bytes]).unwrap()))
}

pub(crate) fn output(tx: &Transaction, vout: usize) -> Coin {
    Coin { at: OutPoint::new(tx.compute_txid(), vout as u32), sats: tx.output[vout].value.to_sat() }
}

pub(crate) fn coins<const N: usize>(chain: &Control) -> [Coin; N] {
    let tx = chain.fund_many(&vec![open(COIN); N]).unwrap();
    std::array::from_fn(|vout| output(&tx, vout))
}

/// Output 0 takes what `extra` and the fee leave. A coin of no value is taken for an anchor.
pub(crate) fn build(version: i32, coins: &[Coin], fee: u64, extra: &[TxOut]) -> Transaction {
    let input = coins.iter().map(|coin| TxIn {
        previous_output: coin.at,
        sequence: Sequence::ZERO,
        witness: if coin.sats == 0 { Witness::new() } else { Witness::from_slice(&[OPEN]) },
        ..TxIn::default()
    });
    let paid: u64 = extra.iter().map(|output| output.value.to_sat()).sum();
    let rest = coins.iter().map(|coin| coin.sats).sum::<u64>() - paid - fee;
    Transaction {
        version: Version(version),
        lock_time: LockTime::ZERO,
        input: input.collect(),
        output: [&[open(rest)], extra].concat(),
    }
}

/// A version 2 transaction of 96 vB.
pub(crate) fn spend(coin: Coin, fee: u64) -> Transaction {
    build(2, &[coin], fee, &[])
}

/// A transaction of exactly `vsize`, which must be at least 400.
pub(crate) fn sized(version: i32, coin: Coin, fee: u64, vsize: usize) -> Transaction {
    let guess = build(version, &[coin], fee, &[data(vsize - 120)]);
    let tx = build(version, &[coin], fee, &[data(2 * vsize - 120 - guess.vsize())]);
    assert_eq!(tx.vsize(), vsize);
    tx
}

#[track_caller]
pub(crate) fn assert_error(outcome: Result<impl Debug, Error>, code: i64, words: &str) {
    match outcome {
        Err(Error::Rpc(error)) if error.code == code && error.message.contains(words) => {}
        other => panic!("expected {code} with {words:?}, got {other:?}"),
    }
}

/// Asserts the whole reject reason, and a phrase of its details.
#[track_caller]
pub(crate) fn assert_refused_as(chain: &Control, tx: &Transaction, reason: &str, detail: &str) {
    let outcome = chain.send(tx);
    if let Err(Error::Rpc(error)) = &outcome {
        assert_eq!(error.message.split(", ").next(), Some(reason), "{error}");
    }
    assert_error(outcome, -26, detail);
}

#[track_caller]
pub(crate) fn assert_refused(chain: &Control, tx: &Transaction, reason: &str) {
    assert_refused_as(chain, tx, reason, reason);
}

#[track_caller]
pub(crate) fn assert_package_refused(chain: &Control, txs: &[&Transaction], words: &str) {
    match package(chain, txs) {
        Err(Error::Package(reasons)) if reasons.contains(words) => {}
        other => panic!("expected {words:?}, got {other:?}"),
    }
}

pub(crate) fn package(chain: &Control, txs: &[&Transaction]) -> Result<(), Error> {
    chain.send_package(&txs.iter().copied().cloned().collect::<Vec<_>>())
}

#[track_caller]
pub(crate) fn assert_mempool(chain: &Control, txs: &[&Transaction]) {
    let (mut held, mut expected) = (chain.mempool().unwrap(), txids(txs.iter().copied()));
    held.sort();
    expected.sort();
    assert_eq!(held, expected);
}

/// Mines a block, and asserts what follows its coinbase.
#[track_caller]
pub(crate) fn assert_mines(chain: &Control, txs: &[&Transaction]) {
    let block = chain.block(chain.mine(ONE).unwrap()).unwrap();
    assert_eq!(txids(&block.txdata[1..]), txids(txs.iter().copied()));
}

fn txids<'a>(txs: impl IntoIterator<Item = &'a Transaction>) -> Vec<Txid> {
    txs.into_iter().map(Transaction::compute_txid).collect()
}
