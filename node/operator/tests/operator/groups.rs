//! Requests that arrive together, and the guard's record beside the operator's books.

use arktower_gossip::{Command, Event, Ticket};
use arktower_protocol::messages::RefusalKind::*;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Request, Response};

use crate::ark::{Ark, peer, refused};
use crate::user::*;

fn pay(ark: &Ark, coin: &Coin, payment: &Payment) -> OperatorRequest {
    OperatorRequest::Pay(ark.sign(&coin.key, payment.request.clone()))
}

fn feed(ark: &mut Ark, requests: impl IntoIterator<Item = OperatorRequest>) {
    for (ticket, request) in (0..).map(Ticket).zip(requests) {
        let (now, from, request) = (ark.now, peer(&user()), Request::Operator(request));
        ark.operator().handle_network(now, Event::Request { ticket, from, request }).unwrap();
    }
}

fn ask_all<const N: usize>(ark: &mut Ark, requests: [OperatorRequest; N]) -> [Response; N] {
    feed(ark, requests);
    std::array::from_fn(|index| match ark.operator().poll_command() {
        Some(Command::Respond { ticket, response }) if ticket.0 == index as u64 => response,
        other => panic!("{other:?} is not answer {index}"),
    })
}

#[test]
fn requests_of_one_group_see_each_other() {
    let mut ark = Ark::new();
    let [twice, swapped, passed] = batch(&mut ark, [user(), user(), user()]);
    let (transfer, paid) = Payment::new(&[&passed], user()).sign(&mut ark);
    let onward = Payment::new(&[&paid], user());
    let [one, other] = [(); 2].map(|()| Payment::new(&[&twice], user()));
    let requests = [
        pay(&ark, &twice, &one),
        pay(&ark, &twice, &other),
        pay(&ark, &twice, &one),
        OperatorRequest::Complete(transfer.clone()),
        pay(&ark, &paid, &onward),
        OperatorRequest::Complete(transfer),
        pay(&ark, &swapped, &Payment::new(&[&swapped], user())),
        OperatorRequest::Register(ark.sign(&swapped.key, Swap::refresh(&swapped).request)),
    ];
    let [first, conflict, repeat, done, second, late, _, swap] = ask_all(&mut ark, requests);
    refused(conflict, Spent, "signed over");
    refused(swap, Spent, "signed over");
    assert!(matches!([&first, &second], [Response::Signatures(_), Response::Signatures(_)]));
    assert_eq!([repeat, done, late], [first, Response::Done, Response::Done]);
    ark.restart();
    refused(Payment::new(&[&paid], user()).ask(&mut ark), Spent, "signed over");
}

#[test]
fn a_group_is_one_write_which_precedes_its_first_answer() {
    let mut ark = Ark::new();
    let coins = batch(&mut ark, [user(), user(), user()]);
    let payments =
        |ark: &Ark| coins.each_ref().map(|coin| pay(ark, coin, &Payment::new(&[coin], user())));
    // Nothing has left, so a kill may lose these.
    let lost = payments(&ark);
    feed(&mut ark, lost);
    ark.restart();

    ark.back_up("operator");
    let kept = payments(&ark);
    feed(&mut ark, kept);
    let first = ark.operator().poll_command();
    assert!(matches!(first, Some(Command::Respond { response: Response::Signatures(_), .. })));
    // A kill between the two writes. Books that lacked two of the guard's would serve nobody.
    ark.restore("operator");
    ark.start().unwrap();
    let others = payments(&ark);
    for answer in ask_all(&mut ark, others) {
        refused(answer, Spent, "signed for another transaction");
    }
}

#[test]
fn a_guard_that_is_older_than_the_books_signs_nothing_whoever_vouches() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    ark.back_up("guard");
    Payment::new(&[&coin], user()).sign(&mut ark);
    ark.restore("guard");
    for _ in 0..2 {
        ark.stop();
        ark.start().unwrap();
        let error = ark.operator().vouch_for_guard().unwrap_err();
        assert!(error.message.contains("older than its last write"), "{error}");
    }
}
