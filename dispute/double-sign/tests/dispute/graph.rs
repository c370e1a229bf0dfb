//! Each transaction of the graph, and the spends that must not exist.

use arktower_bitvm::interpreter::{Rejected, verify_input};
use arktower_dispute::*;
use arktower_protocol::crypto::sign;
use arktower_protocol::keychain::KeyRole;
use arktower_protocol::output::{leaf_hash, sighash};
use arktower_protocol::units::Blocks;
use bitcoin::{Amount, Script, Sequence, Transaction, TxOut, Witness};

use crate::chain::{Chain, Refused};
use crate::world::*;

const ONE: Blocks = Blocks::new(1);

/// Replaces the witness item that lies `depth` below the top.
fn replace(witness: &mut Witness, depth: usize, item: &[u8]) {
    let mut items = witness.to_vec();
    items[witness.len() - 1 - depth] = item.to_vec();
    *witness = Witness::from_slice(&items);
}

/// Member 0's signature for the leaf in an input's witness.
fn signature(tx: &Transaction, input: usize, prevouts: &[TxOut]) -> [u8; 64] {
    let leaf = leaf_hash(Script::from_bytes(tx.input[input].witness.second_to_last().unwrap()));
    let keypair = ARK.users[0].keychain.keypair(KeyRole::User).unwrap();
    sign(&keypair, sighash(tx, input, prevouts, Some(leaf)).unwrap()).serialize()
}

fn disprove(assert: &Transaction) -> Option<Broadcast> {
    WORLD.defence.disprove(&ARK.bp, &ARK.operator, assert).unwrap()
}

fn duty(chain: &Chain) -> Duty {
    WORLD.defence.step(chain.tip, &chain.states(&WORLD.defence.outpoints())).unwrap()
}

/// What member 0 sends to get its money back if the collateral goes now.
fn way_back(chain: &Chain) -> Transaction {
    let mut chain = chain.clone();
    chain.utxos.remove(&WORLD.defence.instance().collateral());
    let mut accuser = Accuser::new(0, true, &chain);
    chain.tip = accuser.until(&chain);
    accuser.next(&chain, Role::TakeBack).tx
}

#[test]
fn a_true_assert_burns_the_capacity() {
    let mut chain = WORLD.chain.clone();
    let mut accuser = Accuser::new(1, true, &chain);
    let claim = accuser.mine(&mut chain, Role::Claim);
    let assert = accuser.mine(&mut chain, Role::Assert);
    assert!(disprove(&assert.tx).is_none());
    let judged = WORLD.covers[0].instance().judge_assert(&ARK.bp, &assert.tx);
    assert_eq!(judged, Ok(Some(ARK.evidence)));

    let mut early = chain.clone();
    chain.tip = accuser.until(&chain);
    early.tip = chain.tip - ONE;
    assert_eq!(duty(&chain).challenges[0].deadline, chain.tip);
    let slash = accuser.mine(&mut chain, Role::Slash);
    assert_eq!(early.mine(&slash.tx), Err(Refused::RelativeLock(1)));

    let [burn, payout] = &slash.tx.output[..] else { panic!("two outputs") };
    assert!(burn.script_pubkey.is_op_return());
    assert_eq!((burn.value, slash.tx.version.0), (CAPACITY, 3));
    let stake = assert.tx.output[0].value;
    assert_eq!(payout.value + slash.fee, stake + ARK.instance.fee_allowance);
    chain.tip = accuser.until(&chain);
    assert_eq!(accuser.step(&chain), Step::Finished(Outcome::CollateralSpent));
    assert!(duty(&chain).collateral_spent);

    let weights = ARK.bp.weights();
    assert_eq!(claim.tx.weight(), weights.claim);
    // The longest t_d takes three bytes more to push than this one.
    assert_eq!(slash.tx.weight().to_wu() + 3, weights.slash.to_wu());
    let zeros = assert.tx.input.iter().flat_map(|input| &input.witness).filter(|i| i.is_empty());
    assert_eq!(assert.tx.weight().to_wu() + zeros.count() as u64, weights.assert_wu());
}

