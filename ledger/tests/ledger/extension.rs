//! The short way for a payment on a recorded history must never accept what the long way refuses.

use arktower_forge::{Coin, key};
use arktower_ledger::Extension;
use arktower_protocol::Invalid;
use arktower_protocol::crypto::public;
use arktower_protocol::history::{History, Step};
use arktower_protocol::messages::member::{Broadcast, Receipt};
use arktower_protocol::transfer::TransferDraft;
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_store::memory::Disk;

use crate::World;

impl World {
    /// Alice pays Bob, who pays Carol; both are recorded. Then Carol pays Dave.
    fn chain(&mut self) -> [Coin; 3] {
        let first = self.pay("alice", &self.coin("alice"), "bob", 60_000).remove(0);
        let second = self.pay("bob", &first, "carol", 50_000).remove(0);
        let third = self.pay("carol", &second, "dave", 40_000).remove(0);
        self.record(&second);
        [first, second, third]
    }

    fn extension(&self, history: &History) -> Option<Extension> {
        self.ledger.verify_extension(history).unwrap()
    }
}

#[test]
fn an_extension_leaves_the_ledger_as_its_whole_history_would() {
    let (mut short, mut long) = (World::new(), World::new());
    let [_, second, third] = short.chain();
    let fourth = short.pay("dave", &third, "erin", 30_000).remove(0);
    long.record(&second);
    for coin in [&third, &fourth] {
        short = short.restart();
        let extension = short.extension(&coin.history.to_wire()).unwrap();
        assert_eq!(extension.tip(), coin.history.tip());
        assert_eq!(extension.receipt(), Receipt::of(&coin.history));
        assert!(!short.ledger.locks(&extension).unwrap(), "nothing unrecorded is locked");
        assert_eq!(short.ledger.record_extension(&extension).unwrap(), long.record(coin));
        assert!(short.ledger.locks(&extension).unwrap());

        let again = short.extension(&coin.history.to_wire()).unwrap();
        assert!(!short.ledger.record_extension(&again).unwrap().new);
    }
    assert_eq!(short.exposure(), long.exposure());
    let page = short.ledger.page(0).unwrap();
    assert_eq!(page, long.ledger.page(0).unwrap());
    let last = Broadcast::Payment { history: fourth.history.to_wire(), wants_receipts: false };
    assert_eq!(page.items.last(), Some(&last));
}

#[test]
fn a_payment_from_a_batch_or_from_change_is_an_extension_too() {
    let mut world = World::new();
    let coin = world.coin("alice");
    let change = world.pay("alice", &coin, "bob", 60_000).remove(1);
    let next = world.pay("alice", &change, "carol", 1_000).remove(0);
    for (parent, child) in [(&coin, &change), (&change, &next)] {
        world.record(parent);
        assert_eq!(world.extension(&child.history.to_wire()).unwrap().tip(), child.history.tip());
    }
}

#[test]
fn ancestors_other_than_the_recorded_ones_go_the_long_way() {
    let mut world = World::new();
    let [_, second, third] = world.chain();
    let stranger = world.coin("erin").history.to_wire().0.remove(0);
    for honest in [second.history.to_wire(), third.history.to_wire()] {
        assert!(world.extension(&honest).is_some());
        let [mut forged, mut padded, mut cut] = [honest.clone(), honest.clone(), honest];
        let Step::Tree(path) = &mut forged.0[0] else { panic!("no path") };
        path.signatures[0].holder = path.signatures[0].operator;
        padded.0.insert(0, stranger.clone());
        cut.0.remove(0);
        let missing = Invalid::UnknownInput(cut.0[0].inputs().next().unwrap());
        let faults = [
            (forged, Invalid::Signature("holder's")),
            (padded, Invalid::Unrelated),
            (cut, missing),
        ];
        for (history, fault) in faults {
            assert!(world.extension(&history).is_none());
            assert_eq!(world.ledger.verify(&history), Err(fault));
        }
    }
}

#[test]
fn a_step_that_came_with_false_ancestors_goes_the_long_way_and_is_logged_again() {
    let mut world = World::new();
    let coin = world.coin("alice");
    let first = world.pay("alice", &coin, "bob", 100_000).remove(0);
    let second = world.pay("bob", &first, "carol", 50_000).remove(0);
    let reset = coin.vtxo.reset(world.forge.terms()).unwrap().1.outpoint;
    let root = world.forge.path(&key("mallory"), reset, first.vtxo).unwrap();
    let stump = History([&root, &second].map(|coin| coin.history.tip().step().clone()).into());
    world.record(&first);
    world.ledger.record(&world.forge.verify(&stump).unwrap()).unwrap();

    let history = second.history.to_wire();
    assert!(world.extension(&history).is_none());
    world.record(&second);
    let logged = Broadcast::Payment { history, wants_receipts: false };
    assert_eq!(world.ledger.page(0).unwrap().items.last(), Some(&logged));
}

