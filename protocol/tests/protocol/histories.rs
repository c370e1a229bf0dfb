//! What a recipient makes of a history.

use std::sync::Arc;

use arktower_forge::made_up_outpoint;
use arktower_protocol::history::{History, Step};
use arktower_protocol::limits::{MAX_DEPTH, MAX_HISTORY_TXS};
use arktower_protocol::transfer::Transfer;
use arktower_protocol::tree::TreePath;
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::OutPoint;

use crate::*;

fn tree(history: &mut History) -> &mut TreePath {
    let Step::Tree(path) = &mut history.0[0] else { panic!("the first step is a payment") };
    path
}

fn last(history: &mut History) -> &mut Transfer {
    let Some(Step::Transfer(transfer)) = history.0.last_mut() else { panic!("no payment") };
    transfer
}

/// Carol's coin, two payments from its batch.
fn carols(forge: &Forge) -> Coin {
    let [coin, _] = batch(forge, ["alice", "other"]);
    let [paid, _] = pay(forge, "alice", &[&coin], [("bob", 6_000), ("alice", 4_000)]);
    let [last] = pay(forge, "bob", &[&paid], [("carol", 6_000)]);
    last
}

/// Alice's VTXO of `amount`, on a signed path that claims `batch`.
fn claimed(forge: &Forge, like: &Coin, batch: OutPoint, amount: u64) -> Coin {
    let like = Vtxo { spec: VtxoSpec::fresh(named("alice"), sat(amount)), ..like.vtxo };
    forge.path(&key(&format!("{:?}", like.spec.salt)), batch, like).unwrap()
}

#[test]
fn a_vtxo_inherits_the_earliest_expiry_the_greatest_depth_and_any_foreign_owner() {
    let forge = Forge::default();
    let foreign = carols(&forge);
    let [own] = batch(&forge, ["carol"]);
    let sooner = Vtxo { expiry: own.vtxo.expiry - Blocks::new(9), ..own.vtxo };
    let sooner = forge.path(&key("holder"), made_up_outpoint(), sooner).unwrap();
    let facts = |coin: &Coin| (coin.vtxo.expiry, coin.vtxo.depth, coin.vtxo.foreign);

    let [change, paid] = pay(&forge, "carol", &[&own], [("carol", 5_000), ("dave", 5_000)]);
    assert_eq!([&change, &paid].map(facts), [false, true].map(|f| (own.vtxo.expiry, 1, f)));
    let [merged] = pay(&forge, "carol", &[&foreign, &sooner], [("carol", 16_000)]);
    assert_eq!(facts(&merged), (sooner.vtxo.expiry, 3, true));
    assert_eq!(merged.history.expiry(), sooner.vtxo.expiry);
    assert_eq!(forge.verify(&merged.history.to_wire()).unwrap(), merged.history);
}

#[test]
fn junk_in_any_part_is_refused() {
    const OPERATOR: &str = "operator's signature is invalid";
    const HOLDER: &str = "holder's signature is invalid";
    let forge = Forge::default();
    let good = carols(&forge).history.to_wire();
    type Damage = fn(&mut History);
    let damages: [(&str, Damage); 15] = [
        ("transactions in a history: found 0", |h| h.0.clear()),
        ("is unknown", |h| drop(h.0.remove(1))),
        ("is unknown", |h| h.0.swap(1, 2)),
        ("is unknown", |h| last(h).inputs[0].vtxo.vout = 2),
        ("same step appears twice", |h| h.0.insert(0, h.0[0].clone())),
        ("pairs of signatures", |h| tree(h).signatures.truncate(1)),
        (OPERATOR, |h| tree(h).shape.expiry = tree(h).shape.expiry + Blocks::new(1)),
        (OPERATOR, |h| tree(h).shape.vtxo.amount += sat(1)),
        (HOLDER, |h| tree(h).signatures[1].holder = tree(h).signatures[0].holder),
        (OPERATOR, |h| last(h).outputs[0].owner = named("thief")),
        (OPERATOR, |h| last(h).inputs[0].reset.operator = last(h).inputs[0].ark.operator),
        (HOLDER, |h| last(h).inputs[0].reset.holder = last(h).inputs[0].ark.holder),
        (HOLDER, |h| last(h).inputs[0].ark.holder = last(h).inputs[0].reset.holder),
        ("do not fit outputs", |h| last(h).outputs[0].amount += sat(1)),
        ("inputs of a payment: found 0", |h| last(h).inputs.clear()),
    ];
    for (reason, damage) in damages {
        let mut history = good.clone();
        damage(&mut history);
        refused(forge.verify(&history), reason);
    }

    let mut other_ark = *forge.terms();
    other_ark.keys.bonded = named("another operator");
    refused(good.verify(&other_ark, |_| None), OPERATOR);
}

#[test]
fn a_step_that_the_payment_does_not_descend_from_is_refused() {
    let forge = Forge::default();
    let [stranger] = batch(&forge, ["dave"]);
    let good = carols(&forge).history.to_wire();
    for position in 0..=good.0.len() {
        let mut history = good.clone();
        history.0.insert(position, stranger.history.tip().step().clone());
        assert_eq!(forge.verify(&history), Err(Invalid::Unrelated));
    }
}

