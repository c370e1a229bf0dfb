//! Paying, locking coins, and the fee reserve.

use arktower_chain::{Bump, ChainError, Job, JobState, ReserveNeed, Role};
use arktower_protocol::keychain::Keychain;
use bitcoin::{Amount, TxIn};

use crate::node::{Node, blocks, rate, sat};
use crate::samples::{claim, to, transaction};

const NEED: ReserveNeed = ReserveNeed { vbytes: 3_000, claims: 3, fee_rate: rate(20) };

#[test]
fn a_prepared_payment_holds_its_coin_across_restarts_and_is_paid_once() {
    let mut node = Node::start();
    node.deposit(&[100_000]);
    let outputs = [to("bob", 60_000)];
    let quoted = node.quote(&outputs, rate(2)).unwrap();
    node.prepare("first", &outputs, rate(2)).unwrap();
    node.restart();
    node.sync();
    assert_eq!((node.balance().locked, node.labels()), (sat(100_000), vec!["first".into()]));
    assert_eq!(node.core.mempool().unwrap(), []);
    let second = node.prepare("second", &outputs, rate(2));
    assert!(matches!(second, Err(ChainError::InsufficientFunds { available: Amount::ZERO, .. })));
    let other = node.prepare("first", &[to("bob", 1_000)], rate(2));
    assert!(matches!(other, Err(ChainError::LabelInUse(_))));

    node.abandon("first").unwrap();
    let sent = node.send("second", &outputs, rate(2)).unwrap();
    assert_eq!((sent.fee, sent.fee), (quoted, sat(2 * sent.tx.vsize() as u64)));
    node.restart();
    assert_eq!(node.send("second", &outputs, rate(9)).unwrap(), sent);
    node.sync();
    assert_eq!(node.balance().pending, sat(40_000) - sent.fee);

    // The change can be spent at once.
    let rest = node.send_all("third", to("bob", 0).script_pubkey, rate(2)).unwrap();
    node.sync();
    node.mine(1);
    let received = node.core.balance(&[to("bob", 0).script_pubkey]).unwrap();
    assert_eq!(received, sat(100_000) - sent.fee - rest.fee);
    assert_eq!((node.balance().total(), node.labels()), (Amount::ZERO, vec![]));
}

#[test]
fn bad_requests_are_refused_by_cause_and_lock_nothing() {
    let mut node = Node::start();
    node.deposit(&[10_000_000]);
    let mut refusal = |outputs: &[_], rate| node.prepare("bad", outputs, rate).unwrap_err();
    assert!(matches!(refusal(&[to("bob", 329)], rate(1)), ChainError::Dust { .. }));
    assert!(matches!(refusal(&[to("bob", 330)], rate(0)), ChainError::FeeRate { .. }));
    assert!(matches!(refusal(&[to("bob", 330)], rate(501)), ChainError::FeeRate { .. }));
    assert!(matches!(refusal(&[], rate(1)), ChainError::Unusable(_)));
    assert!(matches!(refusal(&vec![to("bob", 330); 2_400], rate(1)), ChainError::TooLarge));
    let overflowing = refusal(&[to("bob", u64::MAX), to("bob", u64::MAX)], rate(1));
    assert!(matches!(overflowing, ChainError::InsufficientFunds { .. }));
    assert_eq!(node.balance().confirmed, sat(10_000_000));

    node.words = Keychain::generate_mnemonic().unwrap().to_string();
    assert!(matches!(node.open(), Err(ChainError::OtherOwner)));
}

#[test]
fn attempts_at_a_commitment_share_their_first_coin() {
    let mut node = Node::start();
    node.deposit(&[30_000, 50_000, 70_000]);
    let first = node.lock_coins("round", |_| sat(40_000)).unwrap();
    node.restart();
    // Two coins hold 120,000 sat at most, but would need 121,000.
    let coins = node.lock_coins("round", |count| sat(119_000 + 1_000 * count as u64)).unwrap();
    assert_eq!((first.len(), coins.len(), &coins[0]), (1, 3, &first[0]));

    let input = |(at, _): &(_, _)| TxIn { previous_output: *at, ..TxIn::default() };
    let mut tx = transaction(2, coins.iter().map(input).collect(), vec![node.output(149_000)]);
    let prevouts: Vec<_> = coins.into_iter().map(|(_, output)| output).collect();
    assert!(matches!(node.sign_inputs(&mut tx, &prevouts[1..]), Err(ChainError::Unusable(_))));
    // A registered key signs nothing for a caller.
    let mixed = [prevouts[0].clone(), to("member", 1), to("bob", 1)];
    assert_eq!(node.sign_inputs(&mut tx, &mixed).unwrap(), 1);
    assert_eq!(node.sign_inputs(&mut tx, &prevouts).unwrap(), 3);
    let job =
        Job { tx, role: Role::Commitment, fee: sat(1_000), bump: Bump::Wallet, deadline: None };
    node.submit(job).unwrap();
    node.sync();
    node.mine(1);
    assert_eq!(node.balance().confirmed, sat(149_000));
    assert!(matches!(node.lock_coins("round", |_| sat(1)), Err(ChainError::CoinGone(_))));
    node.unlock("round").unwrap();
    assert_eq!(node.lock_coins("round", |_| sat(0)).unwrap().len(), 1);
}