#[test]
fn the_last_step_is_verified_and_must_spend_its_parent() {
    let mut world = World::new();
    let [_, second, third] = world.chain();
    let mut forged = third.history.to_wire();
    let Some(Step::Transfer(tip)) = forged.0.last_mut() else { panic!("no payment") };
    tip.inputs[0].ark.operator = tip.inputs[0].reset.operator;
    let error = world.ledger.verify_extension(&forged).err();
    assert_eq!(error, Some(Invalid::Signature("operator's")));

    let other = world.coin("erin");
    for tip in [&other, &world.pay("erin", &other, "bob", 1_000).remove(0)] {
        let mut grafted = second.history.to_wire();
        grafted.0.push(tip.history.tip().step().clone());
        assert!(world.extension(&grafted).is_none());
    }
}

#[test]
fn a_conflict_goes_the_long_way_or_yields_evidence() {
    let mut world = World::new();
    let [_, second, third] = world.chain();
    let rival = world.pay("carol", &second, "erin", 40_000).remove(0).history.to_wire();
    let early = world.extension(&rival).unwrap();
    world.record(&third);
    assert!(world.extension(&rival).is_none());

    assert_eq!(world.ledger.record_extension(&early).unwrap().evidence.len(), 1);
    assert!(!world.ledger.locks(&early).unwrap());
    assert!(world.extension(&third.history.to_wire()).is_none());
}

#[test]
fn a_leaf_signed_twice_within_one_history_is_not_missed() {
    let mut world = World::new();
    let [first, second, _] = world.chain();
    let terms = *world.forge.terms();
    let mut history = second.history.to_wire();
    let spend = |from: &str, input: Vtxo, output: VtxoSpec| {
        let draft = TransferDraft::new(&terms, public(&key(from)), &[input], &[output]).unwrap();
        let signatures = world.forge.sign(draft.transactions()).unwrap();
        let transfer = draft.complete(&terms, &key(from), &signatures).unwrap();
        (Step::Transfer(transfer), draft.outputs()[0])
    };
    // Bob is paid back under the salt that he has already spent, and spends it again.
    let amount = second.vtxo.spec.amount;
    let (back, reused) = spend("carol", second.vtxo, VtxoSpec { amount, ..first.vtxo.spec });
    let (onward, _) = spend("bob", reused, VtxoSpec::fresh(public(&key("dave")), amount));
    history.0.push(back);
    let extension = world.extension(&history).unwrap();
    world.ledger.record_extension(&extension).unwrap();
    history.0.push(onward);
    assert!(world.extension(&history).is_none());
    assert!(matches!(world.ledger.verify(&history), Err(Invalid::DoubleSign(_))));
}

#[test]
fn an_expired_history_goes_the_long_way() {
    let mut world = World::new();
    let [_, second, third] = world.chain();
    let depth = world.forge.terms().timing.confirmations;
    world.ledger.advance(second.vtxo.expiry + depth + Blocks::new(1)).unwrap();
    assert!(world.extension(&third.history.to_wire()).is_none());
}

#[test]
fn what_is_staged_binds_at_once_and_is_durable_after_a_sync_or_any_other_change() {
    type Seal = fn(&mut World, &Coin);
    let seals: [(Seal, bool); 4] = [
        (|_, _| (), false),
        (|world, _| world.ledger.sync().unwrap(), true),
        (|world, staged| assert!(!world.record(staged).new), true),
        (|world, _| assert!(world.ledger.observe([]).unwrap().is_empty()), true),
    ];
    for (seal, is_durable) in seals {
        let mut world = World::new();
        let disk = Disk::mount(world.dir.path());
        world = world.restart();
        let [.., third] = world.chain();
        let extension = world.extension(&third.history.to_wire()).unwrap();
        assert!(world.ledger.stage_extension(&extension).unwrap().new);
        assert!(world.ledger.locks(&extension).unwrap());
        seal(&mut world, &third);
        disk.lose_unsynced(|all| all);
        assert_eq!(world.restart().ledger.locks(&extension).unwrap(), is_durable);
    }
}