#[test]
fn a_false_assert_burns_the_stake_and_leaves_the_collateral() {
    let mut chain = WORLD.chain.clone();
    let [claim, assert] = accuse(2, &ARK.false_trace(9));
    mine(&mut chain, &claim, 2);
    chain.mempool.push(assert.tx.clone());
    assert_eq!(duty(&chain).challenges, []);
    mine(&mut chain, &assert, 2);
    assert_eq!(WORLD.covers[0].instance().judge_assert(&ARK.bp, &assert.tx), Ok(None));
    let [challenge] = duty(&chain).challenges[..] else { panic!("one challenge") };
    assert_eq!((challenge.member, challenge.assert), (2, assert.tx.compute_txid()));

    let disprove = disprove(&assert.tx).unwrap();
    mine(&mut chain, &disprove, 2);
    assert!(disprove.tx.output[0].script_pubkey.is_op_return());
    assert_eq!(disprove.tx.output[0].value, Amount::from_sat(10_000));
    assert_eq!(duty(&chain).challenges, []);
    let instance = WORLD.covers[0].instance();
    assert!(instance.is_funded(&chain.states(&[instance.collateral()])[0]));

    let mut accuser = Accuser::new(2, true, &chain);
    chain.tip = accuser.until(&chain);
    assert_eq!(accuser.step(&chain), Step::Finished(Outcome::NoRoad));
}

#[test]
fn a_fault_in_any_value_has_a_standard_disprove() {
    let mut chain = WORLD.chain.clone();
    let [claim, assert] = accuse(0, &ARK.true_trace());
    mine(&mut chain, &claim, 0);
    mine(&mut chain, &assert, 0);
    let weights = (0..ARK.true_trace().values().len()).map(|value| {
        let [_, assert] = accuse(0, &ARK.false_trace(value));
        let disprove = disprove(&assert.tx).unwrap();
        mine(&mut chain.clone(), &disprove, 0);
        disprove.tx.weight()
    });
    let (heaviest, bound) = (weights.max().unwrap(), ARK.bp.weights().disprove);
    // The bound allows every hint its longest encoding.
    assert!(bound * 98 / 100 < heaviest && heaviest <= bound, "{heaviest} of {bound}");
}

#[test]
fn an_annex_does_not_hide_a_false_trace() {
    let [_, mut assert] = accuse(0, &ARK.false_trace(3));
    let plain = disprove(&assert.tx).unwrap();
    assert.tx.input[1].witness.push([0x50, 1, 2]);
    assert!(disprove(&assert.tx) == Some(plain));
}

#[test]
fn a_disprove_needs_both_signatures_and_cannot_be_redirected() {
    let [_, assert] = accuse(0, &ARK.false_trace(0));
    let (good, stake) = (disprove(&assert.tx).unwrap().tx, &assert.tx.output[..1]);
    assert_eq!(verify_input(&good, 0, stake), Ok(()));

    let mut by_accuser = good.clone();
    replace(&mut by_accuser.input[0].witness, 2, &signature(&good, 0, stake));
    assert_eq!(verify_input(&by_accuser, 0, stake), Err(Rejected::Script));

    let mut to_operator = good.clone();
    to_operator.output[0].script_pubkey = bip86(ARK.terms.keys.disprove);
    let leaf = leaf_hash(Script::from_bytes(good.input[0].witness.second_to_last().unwrap()));
    let digest = sighash(&to_operator, 0, stake, Some(leaf)).unwrap();
    let operator = sign(&ARK.operator.keypair(KeyRole::Disprove).unwrap(), digest);
    replace(&mut to_operator.input[0].witness, 2, &operator.serialize());
    assert_eq!(verify_input(&to_operator, 0, stake), Err(Rejected::Script));
}

