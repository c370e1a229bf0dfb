use std::rc::Rc;

use arktower_operator::Fatal;
use arktower_protocol::crypto::public;
use arktower_protocol::history::History;
use arktower_protocol::messages::RefusalKind::*;
use arktower_protocol::messages::operator::{InboxQuery, OperatorRequest, RoundStep};
use arktower_protocol::messages::{Page, Response};
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::VtxoSpec;
use bitcoin::key::Keypair;

use crate::ark::{Ark, refused, sat};
use crate::user::*;

fn inbox(ark: &mut Ark, key: &Keypair, cursor: u64) -> Page<History> {
    match ark.ask(key, OperatorRequest::Inbox(ark.sign(key, InboxQuery(cursor)))) {
        Response::Inbox(page) => page,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_payment_is_live_once_anyone_completes_it_across_restarts() {
    let (mut ark, bob) = (Ark::new(), user());
    let [coin] = batch(&mut ark, [user()]);
    let payment = Payment::new(&[&coin], bob);
    let first = payment.ask(&mut ark);
    ark.restart();
    assert_eq!(payment.ask(&mut ark), first);
    let (transfer, paid) = payment.sign(&mut ark);
    let onward = Payment::new(&[&paid], user());
    refused(onward.ask(&mut ark), UnknownInput, "send the payment that made it");
    assert_eq!(inbox(&mut ark, &bob, 0).items, []);

    let mut forged = transfer.clone();
    forged.inputs[0].reset.holder = forged.inputs[0].ark.holder;
    refused(ark.ask(&bob, OperatorRequest::Complete(forged)), Invalid, "holder's signature");
    for _ in 0..2 {
        assert_eq!(ark.ask(&bob, OperatorRequest::Complete(transfer.clone())), Response::Done);
        ark.restart();
    }
    assert_eq!(inbox(&mut ark, &bob, 0).items, [paid.history.to_wire()]);
    onward.make(&mut ark);
    // A late repeat must not bring the spent output back.
    assert_eq!(ark.ask(&bob, OperatorRequest::Complete(transfer)), Response::Done);
    refused(Payment::new(&[&paid], user()).ask(&mut ark), Spent, "is spent");
    assert_eq!(inbox(&mut ark, &bob, 0).items, []);
}

#[test]
fn of_two_payments_and_a_swap_of_one_vtxo_only_one_is_served() {
    let mut ark = Ark::new();
    let [paid, queued, seated] = batch(&mut ark, [user(), user(), user()]);

    // Never completed, yet the owner may hold it complete.
    Payment::new(&[&paid], user()).sign(&mut ark);
    ark.restart();
    refused(Payment::new(&[&paid], user()).ask(&mut ark), Spent, "signed over");
    refused(Swap::refresh(&paid).register(&mut ark), Spent, "signed over");

    let mut swaps = [Swap::refresh(&queued)];
    register(&mut ark, &swaps);
    Payment::new(&[&queued], user()).make(&mut ark);
    let ends = take_part(&mut ark, &mut swaps);
    assert!(matches!(&ends[0], RoundStep::Dropped(why) if why.reason.contains("a later request")));

    let mut swaps = [Swap::refresh(&seated)];
    let payment = Payment::new(&[&seated], user());
    register(&mut ark, &swaps);
    swaps[0].answers = 3;
    answer_all(&mut ark, &mut swaps[0]);
    refused(payment.ask(&mut ark), NotNow, "is in a round");
    take_part(&mut ark, &mut swaps);
    ark.restart();
    refused(payment.ask(&mut ark), NotNow, "is in a round");
    refused(Swap::exit(&seated).register(&mut ark), NotNow, "is in a round");
    refused(Payment::new(&[&swaps[0].coins[0]], user()).ask(&mut ark), NotNow, "confirmations");
    ark.mine(2);
    refused(payment.ask(&mut ark), Spent, "is spent");
    Payment::new(&[&swaps[0].coins[0]], user()).make(&mut ark);
}

#[test]
fn a_refused_payment_costs_nobody_a_vtxo() {
    let mut ark = Ark::new();
    let [victim, own] = batch(&mut ark, [user(), user()]);
    let mut twin = Payment::new(&[&own], victim.key);
    twin.request.outputs[0].salt = victim.vtxo.spec.salt;
    refused(twin.ask(&mut ark), Invalid, "use a fresh salt");
    let theft = Coin { key: own.key, ..victim.clone() };
    refused(Payment::new(&[&theft], own.key).ask(&mut ark), Invalid, "another owner");
    refused(Swap::exit(&theft).register(&mut ark), Invalid, "another owner");
    let mut minted = Payment::new(&[&own], user());
    minted.request.outputs[0].amount += sat(1);
    refused(minted.ask(&mut ark), Invalid, "do not fit");

    Payment::new(&[&own], user()).make(&mut ark);
    Payment::new(&[&victim], user()).make(&mut ark);
}

#[test]
fn a_kill_between_the_guards_write_and_the_operators_leaves_the_input_locked() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let payment = Payment::new(&[&coin], user());
    ark.back_up("operator");
    let first = payment.ask(&mut ark);
    ark.restore("operator");
    ark.start().unwrap();
    refused(Payment::new(&[&coin], user()).ask(&mut ark), Spent, "signed for another transaction");
    refused(Swap::exit(&coin).register(&mut ark), Spent, "signed for another transaction");
    assert_eq!(payment.ask(&mut ark), first);
    payment.make(&mut ark);
}

#[test]
fn an_inbox_is_paged_and_holds_only_its_owners_payments() {
    let (mut ark, bob) = (Ark::new(), user());
    let mut swaps = [0, 1].map(|_| Swap::board(&mut ark, user(), 90_000));
    swaps.iter_mut().for_each(|swap| swap.request.vtxos = vec![sat(10_000); 9]);
    ark.mine(1);
    let coins = settle(&mut ark, swaps.into());
    let paid = coins.iter().map(|coin| {
        let mut payment = Payment::new(&[coin], bob);
        payment.request.outputs[0].amount = sat(9_000);
        payment.request.outputs.push(VtxoSpec::fresh(public(&coin.key), sat(1_000)));
        payment.make(&mut ark).history.to_wire()
    });
    let paid: Vec<_> = paid.collect();
    let first = inbox(&mut ark, &bob, 0);
    let second = inbox(&mut ark, &bob, first.next);
    assert_eq!((first.complete, second.complete), (false, true));
    assert_eq!([first.items, second.items].concat(), paid);
    let end = Page { items: vec![], next: second.next, complete: true };
    assert_eq!(inbox(&mut ark, &bob, second.next), end);
    assert_eq!(inbox(&mut ark, &coins[0].key, 0).items, []);
    let books = ark.operator().liquidity().unwrap();
    assert_eq!((books.owed_sat, books.exposure_sat), (sat(180_000), sat(162_000)));
}

#[test]
fn a_history_that_is_unrolled_or_expired_is_refused() {
    let mut ark = Ark::new();
    let [first, second, other] = batch(&mut ark, [user(), user(), user()]);
    let second = Payment::new(&[&second], first.key).make(&mut ark);
    let paid = Payment::new(&[&first, &second], user()).make(&mut ark);
    ark.confirm(&first.path());
    refused(Payment::new(&[&paid], user()).ask(&mut ark), Unusable, "being unrolled");
    refused(Swap::exit(&paid).register(&mut ark), Unusable, "being unrolled");
    ark.mine(1);
    refused(Swap::exit(&paid).register(&mut ark), NotNow, "a reset before");
    // Once the reset is k deep, the earlier owner cannot leave any more.
    ark.mine(1);
    Payment::new(&[&paid], user()).make(&mut ark);
    ark.mine_until(other.vtxo.expiry);
    refused(Payment::new(&[&other], user()).ask(&mut ark), Unusable, "expired at height");
}

#[test]
fn nothing_is_signed_while_the_chain_or_the_guard_is_in_doubt() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let payment = Payment::new(&[&coin], user());
    Rc::get_mut(&mut ark.chain).unwrap().stop().unwrap();
    refused(payment.ask(&mut ark), NotNow, "cannot use the chain");
    Rc::get_mut(&mut ark.chain).unwrap().restart().unwrap();
    ark.mine(3);
    ark.chain.reorg(Blocks::new(3), &[]).unwrap();
    ark.tick();
    refused(payment.ask(&mut ark), NotNow, "cannot use the chain");
    ark.operator().clear_alarm().unwrap();

    ark.back_up("guard");
    ark.restore("guard");
    ark.start().unwrap();
    assert!(ark.status().guard_problem.unwrap().contains("copied or restored"));
    refused(payment.ask(&mut ark), NotNow, "guard signs nothing");
    refused(Swap::exit(&coin).register(&mut ark), NotNow, "guard signs nothing");
    ark.operator().vouch_for_guard().unwrap();
    payment.make(&mut ark);

    ark.stop();
    ark.policy.exit_delay = Blocks::new(23);
    assert!(matches!(ark.start(), Err(Fatal::TermsChanged)));
}
