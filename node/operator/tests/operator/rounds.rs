use std::time::Duration;

use arktower_api::operator::RoundState;
use arktower_api::order::Payout;
use arktower_protocol::crypto::{public, sign};
use arktower_protocol::messages::RefusalKind::*;
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::{RoundReply, RoundStep};
use arktower_protocol::units::Blocks;
use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Address, Amount, Network, Transaction, TxIn, TxOut};

use crate::ark::{Ark, TIMEOUT, refused, sat};
use crate::user::*;

#[track_caller]
fn dropped(step: &RoundStep, reason: &str) {
    assert!(matches!(step, RoundStep::Dropped(why) if why.reason.contains(reason)), "{step:?}");
}

fn states(ark: &mut Ark) -> Vec<RoundState> {
    ark.operator().rounds(0, 100).unwrap().iter().map(|round| round.state).collect()
}

#[test]
fn one_commitment_boards_swaps_and_exits() {
    let mut ark = Ark::new();
    let [stays, leaves] = batch(&mut ark, [user(), user()]);
    let boarding = Swap::board(&mut ark, user(), 50_000);
    refused(boarding.register(&mut ark), NotNow, "needs more confirmations");
    ark.mine(1);
    let mut swaps = [boarding, Swap::refresh(&stays), Swap::exit(&leaves)];
    let txid = commit(&mut ark, &mut swaps);
    assert!(
        swaps[0].coins[0].vtxo.expiry >= ark.height() + ark.terms.timing.lifetime + Blocks::new(4)
    );
    ark.mine(1);
    assert_eq!(states(&mut ark), [RoundState::Settled, RoundState::Broadcast]);
    ark.mine(1);
    let round = ark.operator().rounds(1, 1).unwrap().remove(0);
    assert_eq!((round.state, round.vtxos, round.forfeits), (RoundState::Settled, 2, 2));
    assert_eq!((round.batch_sat, round.earned_sat), (sat(149_000), FEE * 3));
    assert_eq!(ark.chain.balance(&[address(&leaves.key)]).unwrap(), sat(99_000));
    assert_eq!(swaps[2].register(&mut ark), Response::Round(RoundStep::Committed(txid)));
    let books = ark.operator().liquidity().unwrap();
    let locked: Vec<_> = books.batches.iter().map(|batch| batch.locked_sat).collect();
    assert_eq!((locked, books.owed_sat), (vec![sat(200_000), sat(149_000)], sat(149_000)));
}

#[test]
fn a_round_starts_when_it_is_full_and_takes_one_request_of_an_owner() {
    let mut ark = Ark::with(|policy| (policy.round_size, policy.round_interval_ms) = (2, 4_000));
    let (twice, other) = (user(), user());
    let mut swaps = [twice, twice, other].map(|key| Swap::board(&mut ark, key, 10_000));
    ark.mine(1);
    register(&mut ark, &swaps[..1]);
    ark.wait(Duration::from_secs(1));
    assert_eq!(swaps[0].step(&mut ark), Response::Round(RoundStep::Wait));
    register(&mut ark, &swaps[1..]);
    ark.tick();
    assert!(matches!(swaps[0].step(&mut ark), Response::Round(RoundStep::Propose(_))));
    let ends = take_part(&mut ark, &mut swaps);
    assert!(ends[0] == ends[2] && ends[0] != ends[1], "{ends:?}");
    ark.mine(2);
    assert_eq!(states(&mut ark), [RoundState::Settled; 2]);
}