#[test]
fn a_published_assert_cannot_be_replayed_to_another_output() {
    let [claim, mut assert] = accuse(0, &ARK.true_trace());
    let mut chain = WORLD.chain.clone();
    mine(&mut chain, &claim, 0);
    assert.tx.output[0].script_pubkey = bip86(ARK.terms.keys.disprove);
    assert_eq!(chain.mine(&assert.tx), Err(Refused::Script(0)));
}

#[test]
fn the_way_back_from_a_claim_cannot_form_the_asserts_txid() {
    let [claim, assert] = accuse(0, &ARK.true_trace());
    let mut chain = WORLD.chain.clone();
    mine(&mut chain, &claim, 0);
    let back = way_back(&chain);
    chain.advance(Blocks::new(70_000));
    let prevouts = chain.prevouts(&back).unwrap();
    for input in 0..back.input.len() {
        let through_the_way_back = |mut tx: Transaction| {
            tx.input[input].witness = back.input[input].witness.clone();
            let signature = signature(&tx, input, &prevouts);
            replace(&mut tx.input[input].witness, 2, &signature);
            verify_input(&tx, input, &prevouts)
        };
        assert_eq!(through_the_way_back(assert.tx.clone()), Err(Rejected::Script));
        // Only the sequence stands in the way, and the txid covers that.
        let mut other = assert.tx.clone();
        other.input[input].sequence = Sequence::from_height(1);
        assert_eq!(through_the_way_back(other), Ok(()));
    }
}

#[test]
fn a_false_accuser_cannot_take_its_stake_back_within_the_window() {
    let mut chain = WORLD.chain.clone();
    accuse(0, &ARK.false_trace(0)).iter().for_each(|tx| mine(&mut chain, tx, 0));
    let mut back = way_back(&chain);
    chain.tip = duty(&chain).challenges[0].deadline - ONE;
    assert_eq!(chain.mine(&back), Err(Refused::RelativeLock(0)));

    back.input[0].sequence = (ARK.instance.disprove_window - ONE).sequence();
    let signature = signature(&back, 0, &chain.prevouts(&back).unwrap());
    replace(&mut back.input[0].witness, 2, &signature);
    assert_eq!(chain.mine(&back), Err(Refused::Script(0)));
}

#[test]
fn the_collateral_returns_at_the_release_height() {
    let mut chain = WORLD.chain.clone();
    let to = bip86(ARK.terms.keys.sweep);
    let release = WORLD.defence.release(&ARK.operator, to.clone(), RATE).unwrap();
    chain.tip = RELEASE - ONE;
    assert!(!duty(&chain).release);
    assert_eq!(chain.mine(&release), Err(Refused::LockTime));
    chain.tip = RELEASE;
    assert!(duty(&chain).release);
    assert_eq!(chain.mine(&release), Ok(RATE.fee_vb(release.vsize() as u64).unwrap()));
    let sighting = WORLD.covers[0].instance().recognise(&release);
    assert_eq!(sighting, Some(Sighting { role: Role::Release, member: None }));
    assert!(!duty(&chain).release);

    let wrong = WORLD.defence.release(&ARK.users[0].keychain, to, RATE);
    assert_eq!(wrong, Err(Error::Foreign("mnemonic")));
}

#[test]
fn a_member_leaves_by_taking_its_bond_back() {
    let (mut chain, user, bond) = (WORLD.chain.clone(), &ARK.users[1], WORLD.covers[1].bond());
    let take = |value| take_back_bond(&user.keychain, bond, value, bip86(user.key), RATE);
    let tx = take(ARK.instance.bond).unwrap();
    assert_eq!(chain.mine(&tx), Ok(RATE.fee_vb(tx.vsize() as u64).unwrap()));
    let sighting = WORLD.defence.instance().recognise(&tx);
    assert_eq!(sighting, Some(Sighting { role: Role::TakeBack, member: Some(1) }));
    assert_eq!(chain.mine(&accuse(1, &ARK.true_trace())[0].tx), Err(Refused::Missing(0)));
    assert_eq!(take(Amount::from_sat(500)), Err(Error::Fee(Amount::from_sat(500))));
}

