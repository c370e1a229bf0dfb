//! Replacing transactions and packages.

use arktower_devnet::Regtest;
use bitcoin::Sequence;

use crate::support::*;

#[test]
fn a_replacement_pays_for_what_it_evicts_and_for_itself() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    let mut first = spend(coin, 1_000);
    first.input[0].sequence = Sequence::MAX;
    package(&chain, &[&first, &spend(output(&first, 0), 2_000)]).unwrap();
    assert_refused_as(
        &chain,
        &spend(coin, 2_999),
        "insufficient fee",
        "less fees than conflicting",
    );
    assert_refused_as(
        &chain,
        &spend(coin, 3_009),
        "insufficient fee",
        "not enough additional fees",
    );
    let incestuous = build(2, &[coin, output(&first, 0)], 50_000, &[]);
    assert_refused(&chain, &incestuous, "bad-txns-spends-conflicting-tx");
    chain.send(&spend(coin, 3_010)).unwrap();
    assert_mempool(&chain, &[&spend(coin, 3_010)]);
}

#[test]
fn a_replacement_must_be_better_to_mine() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    chain.send(&spend(coin, 960)).unwrap();
    assert_refused_as(&chain, &sized(2, coin, 9_000, 1_000), "replacement-failed", "diagram");
    chain.send(&sized(2, coin, 11_000, 1_000)).unwrap();
}

#[test]
fn a_replacement_touches_at_most_a_hundred_clusters() {
    let chain = Regtest::start().unwrap();
    let coins = coins::<101>(&chain);
    for coin in coins {
        chain.send(&spend(coin, 100)).unwrap();
    }
    assert_refused(&chain, &build(2, &coins, 100_000, &[]), "too many potential replacements");
    let sweep = build(2, &coins[1..], 100_000, &[]);
    chain.send(&sweep).unwrap();
    assert_mempool(&chain, &[&sweep, &spend(coins[0], 100)]);
}

#[test]
fn a_package_replaces_a_package() {
    let chain = Regtest::start().unwrap();
    let [coin, theirs, ours] = coins(&chain);
    let rival = build(3, &[coin], 0, &[anchor(), open(1_000)]);
    package(&chain, &[&rival, &build(3, &[output(&rival, 1), theirs], 5_000, &[])]).unwrap();

    let parent = build(3, &[coin], 0, &[anchor()]);
    let child = |fee, extra: &[_]| build(3, &[output(&parent, 1), ours], fee, extra);
    assert_package_refused(&chain, &[&parent, &child(5_010, &[])], "insufficient anti-DoS fees");
    let diluted = child(6_000, &[data(800)]);
    assert_package_refused(&chain, &[&parent, &diluted], "does not improve feerate diagram");
    package(&chain, &[&parent, &child(6_000, &[])]).unwrap();
    assert_mempool(&chain, &[&parent, &child(6_000, &[])]);
}

#[test]
fn a_replacing_package_has_no_unconfirmed_ancestors() {
    let chain = Regtest::start().unwrap();
    let [coin, purse] = coins(&chain);
    let change = spend(purse, 1_000);
    chain.send(&change).unwrap();
    chain.send(&spend(coin, 2_000)).unwrap();
    let parent = spend(coin, 500);
    let child = build(2, &[output(&parent, 0), output(&change, 0)], 50_000, &[]);
    assert_package_refused(&chain, &[&parent, &child], "cannot have mempool ancestors");
}