#[test]
fn a_conflict_inside_a_history_is_evidence() {
    let forge = Forge::default();
    let [coin] = batch(&forge, ["alice"]);
    let [[first], [second]] = [(); 2].map(|()| pay(&forge, "alice", &[&coin], [("bob", 10_000)]));
    let doubled = forge.pay(&key("bob"), &[&first, &second], &[(named("carol"), 20_000)]);
    let Err(Invalid::DoubleSign(evidence)) = doubled else { panic!("{doubled:?}") };
    // The two payments share the reset, and part at its output.
    assert_eq!(evidence.id(), coin.vtxo.spec.leaf_ids(forge.terms()).unwrap()[1]);
}

#[test]
fn two_paths_cannot_claim_one_batch_under_different_scripts() {
    let forge = Forge::default();
    let ([coin], outpoint) = (batch(&forge, ["alice"]), made_up_outpoint());
    let [first, second] = [(); 2].map(|()| claimed(&forge, &coin, outpoint, 1_000));
    let paid = forge.pay(&key("alice"), &[&first, &second], &[(named("bob"), 2_000)]);
    assert_eq!(paid.err(), Some(Invalid::Duplicate("spent output")));
}

/// Only the real batch would be looked up on the chain, so the other would be money from nothing.
#[test]
fn a_batch_cannot_be_claimed_inside_the_history() {
    let forge = Forge::default();
    let [real, _] = batch(&forge, ["alice", "other"]);
    let root = real.history.transactions()[0].txid;
    for vout in [1, 99] {
        let invented = claimed(&forge, &real, OutPoint::new(root, vout), 90_000);
        let paid = forge.pay(&key("alice"), &[&real, &invented], &[(named("bob"), 100_000)]);
        refused(paid, "a batch is claimed inside");
    }
}

#[test]
fn the_deepest_chain_verifies_and_a_deeper_one_does_not() {
    let mut terms = *Forge::default().terms();
    terms.timing.depth_limit = MAX_DEPTH;
    let forge = Forge::new(terms, key("bonded")).unwrap();
    let [mut coin] = batch(&forge, ["alice"]);
    for _ in 0..MAX_DEPTH {
        [coin] = pay(&forge, "alice", &[&coin], [("alice", 10_000)]);
    }
    let history = coin.history.to_wire();
    assert_eq!(forge.verify(&history).unwrap().transactions().len(), 401);

    terms.timing.depth_limit -= 1;
    let too_deep = Invalid::TooDeep { depth: MAX_DEPTH, limit: MAX_DEPTH - 1 };
    assert_eq!(history.verify(&terms, |_| None).err(), Some(too_deep));
    // The limit never blocks a swap.
    assert_eq!(forge.round(&[swapper("alice", &[&coin], &[10_000])]).unwrap().1[0].vtxo.depth, 0);
}

#[test]
fn an_oversized_history_is_refused_before_any_step_is_looked_at() {
    let forge = Forge::default();
    let [coin] = batch(&forge, ["alice"]);
    let history = History(vec![coin.history.tip().step().clone(); MAX_HISTORY_TXS + 1]);
    let verdict = history.verify(forge.terms(), |_| panic!("a step was looked at"));
    refused(verdict, "transactions in a history: found 513");
}

#[test]
fn known_steps_are_reused_but_junk_cannot_pass_for_one() {
    let forge = Forge::default();
    let verified = carols(&forge).history;
    let known =
        |digest: &_| verified.steps().iter().find(|step| step.step().digest() == *digest).cloned();
    let mut history = verified.to_wire();
    let again = history.verify(forge.terms(), known).unwrap();
    assert!(again.steps().iter().zip(verified.steps()).all(|(a, b)| Arc::ptr_eq(a, b)));

    // Witnesses are not part of a txid, so this has the real payment's.
    let input = &mut last(&mut history).inputs[0];
    input.ark.holder = input.reset.holder;
    refused(history.verify(forge.terms(), known), "holder's signature is invalid");
}

#[test]
fn a_known_step_is_verified_afresh_under_other_ancestors() {
    let forge = Forge::default();
    let [like] = batch(&forge, ["alice"]);
    let outpoint = made_up_outpoint();
    let [real, later] = [0, 100].map(|more| {
        let like = Vtxo { expiry: like.vtxo.expiry + Blocks::new(more), ..like.vtxo };
        forge.path(&key("holder"), outpoint, like).unwrap()
    });
    assert_eq!(real.vtxo.outpoint, later.vtxo.outpoint);
    let [paid] = pay(&forge, "alice", &[&real], [("bob", 10_000)]);
    let tip = paid.history.tip();

    let history = History(vec![later.history.tip().step().clone(), tip.step().clone()]);
    let known = |digest: &_| (tip.step().digest() == *digest).then(|| Arc::clone(tip));
    refused(history.verify(forge.terms(), known), "operator's signature is invalid");
}
