//! Full blocks and a full mempool.

use arktower_devnet::{Options, Regtest};
use arktower_protocol::units::Blocks;
use bitcoin::{FeeRate, Weight};

use crate::support::*;

fn rate(sats_a_vbyte: u64) -> FeeRate {
    FeeRate::from_sat_per_vb(sats_a_vbyte).unwrap()
}

#[test]
fn blocks_fill_by_package_rate() {
    let options = Options::default().with_block_weight(Weight::from_wu(8_000 + 8_500));
    let chain = Regtest::start_with(options).unwrap();
    let [a, b, c, d] = coins(&chain);
    let parent = sized(2, a, 1_000, 1_000);
    let child = sized(2, output(&parent, 0), 19_000, 1_000);
    let (middling, poor) = (sized(2, b, 8_000, 1_000), sized(2, c, 5_000, 1_000));
    let small = spend(d, 96);
    for tx in [&small, &poor, &middling, &parent, &child] {
        chain.send(tx).unwrap();
    }
    assert_mines(&chain, &[&parent, &child, &small]);
    assert_mines(&chain, &[&middling, &poor]);
}

#[test]
fn a_full_mempool_evicts_and_its_minimum_follows_the_flood() {
    let chain = Regtest::start_with(Options::tight()).unwrap();
    let [a, b, c] = coins(&chain);
    chain.send(&spend(a, 96)).unwrap();
    let mut flood = chain.flood(rate(2)).unwrap();
    assert_eq!(chain.mempool_transaction(spend(a, 96).compute_txid()).unwrap(), None);
    assert_refused(&chain, &spend(a, 96 * 2 - 1), "mempool min fee not met");
    let overtaken = chain.send(&spend(a, 96 * 3)).unwrap();

    flood.raise(rate(40)).unwrap();
    assert!(!chain.mempool().unwrap().contains(&overtaken));
    flood.mine(Blocks::new(7)).unwrap();
    assert_refused(&chain, &spend(a, 96 * 39), "mempool min fee not met");
    let parent = spend(c, 96);
    let child = |fee| spend(output(&parent, 0), fee);
    assert_package_refused(&chain, &[&parent, &child(96 * 70)], "mempool min fee not met");
    package(&chain, &[&parent, &child(96 * 81)]).unwrap();
    chain.send(&spend(b, 96 * 41)).unwrap();

    let block = chain.block(flood.mine(ONE).unwrap()).unwrap();
    assert!(block.txdata.contains(&parent) && block.txdata.contains(&spend(b, 96 * 41)));
    assert!(block.weight().to_wu() > 3_900_000, "{}", block.weight());
}

#[test]
fn a_flood_leaves_no_gap_for_what_a_roomy_mempool_keeps() {
    let chain = Regtest::start().unwrap();
    let [a, b] = coins(&chain);
    let cheap = chain.send(&build(2, &[a], 900, &[data(4)])).unwrap();
    let mut flood = chain.flood(rate(10)).unwrap();
    let dear = chain.send(&spend(b, 96 * 11)).unwrap();
    flood.mine(Blocks::new(3)).unwrap();
    let waiting = chain.mempool().unwrap();
    assert!(waiting.contains(&cheap) && !waiting.contains(&dear));
}
