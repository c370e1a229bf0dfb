//! Each acceptance rule, broken alone.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use arktower_forge::{Coin, TIP, key, made_up_outpoint};
use arktower_ledger::Window;
use arktower_ledger::acceptance::{Cover, Reason, judge};
use arktower_protocol::crypto::public;
use arktower_protocol::manifest::{self, InstanceTerms, Manifest, Member, PeerKey};
use arktower_protocol::onchain::{OutputState, PathState};
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, FeeRate, TxOut};

use crate::World;

const MEMBERS: [&str; 4] = ["alice", "bob", "carol", "dave"];
const DISPUTE: Blocks = Blocks::new(50);

/// Alice has paid Bob 60,000 sat, and every rule holds with nothing to spare.
struct Case {
    world: World,
    spent: Coin,
    paid: Coin,
    manifest: Manifest,
    tip: Height,
    path: PathState,
    listened: Option<Duration>,
    receipts: Vec<&'static str>,
    collateral: OutputState,
    bond: OutputState,
    fee_reserve: bool,
    caught_up_with: usize,
    accept_early: bool,
}

fn deep(output: TxOut, blocks: u32) -> OutputState {
    OutputState::Confirmed { output, confirmations: Blocks::new(blocks), spender: None }
}

impl Case {
    fn new() -> Self {
        let mut world = World::new();
        let spent = world.coin("alice");
        let paid = world.pay("alice", &spent, "bob", 60_000).remove(0);
        world.record(&paid);
        let members = (0..).zip(MEMBERS).map(|(index, name)| Member {
            key: public(&key(name)),
            peer: PeerKey([index; 32]),
            addresses: vec![],
            bond: made_up_outpoint(),
            one_time_keys: vec![],
            quota: Some(Amount::from_sat(60_000)),
        });
        let instance = InstanceTerms {
            program_version: 1,
            delta_ms: 250,
            disprove_window: Blocks::new(20),
            release_height: paid.vtxo.expiry + DISPUTE + Blocks::new(1),
            collateral: Amount::from_sat(70_001),
            fee_allowance: Amount::from_sat(10_000),
            bond: Amount::from_sat(10_000),
            fee_rate: FeeRate::BROADCAST_MIN,
        };
        let terms = *world.forge.terms();
        let members = members.collect();
        let manifest = Manifest { version: manifest::VERSION, terms, instance, quorum: 3, members };
        let batch = deep(paid.history.transactions()[0].prevouts[0].clone(), 2);
        let path =
            paid.history.locate(paid.vtxo.outpoint, |_| Ok::<_, Infallible>(vec![batch.clone()]));
        Self {
            // Two tree transactions, a reset and the Ark transaction.
            tip: terms.timing.exit_deadline(paid.vtxo.expiry, 4) - Blocks::new(1),
            path: path.unwrap(),
            listened: Some(Duration::from_millis(500)),
            receipts: vec!["alice", "carol"],
            collateral: deep(TxOut::NULL, 2),
            bond: deep(TxOut::NULL, 2),
            fee_reserve: true,
            caught_up_with: 3,
            accept_early: false,
            world,
            spent,
            paid,
            manifest,
        }
    }

    fn verdict(self) -> Result<(), Reason> {
        let member = public(&key("bob"));
        let (mut window, start) = (Window::new(member), Instant::now());
        if let Some(listened) = self.listened {
            window.handle_announced(start);
            window.handle_drained(start + listened);
        }
        self.receipts.iter().for_each(|name| window.handle_receipt(public(&key(name))));
        let Self { collateral, bond, fee_reserve, caught_up_with, accept_early, .. } = self;
        let cover = Cover {
            manifest: &self.manifest,
            dispute_blocks: DISPUTE,
            member,
            collateral,
            bond,
            fee_reserve,
            caught_up_with,
            accept_early,
        };
        judge(&self.world.ledger, &self.paid.history, &window, (self.tip, &self.path), &cover)
            .unwrap()
    }
}

fn verdict(change: impl FnOnce(&mut Case)) -> Result<(), Reason> {
    let mut case = Case::new();
    change(&mut case);
    case.verdict()
}

#[test]
fn a_payment_that_just_meets_every_rule_is_accepted() {
    assert_eq!(verdict(|_| {}), Ok(()));
    assert_eq!(verdict(|case| case.tip = TIP), Ok(()));
}

#[test]
fn rule_1_needs_a_deep_batch_and_member_senders() {
    assert_eq!(verdict(|case| case.path.lost = Some(made_up_outpoint())), Err(Reason::NoBatch));
    let shallow =
        |case: &mut Case| case.path.batches.values_mut().for_each(|d| *d = Blocks::new(1));
    assert_eq!(verdict(shallow), Err(Reason::ShallowBatch));
    assert_eq!(verdict(|case| drop(case.manifest.members.remove(0))), Err(Reason::OutsideSender));
}