#[test]
fn bad_requests_are_refused_with_their_cause() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let mut cheap = Swap::refresh(&coin);
    cheap.request.vtxos[0] = sat(100_000 - 109);
    refused(cheap.register(&mut ark), FeeTooLow, "pays 109 sat, but the fee is 110");

    let mut boarding = Swap::board(&mut ark, user(), 10_000);
    ark.mine(1);
    boarding.request.boardings[0].amount += sat(1);
    refused(boarding.register(&mut ark), Invalid, "another script or amount");
    boarding.request.boardings[0].amount -= sat(1);
    register(&mut ark, std::slice::from_ref(&boarding));
    refused(boarding.say(&mut ark, &user(), RoundReply::Poll), Forbidden, "another owner");
    // It grows too old while it waits.
    ark.chain.mine(Blocks::new(8)).unwrap();
    dropped(&take_part(&mut ark, &mut [boarding])[0], "too near its time-out");
}

#[test]
fn whoever_aborts_is_left_out_at_every_step_and_then_banned() {
    let mut ark = Ark::new();
    let [mut honest, quitter] = batch(&mut ark, [user(), user()]);
    for answers in 0..3 {
        let mut swaps = [Swap::refresh(&honest), Swap::refresh(&quitter)];
        swaps[1].answers = answers;
        register(&mut ark, &swaps);
        let ends = take_part(&mut ark, &mut swaps);
        dropped(&ends[1], "did not answer in time");
        ark.mine(2);
        honest = swaps[0].coins.remove(0);
    }
    assert_eq!(states(&mut ark), [RoundState::Settled; 4]);
    refused(Swap::refresh(&quitter).register(&mut ark), NotNow, "banned");
    let now = ark.now;
    let [named] = &ark.operator().users(now)[..] else { panic!("one offender") };
    assert_eq!((named.key, named.banned), (public(&quitter.key), true));
    ark.wait(Duration::from_secs(61));
    settle(&mut ark, vec![Swap::refresh(&quitter)]);
}

#[test]
fn whoever_sends_a_bad_signature_is_left_out() {
    let mut ark = Ark::new();
    let [mut honest, liar] = batch(&mut ark, [user(), user()]);
    type Lie = (fn(&mut RoundReply), &'static str);
    let lies: [Lie; 3] = [
        (
            |reply| {
                if let RoundReply::Nonces(_, nonces) = reply {
                    nonces.clear()
                }
            },
            "nonce",
        ),
        (
            |reply| {
                if let RoundReply::Partials(_, partials) = reply {
                    let first = *partials.values().next().unwrap();
                    partials.values_mut().for_each(|partial| *partial = first);
                }
            },
            "partial",
        ),
        (
            |reply| {
                if let RoundReply::Authorise(_, signed) = reply {
                    signed.forfeits[0] = sign(&user(), [1; 32]);
                }
            },
            "forfeit signature is invalid",
        ),
    ];
    for (tamper, reason) in lies {
        let mut swaps = [Swap::refresh(&honest), Swap::refresh(&liar)];
        swaps[1].tamper = tamper;
        register(&mut ark, &swaps);
        dropped(&take_part(&mut ark, &mut swaps)[1], reason);
        ark.mine(2);
        honest = swaps[0].coins.remove(0);
    }
    Payment::new(&[&honest], user()).make(&mut ark);
    Payment::new(&[&liar], user()).make(&mut ark);
}

#[test]
fn a_restart_at_every_step_ends_in_one_commitment() {
    let mut ark = Ark::new();
    let [mut coin] = batch(&mut ark, [user()]);
    for answers in 0..=4 {
        let mut swaps = [Swap::refresh(&coin)];
        register(&mut ark, &swaps);
        swaps[0].answers = answers.min(3);
        answer_all(&mut ark, &mut swaps[0]);
        if answers == 4 {
            ark.tick();
        }
        ark.restart();
        swaps[0].answers = usize::MAX;
        take_part(&mut ark, &mut swaps);
        ark.mine(1);
        ark.restart();
        ark.mine(1);
        coin = swaps[0].coins.remove(0);
    }
    assert_eq!(states(&mut ark), [RoundState::Settled; 6]);
    assert_eq!(ark.sent("commitment").len(), 6);
    assert_eq!(ark.operator().balance().unwrap().pending_sat, Amount::ZERO);
    Payment::new(&[&coin], user()).make(&mut ark);
}

#[test]
fn a_stored_commitment_that_the_broadcaster_never_got_is_handed_over_again() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let mut swap = Swap::refresh(&coin);
    swap.answers = 3;
    swap.register(&mut ark);
    answer_all(&mut ark, &mut swap);
    ark.back_up("chain");
    ark.tick();
    ark.restore("chain");
    ark.start().unwrap();
    assert_eq!(ark.sent("commitment").len(), 2);
    ark.mine(2);
    Payment::new(&[&swap.coins[0]], user()).make(&mut ark);
}

