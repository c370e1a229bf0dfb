//! Conflicts, exposure, catch-up and pruning.

use arktower_forge::{Coin, Forge, key};
use arktower_ledger::{Ledger, LedgerError};
use arktower_protocol::Invalid;
use arktower_protocol::crypto::public;
use arktower_protocol::history::{History, Step};
use arktower_protocol::messages::member::{Broadcast, Settled};
use arktower_protocol::units::Blocks;
use arktower_protocol::virtual_tx::TxKind;
use arktower_protocol::wire::Signed;

use crate::World;

fn notice(world: &World, signer: &str, coin: &Coin) -> Signed<Settled> {
    let vtxos = vec![coin.vtxo.outpoint];
    Signed::new(world.forge.terms().id(), &key(signer), Settled { vtxos })
}

#[test]
fn a_double_spend_taints_both_sides_and_their_children_across_a_restart() {
    let mut world = World::new();
    let coin = world.coin("alice");
    let first = world.pay("alice", &coin, "bob", 60_000).remove(0);
    let child = world.pay("bob", &first, "dave", 1_000).remove(0);
    let unrelated = world.pay("carol", &world.coin("carol"), "bob", 1_000).remove(0);
    assert!(world.ledger.conflicts(&first.history).unwrap(), "nothing unrecorded is locked");
    for coin in [&child, &unrelated] {
        assert_eq!(world.record(coin).evidence, []);
    }
    assert!(!world.record(&first).new);
    assert!(!world.ledger.conflicts(&first.history).unwrap());

    let mut world = world.restart();
    let second = world.pay("alice", &coin, "carol", 60_000).remove(0);
    let evidence = world.record(&second).evidence;
    assert_eq!(evidence.len(), 1);
    assert_eq!(evidence[0].id(), coin.vtxo.spec.leaf_ids(world.forge.terms()).unwrap()[1]);

    let mut world = world.restart();
    assert_eq!(world.ledger.evidence(), Some(&evidence[0]));
    assert!(!world.ledger.record_evidence(evidence[0]).unwrap());
    let conflicts = |coin: &Coin| world.ledger.conflicts(&coin.history).unwrap();
    assert_eq!([&first, &second, &child, &unrelated].map(conflicts), [true, true, true, false]);
}

#[test]
fn a_signature_from_the_chain_is_evidence_before_or_after_the_payment() {
    for chain_first in [true, false] {
        let mut world = World::new();
        let coin = world.coin("alice");
        let paid = world.pay("alice", &coin, "bob", 60_000).remove(0);
        let mined = world.pay("alice", &coin, "carol", 60_000).remove(0);
        let signatures: Vec<_> = mined.history.tip().bonded().copied().collect();
        let mut forged = signatures.clone();
        forged.iter_mut().for_each(|signature| signature.midstate[0] ^= 1);
        assert_eq!(world.ledger.observe(forged).unwrap(), []);
        let evidence = if chain_first {
            assert_eq!(world.ledger.observe(signatures).unwrap(), []);
            world.record(&paid).evidence
        } else {
            assert_eq!(world.record(&paid).evidence, []);
            world.ledger.observe(signatures).unwrap()
        };
        assert_eq!(evidence.len(), 1);
        assert!(world.ledger.conflicts(&paid.history).unwrap());
    }
}

#[test]
fn a_second_spend_of_an_outpoint_under_another_leaf_gets_no_lock() {
    let mut world = World::new();
    let (first, second) = (world.coin("alice"), world.coin("bob"));
    let Step::Tree(real) = first.history.tip().step() else { panic!("a batch VTXO") };
    let grafted = world.forge.path(&key("bob"), real.shape.batch, second.vtxo).unwrap();
    world.record(&first);
    assert_eq!(world.record(&grafted).evidence, []);
    let paid = world.pay("bob", &grafted, "carol", 1_000).remove(0);
    world.record(&paid);
    assert!(world.ledger.conflicts(&paid.history).unwrap());
    assert!(!world.ledger.conflicts(&first.history).unwrap());
}

#[test]
fn a_true_history_is_passed_on_even_if_a_forgery_with_its_txids_came_first() {
    let mut world = World::new();
    let coin = world.forge.batch(&[(key("alice"), 100_000)]).unwrap().remove(0);
    let paid = world.pay("alice", &coin, "bob", 60_000).remove(0);
    let batch = coin.history.transactions()[0].tx.input[0].previous_output;
    let root = world.forge.path(&key("operator"), batch, coin.vtxo).unwrap();
    let forged =
        History(vec![root.history.tip().step().clone(), paid.history.tip().step().clone()]);
    for history in [&forged, &paid.history.to_wire(), &forged, &paid.history.to_wire()] {
        world.ledger.record(&world.ledger.verify(history).unwrap()).unwrap();
    }
    let payment = |history| Broadcast::Payment { history, wants_receipts: false };
    assert_eq!(world.ledger.page(0).unwrap().items, [forged, paid.history.to_wire()].map(payment));
    let child = world.pay("bob", &paid, "carol", 1_000).remove(0);
    let grandchild = world.pay("carol", &child, "dave", 1_000).remove(0);
    for onward in [child, grandchild] {
        assert!(world.ledger.verify_extension(&onward.history.to_wire()).unwrap().is_none());
        world.record(&onward);
        assert_eq!(
            world.ledger.page(0).unwrap().items.pop(),
            Some(payment(onward.history.to_wire()))
        );
    }
    assert_eq!(world.exposure(), 60_000);
    world.ledger.advance(coin.vtxo.expiry + Blocks::new(100)).unwrap();
    assert_eq!(world.ledger.page(0).unwrap().items, []);
}