#[test]
fn a_reorg_takes_back_what_blocks_paid_and_spent_and_a_birthday_finds_it_all() {
    let mut node = Node::start();
    node.birthday = node.after(1);
    node.deposit(&[100_000]);
    let sent = node.send("pay", &[to("bob", 60_000)], rate(1)).unwrap();
    node.sync();
    node.mine(1);
    node.core.reorg(blocks(1), &[]).unwrap();
    node.sync();
    let change = sat(40_000) - sent.fee;
    assert_eq!(node.state(sent.txid), (JobState::InMempool, None));
    assert_eq!((node.balance().pending, node.balance().total()), (change, change));

    node.mine(1);
    let next = node.new_address().unwrap();
    node.restore();
    node.sync();
    assert_eq!((node.balance().confirmed, node.new_address().unwrap()), (change, next));
}

#[test]
fn depositing_the_shortfall_fills_the_reserve_with_a_coin_for_each_claim() {
    let mut node = Node::start();
    node.set_reserve(NEED);
    let empty = node.reserve();
    assert!(empty.shortfall > sat(3_000 * 20) && empty.missing_coins == 3, "{empty:?}");
    node.deposit(&[empty.shortfall.to_sat()]);
    node.mine(1);
    let full = node.reserve();
    assert_eq!((full.shortfall, full.coins, full.missing_coins), (Amount::ZERO, 3, 0));
    node.mine(2);
    let roles: Vec<_> = node.jobs().unwrap().iter().map(|job| job.0.role.to_string()).collect();
    assert_eq!(roles, ["split"]);
}

#[test]
fn ordinary_spending_leaves_the_reserve_alone_and_need_not_wait_for_it() {
    let mut node = Node::start();
    node.set_reserve(NEED);
    node.deposit(&[100_000_000]);
    node.send("at once", &[to("bob", 99_000_000)], rate(1)).unwrap();
    node.sync();
    node.mine(1);
    let reserve = node.reserve();
    assert_eq!((reserve.coins, reserve.shortfall), (3, Amount::ZERO));

    let mut waiting = claim(&node);
    waiting.deadline = node.after(100);
    node.submit(waiting).unwrap();
    let refused = node.lock_coins("round", |_| sat(990_000));
    assert!(
        matches!(refused, Err(ChainError::InsufficientFunds { reserved, .. }) if reserved == reserve.held)
    );
    node.send_all("rest", to("bob", 0).script_pubkey, rate(1)).unwrap();
    assert_eq!(node.reserve(), reserve);
    node.sync();
    node.mine(1);
    assert_eq!((node.reserve().coins, node.reserve().shortfall), (3, Amount::ZERO));
}

#[test]
fn a_large_coin_for_each_claim_is_split_once_and_leaves_money_for_a_round() {
    let mut node = Node::start();
    node.set_reserve(ReserveNeed { vbytes: 10_000, claims: 10, ..NEED });
    let needed = node.reserve().needed;
    node.deposit(&[needed.to_sat() * 3 / 2; 10]);
    (0..3).for_each(|_| _ = node.mine(1));
    node.lock_coins("round", |_| needed * 12).unwrap();
    let reserve = node.reserve();
    assert_eq!((reserve.shortfall, reserve.missing_coins), (Amount::ZERO, 0));
    assert_eq!(node.jobs().unwrap().len(), 1);
}

#[test]
fn small_coins_that_fill_the_reserve_together_leave_a_huge_one_for_a_round() {
    let mut node = Node::start();
    node.set_reserve(NEED);
    let fifth = node.reserve().needed.to_sat() / 5;
    node.deposit(&[&[fifth; 6][..], &[100_000_000]].concat());
    node.lock_coins("round", |_| sat(100_000_000)).unwrap();
    assert_eq!(node.reserve().shortfall, Amount::ZERO);
}

#[test]
fn a_coin_that_is_little_larger_than_the_reserve_can_pay_the_difference() {
    let mut node = Node::start();
    node.set_reserve(ReserveNeed { claims: 1, ..NEED });
    let needed = node.reserve().needed;
    node.deposit(&[needed.to_sat() + 20_000]);
    assert_eq!((node.balance().confirmed, node.balance().reserve), (sat(20_000), needed));
    let refused = node.quote(&[to("bob", 20_000)], rate(1));
    assert!(
        matches!(refused, Err(ChainError::InsufficientFunds { reserved, .. }) if reserved == needed)
    );
    node.send_all("rest", to("bob", 0).script_pubkey, rate(1)).unwrap();
    node.sync();
    node.mine(1);
    assert_eq!((node.balance().total(), node.reserve().shortfall), (needed, Amount::ZERO));
}