#[test]
fn a_vtxo_that_is_unrolled_after_its_forfeit_is_signed_gets_no_commitment() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let mut swaps = [Swap::exit(&coin)];
    swaps[0].answers = 3;
    register(&mut ark, &swaps);
    answer_all(&mut ark, &mut swaps[0]);
    ark.confirm(&coin.path());
    dropped(&take_part(&mut ark, &mut swaps)[0], "being unrolled");
    ark.mine(3);
    assert_eq!((ark.sent("commitment").len(), ark.sent("forfeit").len()), (1, 0));
}

#[test]
fn an_abandoned_request_frees_its_inputs_and_the_operators_coins() {
    let mut ark = Ark::with(|policy| policy.round_interval_ms = 2_000);
    let [coin] = batch(&mut ark, [user()]);
    let (before, mut swap) = (ark.operator().balance().unwrap(), Swap::refresh(&coin));
    swap.register(&mut ark);
    ark.wait(Duration::from_secs(3));
    assert!(ark.operator().balance().unwrap().available_sat < before.available_sat);
    ark.wait(TIMEOUT);
    assert_eq!(ark.operator().balance().unwrap(), before);

    swap = Swap::refresh(&coin);
    swap.register(&mut ark);
    ark.restart();
    ark.wait(TIMEOUT * 2);
    dropped(&take_part(&mut ark, &mut [swap])[0], "not asked about in time");
    Payment::new(&[&coin], user()).make(&mut ark);
}

#[test]
fn the_operators_own_stall_makes_nobody_late() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let mut swaps = [Swap::refresh(&coin)];
    register(&mut ark, &swaps);
    ark.wait(Duration::from_secs(1));
    ark.now += TIMEOUT * 2;
    ark.tick();
    assert!(matches!(take_part(&mut ark, &mut swaps)[0], RoundStep::Committed(_)));
}

#[test]
fn too_little_liquidity_is_said_and_holds_up_no_other_request() {
    let mut ark = Ark::new();
    let [first, second] = batch(&mut ark, [user(), user()]);
    let address = Address::from_script(&address(&user()), Network::Regtest).unwrap().to_string();
    let (all, key) = (Payout { address, amount_sat: None }, Some("once".to_owned()));
    let sent = ark.operator().withdraw(&all, key.clone()).unwrap();
    assert_eq!(ark.operator().withdraw(&all, key).unwrap().txid, sent.txid);
    ark.tick();
    ark.mine(1);
    let mut swaps = [Swap::exit(&first), Swap::exit(&second)];
    refused(swaps[0].register(&mut ark), NotNow, "too little liquidity");

    ark.deposit(sat(150_000));
    ark.mine(1);
    register(&mut ark, &swaps[..1]);
    ark.tick();
    register(&mut ark, &swaps[1..]);
    assert!(matches!(take_part(&mut ark, &mut swaps[..1])[0], RoundStep::Committed(_)));
    ark.tick();
    refused(swaps[1].step(&mut ark), NotNow, "too little liquidity");
    assert!(ark.status().round_problem.unwrap().contains("lacks liquidity"));
    ark.deposit(sat(150_000));
    assert!(matches!(take_part(&mut ark, &mut swaps[1..])[0], RoundStep::Committed(_)));
}