#[test]
fn exposure_follows_foreign_outputs_until_they_settle_or_expire() {
    let mut world = World::new();
    let coin = world.coin("alice");
    let paid = world.pay("alice", &coin, "bob", 60_000);
    world.record(&paid[0]);
    assert_eq!(world.exposure(), 60_000, "the sender's change is its own spending");

    let onward = world.pay("bob", &paid[0], "carol", 25_000);
    world.record(&onward[0]);
    let mut world = world.restart();
    assert_eq!(world.exposure(), 60_000);
    assert_eq!(world.ledger.share(public(&key("bob"))).to_sat(), 35_000);

    assert!(!world.ledger.settle(&notice(&world, "bob", &onward[0])).unwrap(), "it is Carol's");
    let settled = notice(&world, "carol", &onward[0]);
    assert!(world.ledger.settle(&settled).unwrap());
    assert!(!world.ledger.settle(&settled).unwrap());
    assert_eq!(world.exposure(), 35_000);

    let depth = world.forge.terms().timing.confirmations;
    world.ledger.advance(coin.vtxo.expiry + depth).unwrap();
    assert_eq!(world.exposure(), 35_000);
    world.ledger.advance(coin.vtxo.expiry + depth + Blocks::new(1)).unwrap();
    assert_eq!(world.restart().exposure(), 0);
}

#[test]
fn another_ledger_catches_up_page_by_page() {
    let (mut source, mut sink) = (World::new(), World::new());
    let mut last = None;
    for _ in 0..2 {
        let mut coin = source.coin("alice");
        for _ in 0..35 {
            let mut outputs = source.pay("alice", &coin, "bob", 1_000);
            coin = outputs.remove(1);
            source.ledger.record(&coin.history).unwrap();
            last = outputs.pop();
        }
    }
    source.ledger.settle(&notice(&source, "bob", &last.unwrap())).unwrap();

    let (mut cursor, mut pages) = (0, 0);
    loop {
        let page = source.ledger.page(cursor).unwrap();
        for item in page.items {
            match item {
                Broadcast::Payment { history, .. } => {
                    assert!(
                        sink.ledger.record(&sink.ledger.verify(&history).unwrap()).unwrap().new
                    );
                }
                Broadcast::Settled(notice) => assert!(sink.ledger.settle(&notice).unwrap()),
                Broadcast::DoubleSign(_) => panic!("nobody cheated"),
            }
        }
        (cursor, pages) = (page.next, pages + 1);
        if page.complete {
            break;
        }
    }
    assert_eq!((pages, sink.exposure(), source.exposure()), (2, 69_000, 69_000));
    assert_eq!(source.ledger.page(cursor).unwrap().items, []);
    assert_eq!(source.ledger.page(u64::MAX).unwrap(), source.ledger.page(0).unwrap());
}

#[test]
fn expired_history_is_pruned_but_a_double_sign_is_not() {
    let mut world = World::new();
    let coin = world.coin("alice");
    for to in ["bob", "carol"] {
        world.record(&world.pay("alice", &coin, to, 60_000)[0]);
    }
    let timing = world.forge.terms().timing;
    let last = coin.vtxo.expiry + timing.confirmations + timing.margin;
    world.ledger.advance(last).unwrap();
    let (reset, expiry) = world.ledger.spender(coin.vtxo.outpoint).unwrap().unwrap();
    assert_eq!((reset.kind, expiry), (TxKind::Reset, coin.vtxo.expiry));
    world.ledger.advance(last + Blocks::new(1)).unwrap();
    assert_eq!(world.ledger.spender(coin.vtxo.outpoint).unwrap(), None);
    assert!(matches!(world.ledger.page(0).unwrap().items[..], [Broadcast::DoubleSign(_)]));
}

#[test]
fn a_tree_path_that_claims_a_payments_output_does_not_hide_the_payment() {
    let mut world = World::new();
    let coin = world.coin("alice");
    let paid = world.pay("alice", &coin, "bob", 100_000).remove(0);
    let reset = coin.vtxo.reset(world.forge.terms()).unwrap().1.outpoint;
    let path = |from| world.forge.path(&key("mallory"), from, paid.vtxo).unwrap();
    let (rival, twin) = (path(coin.vtxo.outpoint), path(reset));
    assert_eq!(twin.vtxo.outpoint, paid.vtxo.outpoint);
    let kinds = |world: &World| {
        [coin.vtxo.outpoint, reset].map(|at| Some(world.ledger.spender(at).unwrap()?.0.kind))
    };
    for coin in [&rival, &twin] {
        world.record(coin);
    }
    assert_eq!(kinds(&world), [Some(TxKind::Tree); 2]);
    world.record(&paid);
    assert_eq!(kinds(&world), [Some(TxKind::Reset), Some(TxKind::Ark)]);
    world.ledger.advance(coin.vtxo.expiry + Blocks::new(1_000)).unwrap();
    assert_eq!(kinds(&world), [None; 2]);
}

#[test]
fn junk_under_a_recorded_payments_txid_is_verified_afresh() {
    let mut world = World::new();
    let paid = world.pay("alice", &world.coin("alice"), "bob", 60_000).remove(0);
    world.record(&paid);
    let History(mut steps) = paid.history.to_wire();
    let Some(Step::Transfer(transfer)) = steps.last_mut() else { panic!("a payment") };
    transfer.inputs[0].ark.holder = transfer.inputs[0].reset.holder;
    assert_eq!(world.ledger.verify(&History(steps)).unwrap_err(), Invalid::Signature("holder's"));
}

#[test]
fn another_arks_ledger_is_refused() {
    let World { dir, ledger, .. } = World::new();
    drop(ledger);
    let mut terms = *Forge::default().terms();
    terms.keys.bonded = public(&key("another"));
    assert!(matches!(Ledger::open(dir.path(), terms), Err(LedgerError::OtherArk)));
}
