//! Version 3 topology, ephemeral anchors, packages and clusters.

use arktower_devnet::Regtest;

use crate::support::*;

#[test]
fn an_anchor_parent_needs_a_child_that_spends_it() {
    let chain = Regtest::start().unwrap();
    let [coin, purse] = coins(&chain);
    let parent = build(3, &[coin], 0, &[anchor()]);
    assert_refused(&chain, &parent, "min relay fee not met");
    let careless = build(3, &[output(&parent, 0)], 5_000, &[]);
    assert_package_refused(&chain, &[&parent, &careless], "missing-ephemeral-spends");
    let child = |fee| build(3, &[output(&parent, 1), purse], fee, &[]);
    assert_package_refused(&chain, &[&parent, &child(20)], "min relay fee not met");
    assert_mempool(&chain, &[]);

    package(&chain, &[&parent, &child(1_000)]).unwrap();
    assert_refused(&chain, &careless, "missing-ephemeral-spends");
    package(&chain, &[&parent, &child(2_000)]).unwrap();
    assert_mines(&chain, &[&parent, &child(2_000)]);
}

#[test]
fn a_parent_that_loses_its_child_stays_and_is_not_mined() {
    let chain = Regtest::start().unwrap();
    let [coin, purse, other] = coins(&chain);
    let parent = build(3, &[coin], 0, &[anchor()]);
    let child = |purse| build(3, &[output(&parent, 1), purse], 1_000, &[]);
    package(&chain, &[&parent, &child(purse)]).unwrap();
    let rival = spend(purse, 5_000);
    chain.send(&rival).unwrap();
    assert_mines(&chain, &[&rival]);
    assert_mempool(&chain, &[&parent]);
    chain.send(&child(other)).unwrap();
    assert_mines(&chain, &[&parent, &child(other)]);
}

#[test]
fn version_3_topology() {
    let chain = Regtest::start().unwrap();
    let [a, b, c, d] = coins(&chain);
    let violates = |tx, words| assert_refused_as(&chain, &tx, "TRUC-violation", words);
    violates(sized(3, a, 20_000, 10_001), "is too big");
    let (parent, second) = (sized(3, a, 20_000, 10_000), build(3, &[b], 1_000, &[]));
    let plain = spend(c, 1_000);
    for tx in [&parent, &second, &plain] {
        chain.send(tx).unwrap();
    }
    violates(spend(output(&parent, 0), 1_000), "cannot spend from version=3");
    violates(build(3, &[output(&plain, 0)], 1_000, &[]), "cannot spend from non-version=3");
    violates(build(3, &[output(&parent, 0), output(&second, 0)], 1_000, &[]), "too many ancestors");
    violates(sized(3, output(&parent, 0), 2_000, 1_001), "is too big");
    let child = sized(3, output(&parent, 0), 2_000, 1_000);
    chain.send(&child).unwrap();
    violates(build(3, &[output(&child, 0)], 1_000, &[]), "too many ancestors");

    let free = build(3, &[d], 0, &[]);
    let large = sized(3, output(&free, 0), 5_000, 1_001);
    assert_package_refused(&chain, &[&free, &large], "is too big");
    assert_package_refused(&chain, &[&free, &spend(output(&free, 0), 1_000)], "TRUC-violation");
    // The second level of an exit waits for the first to confirm.
    let level = build(3, &[output(&second, 0)], 0, &[anchor()]);
    let bump = build(3, &[output(&level, 1), d], 5_000, &[]);
    assert_package_refused(&chain, &[&level, &bump], "too many ancestors");
    chain.mine(ONE).unwrap();
    package(&chain, &[&level, &bump]).unwrap();
}

#[test]
fn a_richer_sibling_evicts_the_child() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    let parent = build(3, &[coin], 1_000, &[open(100_000)]);
    let child = |vout, fee| build(3, &[output(&parent, vout)], fee, &[]);
    package(&chain, &[&parent, &child(0, 2_000)]).unwrap();
    assert_refused(&chain, &child(1, 2_009), "insufficient fee (including sibling eviction)");
    package(&chain, &[&parent, &child(1, 2_010)]).unwrap();
    assert_mempool(&chain, &[&parent, &child(1, 2_010)]);
}

#[test]
fn the_shape_of_a_package() {
    let chain = Regtest::start().unwrap();
    let [a, b] = coins(&chain);
    let parent = spend(a, 0);
    let child = spend(output(&parent, 0), 1_000);
    let grandchild = spend(output(&child, 0), 1_000);
    for odd in [&[&child, &parent][..], &[&parent, &child, &grandchild], &[&parent, &spend(b, 50)]]
    {
        assert_error(package(&chain, odd), -25, "package topology disallowed");
    }
    let clashing = build(2, &[output(&parent, 0), a], 1_000, &[]);
    assert_package_refused(&chain, &[&parent, &clashing], "conflict-in-package");
    let heavy = sized(2, b, 100_000, 100_000);
    let extra = sized(2, output(&heavy, 0), 5_000, 1_002);
    assert_package_refused(&chain, &[&heavy, &extra], "package-too-large");

    // A parent that pays its way stays, though its child fails.
    let paying = spend(b, 1_000);
    assert_package_refused(&chain, &[&paying, &spend(output(&paying, 0), 0)], "min relay fee");
    package(&chain, &[&parent, &child]).unwrap();
    assert_mempool(&chain, &[&paying, &parent, &child]);
}

#[test]
fn cluster_limits() {
    let chain = Regtest::start().unwrap();
    let [mut coin, other] = coins(&chain);
    for _ in 0..64 {
        let tx = spend(coin, 500);
        chain.send(&tx).unwrap();
        coin = output(&tx, 0);
    }
    assert_refused(&chain, &spend(coin, 500), "too-large-cluster");

    let heavy = sized(2, other, 100_000, 100_000);
    chain.send(&heavy).unwrap();
    assert_refused(&chain, &sized(2, output(&heavy, 0), 5_000, 1_002), "too-large-cluster");
    chain.send(&sized(2, output(&heavy, 0), 5_000, 1_001)).unwrap();
}
