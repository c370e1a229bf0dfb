//! Users who spend money to make the operator lose more, and folders that have gone back in time.

use arktower_api::order::Payout;
use arktower_protocol::crypto::{self, SECP};
use arktower_protocol::messages::operator::{RoundReply, RoundStep};
use arktower_protocol::messages::{RefusalKind, Response};
use arktower_protocol::output::sighash;
use bitcoin::absolute::LockTime;
use bitcoin::key::TapTweak;
use bitcoin::transaction::Version;
use bitcoin::{Address, Network, OutPoint, Transaction, TxIn, TxOut, Witness};

use crate::ark::{Ark, TIMEOUT, refused, sat};
use crate::user::*;

#[test]
fn a_newcomer_cannot_spoil_the_retry_of_a_spoiled_attempt() {
    let mut ark = Ark::new();
    let [honest, first, second] = batch(&mut ark, [user(), user(), user()]);
    let mut swaps = [&honest, &first, &second].map(Swap::refresh);
    (swaps[1].answers, swaps[2].answers) = (0, 0);
    register(&mut ark, &swaps[..2]);
    while !matches!(swaps[0].step(&mut ark), Response::Round(RoundStep::Propose(_))) {
        ark.tick();
    }
    register(&mut ark, &swaps[2..]);
    let start = ark.now;
    while !matches!(swaps[0].step(&mut ark), Response::Round(RoundStep::Committed(_))) {
        assert_eq!(swaps[2].step(&mut ark), Response::Round(RoundStep::Wait));
        assert!(ark.now < start + TIMEOUT * 2, "a second time-out has held it up");
        ark.tick();
    }
}

#[test]
fn a_request_that_was_left_out_comes_back_as_a_newcomer() {
    let mut ark = Ark::new();
    let [honest, liar] = batch(&mut ark, [user(), user()]);
    let mut swaps = [&honest, &liar].map(Swap::refresh);
    swaps[1].tamper = |reply| {
        if let RoundReply::Nonces(_, nonces) = reply {
            nonces.clear()
        }
    };
    swaps[1].answers = 1;
    register(&mut ark, &swaps);
    answer_all(&mut ark, &mut swaps[1]);
    register(&mut ark, &swaps[1..]);
    while !matches!(swaps[0].step(&mut ark), Response::Round(RoundStep::Committed(_))) {
        assert_eq!(swaps[1].step(&mut ark), Response::Round(RoundStep::Wait));
        ark.tick();
    }
}

#[test]
fn a_banned_key_keeps_no_place_in_the_queue() {
    let mut ark = Ark::with(|policy| policy.ban_strikes = 1);
    let key = user();
    let mut swaps = [(); 2].map(|()| Swap::board(&mut ark, key, 100_000));
    ark.mine(1);
    swaps.iter_mut().for_each(|swap| swap.answers = 0);
    register(&mut ark, &swaps);
    let ends = format!("{:?}", take_part(&mut ark, &mut swaps));
    assert!(ends.contains("did not answer") && ends.contains("is banned"), "{ends}");
    assert_eq!(ark.status().queued_requests, 0);
}

#[test]
fn a_young_coinbase_output_cannot_board() {
    let mut ark = Ark::new();
    let board = Swap::board_coinbase(&mut ark, user());
    ark.mine(2);
    refused(board.register(&mut ark), RefusalKind::NotNow, "is a coinbase output");
}

