//! Locks, reorganisations and restarts.

use arktower_devnet::{Control, Error, Regtest};
use arktower_protocol::units::Blocks;
use bitcoin::absolute::LockTime;
use bitcoin::{Amount, Sequence, Witness};
use serde_json::json;

use crate::support::*;

#[test]
fn lock_times() {
    let chain = Regtest::start().unwrap();
    let [a, b] = coins(&chain);
    let mut tx = spend(a, 1_000);
    tx.lock_time = (chain.height().unwrap() + ONE).lock_time();
    assert_refused(&chain, &tx, "non-final");
    assert_error(chain.mine_only(&[tx.clone()]), -25, "bad-txns-nonfinal");
    chain.mine_empty(ONE).unwrap();
    chain.send(&tx).unwrap();

    let median =
        chain.call("getblockchaininfo", json!([])).unwrap()["mediantime"].as_u64().unwrap();
    let mut tx = spend(b, 1_000);
    tx.lock_time = LockTime::from_consensus(median as u32);
    assert_refused(&chain, &tx, "non-final");
    tx.lock_time = LockTime::from_consensus(median as u32 - 1);
    chain.send(&tx).unwrap();
}

#[test]
fn relative_delays() {
    let chain = Regtest::start().unwrap();
    let [a, b] = coins(&chain);
    let delayed = |coin, sequence| {
        let mut tx = spend(coin, 1_000);
        tx.input[0].sequence = sequence;
        tx
    };
    let tx = delayed(a, Sequence::from_height(3));
    chain.mine_empty(ONE).unwrap();
    assert_refused(&chain, &tx, "non-BIP68-final");
    assert_error(chain.mine_only(std::slice::from_ref(&tx)), -25, "bad-txns-nonfinal");
    chain.mine_empty(ONE).unwrap();
    chain.send(&tx).unwrap();
    assert_refused(&chain, &delayed(output(&tx, 0), Sequence::from_height(1)), "non-BIP68-final");
    assert_refused(&chain, &delayed(b, Sequence::from_512_second_intervals(9)), "non-BIP68-final");
    chain.send(&delayed(b, Sequence::from_512_second_intervals(0))).unwrap();
}

#[test]
fn a_coinbase_matures_in_a_hundred_blocks() {
    let chain = Regtest::start().unwrap();
    let born = chain.height().unwrap() - Blocks::new(98);
    let tx = spend(output(&chain.block(born).unwrap().txdata[0], 0), 1_000);
    assert_refused(&chain, &tx, "bad-txns-premature-spend-of-coinbase");
    chain.mine_empty(ONE).unwrap();
    chain.send(&tx).unwrap();
    chain.call("invalidateblock", json!([chain.tip().unwrap()])).unwrap();
    assert_mempool(&chain, &[]);
}

#[test]
fn a_reorganisation_returns_what_is_still_valid() {
    let chain = Regtest::start().unwrap();
    let [a, b, c, d] = coins(&chain);
    let (kept, contested) = (spend(a, 1_000), spend(b, 1_000));
    let free = build(3, &[c], 0, &[anchor()]);
    let bump = build(3, &[output(&free, 1), d], 1_000, &[]);
    let first = chain.mine_only(&[kept.clone(), contested.clone(), free.clone()]).unwrap();
    chain.mine_only(std::slice::from_ref(&bump)).unwrap();
    let mut delayed = spend(output(&kept, 0), 1_000);
    delayed.input[0].sequence = Sequence::from_height(1);
    let level = build(3, &[output(&bump, 0)], 1_000, &[]);
    for tx in [&delayed, &spend(output(&contested, 0), 1_000), &level] {
        chain.send(tx).unwrap();
    }

    let rival = spend(b, 0);
    let height = chain.reorg(Blocks::new(2), std::slice::from_ref(&rival)).unwrap();
    assert_eq!(height, first + Blocks::new(2));
    assert_eq!(chain.confirmed(rival.compute_txid()).unwrap(), Some((first, rival)));
    assert_eq!(chain.confirmed(kept.compute_txid()).unwrap(), None);
    // Three generations of version 3, which could not have been relayed.
    assert_mempool(&chain, &[&kept, &free, &bump, &level]);
    chain.mine(ONE).unwrap();
    assert_mempool(&chain, &[]);
}

#[test]
fn an_invalid_branch_does_not_win() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    let height = chain.mine_empty(ONE).unwrap();
    let tip = chain.tip().unwrap();
    let mut theft = spend(coin, 1_000);
    theft.input[0].witness = Witness::from_slice(&[[0x52]]);
    assert!(matches!(chain.reorg(ONE, &[theft]), Err(Error::Branch)));
    assert_eq!(chain.tip().unwrap(), tip);
    assert_eq!(chain.reorg(ONE, &[spend(coin, 1_000)]).unwrap(), height + ONE);
}

#[test]
fn invalidating_and_reconsidering() {
    let mut chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    let tx = spend(coin, 1_000);
    let height = chain.mine_only(std::slice::from_ref(&tx)).unwrap();
    let doomed = chain.tip().unwrap();
    chain.mine_empty(Blocks::new(2)).unwrap();
    let old_tip = chain.tip().unwrap();

    chain.call("invalidateblock", json!([doomed])).unwrap();
    assert_mempool(&chain, &[&tx]);
    chain.restart().unwrap();
    assert_eq!(chain.height().unwrap(), height - ONE);
    assert_eq!(chain.call("getblock", json!([doomed])).unwrap()["confirmations"], -1);
    // Blocks on the shorter branch are validated in full.
    let inflation = spend(Coin { sats: COIN + 1, ..coin }, 0);
    assert_error(chain.mine_only(&[inflation]), -25, "bad-txns-in-belowout");
    assert_eq!(chain.mine_only(&[spend(coin, 0)]).unwrap(), height);
    assert_mempool(&chain, &[]);

    chain.call("reconsiderblock", json!([doomed])).unwrap();
    assert_eq!(chain.tip().unwrap(), old_tip);
    assert_eq!(chain.confirmed(tx.compute_txid()).unwrap(), Some((height, tx)));
}

#[test]
fn a_restart_keeps_the_chain_and_what_pays_its_own_way() {
    let mut chain = Regtest::start().unwrap();
    let [a, b] = coins(&chain);
    let (paying, free) = (spend(a, 1_000), build(3, &[b], 0, &[]));
    let child = spend(output(&paying, 0), 1_000);
    package(&chain, &[&paying, &child]).unwrap();
    package(&chain, &[&free, &build(3, &[output(&free, 0)], 1_000, &[])]).unwrap();
    let tip = chain.tip().unwrap();
    let control = Control::new(chain.url(), chain.cookie());

    chain.stop().unwrap();
    assert!(matches!(control.tip(), Err(Error::File(path, _)) if path == control.cookie()));
    chain.restart().unwrap();
    assert_eq!(control.tip().unwrap(), tip);
    assert_mempool(&control, &[&paying, &child]);
}

#[test]
fn the_faucet_joins_coins_and_knows_its_limit() {
    let chain = Regtest::start().unwrap();
    let scripts = [anchor().script_pubkey];
    let at = chain.fund(&scripts[0], Amount::from_int_btc(120)).unwrap();
    assert_eq!(chain.unspent(&scripts).unwrap()[0].0, at);
    chain.fund(&scripts[0], Amount::ONE_SAT).unwrap();
    assert_eq!(chain.balance(&scripts).unwrap().to_sat(), 12_000_000_001);
    assert!(matches!(chain.fund(&scripts[0], Amount::MAX), Err(Error::Faucet(_))));
}