#[test]
fn rule_2_needs_no_conflict_and_no_running_exit_delay() {
    let double_spend = |case: &mut Case| {
        case.world.record(&case.world.pay("alice", &case.spent, "carol", 1_000)[0]);
    };
    assert_eq!(verdict(double_spend), Err(Reason::Conflict));
    let other = made_up_outpoint();
    assert_eq!(
        verdict(|case| case.path.contested.push((other, other.txid))),
        Err(Reason::Conflict)
    );
    assert_eq!(verdict(|case| case.path.unrolled.push(other)), Err(Reason::Unrolled));
}

#[test]
fn a_false_path_from_the_same_batch_holds_a_payment_back_but_does_not_reject_it() {
    let forged_first = |case: &mut Case| {
        let batch = case.spent.history.transactions()[0].tx.input[0].previous_output;
        case.world = World::new();
        let forged = case.world.forge.path(&key("operator"), batch, case.spent.vtxo).unwrap();
        case.world.record(&forged);
        case.world.record(&case.paid);
    };
    assert_eq!(verdict(forged_first), Err(Reason::Locked));
    assert!(!Reason::Locked.is_rejection());
}

#[test]
fn rule_3_needs_two_delta_since_a_broadcast() {
    assert_eq!(verdict(|case| case.listened = None), Err(Reason::NotBroadcast));
    let early = Some(Duration::from_millis(499));
    assert_eq!(verdict(|case| case.listened = early), Err(Reason::TooEarly));
}

#[test]
fn only_every_members_receipt_ends_the_wait_and_only_by_choice() {
    let at_once = |accept_early, receipts: &[&'static str]| {
        verdict(|case| {
            case.listened = Some(Duration::ZERO);
            (case.accept_early, case.receipts) = (accept_early, receipts.to_vec());
        })
    };
    assert_eq!(at_once(true, &MEMBERS), Ok(()));
    assert_eq!(at_once(false, &MEMBERS), Err(Reason::TooEarly));
    assert_eq!(at_once(true, &["alice", "carol", "outsider"]), Err(Reason::TooEarly));
}

#[test]
fn rule_4_needs_a_quorum_of_distinct_members() {
    let receipts = vec!["alice", "alice", "bob", "outsider"];
    assert_eq!(verdict(|case| case.receipts = receipts), Err(Reason::NoQuorum));
    assert_eq!(verdict(|case| case.caught_up_with = 2), Err(Reason::NotCaughtUp));
}

#[test]
fn rule_5_counts_everyones_payments_against_capacity_and_quota() {
    let smaller = |case: &mut Case| case.manifest.instance.collateral = Amount::from_sat(70_000);
    assert_eq!(verdict(smaller), Err(Reason::OverCapacity));
    let elsewhere = |case: &mut Case| {
        case.world.record(&case.world.pay("carol", &case.world.coin("carol"), "dave", 330)[0]);
    };
    assert_eq!(verdict(elsewhere), Err(Reason::OverCapacity));
    let quota = Some(Amount::from_sat(59_999));
    assert_eq!(verdict(|case| case.manifest.members[1].quota = quota), Err(Reason::OverQuota));
}

#[test]
fn rule_6_leaves_time_to_exit_and_to_dispute() {
    assert_eq!(verdict(|case| case.tip = case.tip + Blocks::new(1)), Err(Reason::ExpiresTooSoon));
    let sooner = |case: &mut Case| {
        case.manifest.instance.release_height = case.paid.vtxo.expiry + DISPUTE;
    };
    assert_eq!(verdict(sooner), Err(Reason::OutlivesCollateral));
}

#[test]
fn rule_7_needs_collateral_bond_reserve_and_a_clean_operator() {
    assert_eq!(verdict(|case| case.collateral = deep(TxOut::NULL, 1)), Err(Reason::NoCollateral));
    let leaving = OutputState::Confirmed {
        output: TxOut::NULL,
        confirmations: Blocks::new(9),
        spender: Some(made_up_outpoint().txid),
    };
    assert_eq!(verdict(|case| case.collateral = leaving), Err(Reason::NoCollateral));
    assert_eq!(verdict(|case| case.bond = OutputState::Absent), Err(Reason::NoBond));
    assert_eq!(verdict(|case| case.fee_reserve = false), Err(Reason::NoFeeReserve));
    let cheat_elsewhere = |case: &mut Case| {
        let coin = case.world.coin("carol");
        for sats in [400, 500] {
            case.world.record(&case.world.pay("carol", &coin, "carol", sats)[0]);
        }
    };
    assert_eq!(verdict(cheat_elsewhere), Err(Reason::OperatorCheated));
}