#[test]
fn a_fee_child_is_no_part_of_the_instance() {
    let [claim, _] = accuse(0, &ARK.true_trace());
    let mut child = claim.tx.clone();
    child.input[0].previous_output =
        bitcoin::OutPoint::new(claim.tx.compute_txid(), claim.cpfp_vout);
    assert_eq!(WORLD.defence.instance().recognise(&child), None);
    let judged = WORLD.defence.instance().judge_assert(&ARK.bp, &child);
    assert_eq!(judged, Err(Error::Foreign("Assert")));
}

/// Only the operator checks whose a bond is, and it need not for its own puppet.
#[test]
fn a_puppets_bond_cannot_disguise_anothers_transactions() {
    let [claim, assert] = accuse(1, &ARK.false_trace(0));
    let disprove = disprove(&assert.tx).unwrap();
    let mut chain = WORLD.chain.clone();
    for Broadcast { tx, role, .. } in [claim, assert, disprove] {
        chain.mine(&tx).unwrap();
        let mut record = serde_json::to_value(WORLD.defence.instance()).unwrap();
        record["manifest"]["members"][0]["bond"] = tx.input[0].previous_output.to_string().into();
        let instance: Instance = serde_json::from_str(&record.to_string()).unwrap();
        assert_eq!(instance.recognise(&tx), Some(Sighting { role, member: Some(1) }));
    }
}

/// The stake's witness is its owner's to choose. With the operator, a puppet can fill it.
#[test]
fn the_reserve_outbids_a_puppets_swollen_slash() {
    let mut chain = WORLD.chain.clone();
    let mut puppet = Accuser::new(0, true, &chain);
    let zeros = ARK.true_trace().values().iter().map(|value| vec![0; value.len()]).collect();
    let [claim, assert] = accuse(0, &program::Trace::from_values(zeros).unwrap());
    [&claim, &assert].into_iter().for_each(|tx| mine(&mut chain, tx, 0));
    chain.tip = puppet.until(&chain);
    let slash = puppet.next(&chain, Role::Slash).tx;

    // Both sighashes are zero, so the smallest disprove leaf opens the stake.
    let (mut swollen, prevouts) = (slash.clone(), chain.prevouts(&slash).unwrap());
    swollen.input[1].witness = disprove(&assert.tx).unwrap().tx.input.remove(0).witness;
    let leaf = leaf_hash(Script::from_bytes(swollen.input[1].witness.second_to_last().unwrap()));
    let digest = sighash(&swollen, 1, &prevouts, Some(leaf)).unwrap();
    for (depth, keychain, role) in
        [(2, &ARK.operator, KeyRole::Disprove), (3, &ARK.users[0].keychain, KeyRole::User)]
    {
        let signature = sign(&keychain.keypair(role).unwrap(), digest);
        replace(&mut swollen.input[1].witness, depth, &signature.serialize());
    }
    chain.mine(&swollen).unwrap();
    assert_eq!(swollen.compute_txid(), slash.compute_txid());
    assert!(swollen.vsize() > 15 * slash.vsize());

    // Leaves that no member sees can go on to version 3's limits, for the Slash and its child.
    let at_peak = |vbytes| RATE.fee_vb(vbytes).unwrap() * 20;
    let weights = ARK.bp.weights();
    let opening = at_peak((weights.claim + weights.assert).to_vbytes_ceil());
    let plan = Plan::new(&ARK.bp, &ARK.terms.timing, 3, RATE).unwrap();
    assert!(plan.member_reserve + claim.fee + assert.fee > opening + at_peak(10_000 + 1_000));
}