#[test]
fn a_commitment_that_a_user_has_pinned_is_voided_before_the_user_can_leave() {
    let mut ark = Ark::new();
    let board = Swap::board(&mut ark, user(), 2_000_000);
    ark.mine(1);
    let coin = settle(&mut ark, vec![board]).remove(0);
    let mut swaps = [Swap::exit(&coin)];
    let txid = commit(&mut ark, &mut swaps);

    // Its fee is more than a void could pay at the broadcaster's highest rate.
    let exit = swaps[0].request.exits[0].clone();
    let input = vec![TxIn { previous_output: OutPoint::new(txid, 1), ..TxIn::default() }];
    let output = vec![TxOut { value: exit.value - sat(300_000), ..exit.clone() }];
    let mut pin = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };
    let digest = sighash(&pin, 0, &[exit], None).unwrap();
    let signature = crypto::sign(&coin.key.tap_tweak(&SECP, None).to_keypair(), digest);
    pin.input[0].witness = Witness::from_slice(&[signature.serialize()]);
    ark.chain.send(&pin).unwrap();

    let unrolled = ark.confirm(&coin.path());
    while ark.chain.mempool().unwrap().contains(&txid) {
        assert!(ark.confirm(&[]) < unrolled + ark.policy.exit_delay, "{:?}", ark.sent("reclaim"));
    }
    ark.mine(1);
    let void = ark.sent("reclaim").pop().unwrap();
    assert!(void.height.is_some() && void.fee_sat < coin.vtxo.spec.amount, "{void:?}");
}

#[test]
fn a_flood_of_spent_dust_is_answered_after_what_matters() {
    let mut ark = Ark::new();
    let mut board = Swap::board(&mut ark, user(), 12 * 330 + 100_000);
    board.request.vtxos = [[sat(330); 12].as_slice(), &[sat(100_000)]].concat();
    ark.mine(1);
    let coins = settle(&mut ark, vec![board]);
    let mut block = Vec::new();
    for coin in &coins {
        Payment::new(&[coin], user()).make(&mut ark);
        block.extend(coin.path().into_iter().filter(|tx| !block.contains(tx)).collect::<Vec<_>>());
    }
    let large = block.pop().unwrap();
    ark.confirm(&block);
    let unrolled = ark.confirm(&[large]);
    ark.mine(2);
    let is_large = |tx: &&arktower_api::Transaction| tx.deadline.is_some();
    let resets = ark.sent("reset");
    let [answer] = resets.iter().filter(is_large).collect::<Vec<_>>()[..] else {
        panic!("{resets:?}")
    };
    assert!(answer.height.is_some_and(|height| height.since(unrolled).get() <= 2), "{answer:?}");
    ark.mine(12);
    assert!(ark.sent("reset").iter().all(|reset| reset.height.is_some()));
}

#[test]
fn spent_dust_is_not_answered_from_the_fee_reserve() {
    let mut ark = Ark::new();
    let mut board = Swap::board(&mut ark, user(), 330 + 100_000);
    board.request.vtxos = vec![sat(330), sat(100_000)];
    ark.mine(1);
    let coins = settle(&mut ark, vec![board]);
    coins.iter().for_each(|coin| _ = Payment::new(&[coin], user()).make(&mut ark));
    let address = Address::from_script(&address(&user()), Network::Regtest).unwrap().to_string();
    ark.operator().withdraw(&Payout { address, amount_sat: None }, None).unwrap();
    ark.mine(1);

    let (dust, large) = (coins[0].path(), coins[1].path());
    ark.confirm(&dust);
    ark.confirm(&Vec::from_iter(large.into_iter().filter(|tx| !dust.contains(tx))));
    ark.mine(2);
    let (large, dust): (Vec<_>, Vec<_>) =
        ark.sent("reset").into_iter().partition(|reset| reset.deadline.is_some());
    assert!(large[0].height.is_some(), "{large:?}");
    assert!(dust[0].error.as_ref().is_some_and(|why| why.contains("fee coins")), "{dust:?}");
}

#[test]
fn books_that_are_older_than_the_guard_serve_nobody() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    ark.back_up("operator");
    settle(&mut ark, vec![Swap::refresh(&coin)]);
    ark.restore("operator");
    for _ in 0..2 {
        ark.stop();
        ark.start().unwrap();
        ark.operator().vouch_for_guard().unwrap();
        assert!(ark.status().guard_problem.unwrap().contains("older than its guard"));
        refused(Payment::new(&[&coin], user()).ask(&mut ark), RefusalKind::NotNow, "just now");
        refused(Swap::exit(&coin).register(&mut ark), RefusalKind::NotNow, "just now");
    }
}