#[test]
fn a_commitment_that_a_reorg_undoes_confirms_again() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let mut swaps = [Swap::refresh(&coin)];
    commit(&mut ark, &mut swaps);
    ark.mine(1);
    ark.chain.reorg(Blocks::new(1), &[]).unwrap();
    ark.tick();
    let payment = Payment::new(&[&swaps[0].coins[0]], user());
    refused(payment.ask(&mut ark), NotNow, "needs more confirmations");
    assert_eq!(ark.operator().liquidity().unwrap().batches.len(), 1);
    ark.mine(2);
    payment.make(&mut ark);
}

#[test]
fn a_commitment_that_stays_unconfirmed_is_bumped_then_voided_then_retried() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let mut swaps = [Swap::refresh(&coin)];
    let first = commit(&mut ark, &mut swaps);
    let own_fee = ark.sent("commitment")[1].fee_sat;
    for _ in 0..5 {
        ark.confirm(&[]);
    }
    assert!(ark.sent("commitment")[1].fee_sat > own_fee);
    ark.confirm(&[]);
    assert_eq!(ark.sent("reclaim").len(), 1);
    // The void outbids the commitment and its child as its own deadline nears.
    while ark.chain.mempool().unwrap().contains(&first) {
        assert!(ark.height() < coin.vtxo.expiry, "{:?}", ark.sent("reclaim")[0].error);
        ark.confirm(&[]);
    }
    ark.mine(1);
    ark.restart();
    assert_eq!(swaps[0].step(&mut ark), Response::Round(RoundStep::Committed(first)));
    refused(Payment::new(&[&coin], user()).ask(&mut ark), NotNow, "is in a round");
    ark.mine(2);
    let voided = swaps[0].coins.remove(0);
    assert_ne!(take_part(&mut ark, &mut swaps)[0], RoundStep::Committed(first));
    ark.mine(2);
    assert_eq!(states(&mut ark)[1..], [RoundState::Failed, RoundState::Settled]);
    refused(Payment::new(&[&voided], user()).ask(&mut ark), UnknownInput, "is unknown");

    // The VTXO has two forfeits by now, and the answer is that of the commitment that confirmed.
    ark.confirm(&coin.path());
    ark.mine(1);
    assert_eq!(ark.sent("forfeit")[0].state, "confirmed");
}

#[test]
fn a_commitment_whose_boarding_input_is_taken_back_is_retried_without_it() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let mut swaps = [Swap::refresh(&coin), Swap::board(&mut ark, user(), 50_000)];
    ark.mine(1);
    let first = commit(&mut ark, &mut swaps);
    ark.stop();
    let (boarding, key, delay) =
        (swaps[1].request.boardings[0], swaps[1].key, ark.policy.boarding_delay);
    let input =
        TxIn { previous_output: boarding.outpoint, sequence: delay.sequence(), ..TxIn::default() };
    let output = vec![TxOut { value: boarding.amount, script_pubkey: address(&key) }];
    let mut tx = Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![input],
        output,
    };
    let spent = [boarding.output(&ark.terms, public(&key)).unwrap()];
    tx.input[0].witness = boarding.sign_recovery(&ark.terms, &key, &tx, 0, &spent).unwrap();
    ark.chain.mine_empty(delay).unwrap();
    ark.chain.mine_only(&[tx]).unwrap();
    ark.start().unwrap();
    assert_eq!(swaps[0].step(&mut ark), Response::Round(RoundStep::Committed(first)));
    ark.mine(2);
    swaps[1].step(&mut ark);
    assert_ne!(take_part(&mut ark, &mut swaps[..1])[0], RoundStep::Committed(first));
    refused(swaps[1].step(&mut ark), NotNow, "is spent");
    ark.mine(2);
    assert_eq!(states(&mut ark)[1..], [RoundState::Failed, RoundState::Settled]);
}
