use arktower_protocol::limits::{MAX_MESSAGE_BYTES, MAX_RESPONSE_BYTES};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Refusal, RefusalKind};
use arktower_protocol::transfer::PaymentRequest;
use libp2p::request_response::{self, Message};

use super::*;
use crate::codec::Body;
use crate::limits::{MAX_IN_FLIGHT, MAX_QUEUED_REQUESTS};

const TERMS: Request = Request::Operator(OperatorRequest::Terms);

async fn operator_and_user() -> (Node, Node) {
    let operator = Node::operator().await;
    let user = Node::start(config(1, &[], Some(operator.peer()))).await;
    (operator, user)
}

fn refusal(result: Result<Response, RequestError>) -> RefusalKind {
    match result {
        Ok(Response::Refused(refusal)) => refusal.kind,
        other => panic!("not refused: {other:?}"),
    }
}

#[tokio::test]
async fn the_operator_serves_anyone_but_member_requests_come_only_from_members() {
    let (mut operator, mut user) = operator_and_user().await;
    user.ask(1, operator.key, catch_up(0));
    assert_eq!(refusal(user.answer(1).await), RefusalKind::Forbidden);
    user.ask(2, operator.key, TERMS);
    operator.serve(user.key, &TERMS, Response::Done).await;
    assert_eq!(user.answer(2).await, Ok(Response::Done));
    user.expect(Event::Connected(operator.key)).await;
}

#[tokio::test]
async fn more_requests_than_streams_each_get_their_own_answer() {
    let [mut a, mut b] = Node::group().await;
    let count = 5 * MAX_IN_FLIGHT as u64;
    let echo = |request: &Request| {
        Response::Refused(Refusal::new(RefusalKind::Spent, format!("{request:?}")))
    };
    for tag in 0..count {
        a.ask(tag, b.key, catch_up(tag));
        b.ask(tag, a.key, catch_up(tag));
    }
    for node in [&mut a, &mut b] {
        for _ in 0..count {
            let (ticket, _, request) = node.asked().await;
            node.network.send(Command::Respond { ticket, response: echo(&request) });
        }
    }
    for tag in 0..count {
        assert_eq!(a.answer(tag).await, Ok(echo(&catch_up(tag))));
        assert_eq!(b.answer(tag).await, Ok(echo(&catch_up(tag))));
    }
}

#[tokio::test]
async fn a_request_that_cannot_be_delivered_fails() {
    let mut node = Node::member(1, &[]).await;
    node.set_members(&[hidden(2)]);
    // An operator that is down, a member with no address, a stranger, and the node itself.
    for seed in [OPERATOR, 2, 3, 1] {
        node.ask(1, key(seed), TERMS);
        assert_eq!(node.answer(1).await, Err(RequestError::Unreachable));
    }
}

#[tokio::test]
async fn every_request_fails_once_when_the_peer_goes_away() {
    let (mut operator, mut user) = operator_and_user().await;
    user.expect(Event::Connected(operator.key)).await;
    let room = (MAX_IN_FLIGHT + MAX_QUEUED_REQUESTS) as u64;
    (0..=room).for_each(|tag| user.ask(tag, operator.key, TERMS));
    assert_eq!(user.answer(room).await, Err(RequestError::Busy));
    operator.asked().await;
    drop(operator);

    let mut failed = Vec::new();
    for _ in 0..room {
        let failure = |event: &Event| match event {
            Event::Response { tag, result: Err(RequestError::Unreachable) } => Some(tag.0),
            _ => None,
        };
        failed.push(user.next(failure).await);
    }
    failed.sort_unstable();
    assert!(failed.into_iter().eq(0..room));
}

#[tokio::test]
async fn sizes_are_limited_both_ways() {
    let (mut operator, mut user) = operator_and_user().await;
    let inputs = vec![OutPoint::null(); MAX_MESSAGE_BYTES / 32];
    let body = PaymentRequest::new(inputs, vec![]);
    let signed = Signed::new(ArkId([0; 32]), &arktower_forge::key("owner"), body);
    user.ask(1, operator.key, Request::Operator(OperatorRequest::Pay(signed)));
    assert_eq!(user.answer(1).await, Err(RequestError::TooLarge));

    let response_of = |size: usize| {
        let response = Response::Refused(Refusal::new(RefusalKind::Spent, "x".repeat(size - 7)));
        assert_eq!(wire::encode(&response).len(), size);
        response
    };
    user.ask(2, operator.key, TERMS);
    operator.serve(user.key, &TERMS, response_of(MAX_RESPONSE_BYTES)).await;
    assert!(user.answer(2).await == Ok(response_of(MAX_RESPONSE_BYTES)));
    user.ask(3, operator.key, TERMS);
    operator.serve(user.key, &TERMS, response_of(MAX_RESPONSE_BYTES + 1)).await;
    assert_eq!(user.answer(3).await.err(), Some(RequestError::Unreachable));
}

#[tokio::test]
async fn junk_is_refused_as_a_request_and_malformed_as_a_response() {
    let mut node = Node::member(1, &[ANY_PORT]).await;
    let mut bare = Bare::dial(OPERATOR, &node);
    let message = |event| match event {
        SwarmEvent::Behaviour(StackEvent::Requests(request_response::Event::Message {
            message,
            ..
        })) => Some(message),
        _ => None,
    };
    bare.next(|event| matches!(event, SwarmEvent::ConnectionEstablished { .. }).then_some(()))
        .await;
    bare.0.behaviour_mut().requests.send_request(&id_of(node.key), Body::own(vec![9; 9]));
    let Message::Response { response, .. } = bare.next(message).await else { panic!("a request") };
    assert_eq!(refusal(Ok(wire::decode(&response.bytes, 999).unwrap())), RefusalKind::Invalid);

    for junk in [vec![wire::VERSION, 0xff], vec![0; MAX_RESPONSE_BYTES + 1]] {
        node.ask(1, key(OPERATOR), TERMS);
        let Message::Request { channel, .. } = bare.next(message).await else {
            panic!("a response")
        };
        bare.0.behaviour_mut().requests.send_response(channel, Body::own(junk)).unwrap();
        assert_eq!(bare.during(node.answer(1)).await, Err(RequestError::Malformed));
    }
}

#[tokio::test]
async fn receipts_go_one_way_and_nothing_else_does() {
    let receipt = |number| {
        let payment = bitcoin::hashes::Hash::from_byte_array([number; 32]);
        let (_, history) = arktower_protocol::history::History(vec![]).digests();
        let receipt = arktower_protocol::messages::member::Receipt { payment, history };
        let receipt = Signed::new(ArkId([0; 32]), &arktower_forge::key("member"), receipt);
        Request::Member(MemberRequest::Receipt(receipt))
    };
    let [mut a, mut b] = Node::group().await;
    (0..200).for_each(|number| a.ask(1, b.key, receipt(number)));
    let mut missing: Vec<_> = (0..200).map(receipt).collect();
    for _ in 0..200 {
        let (ticket, from, request) = b.asked().await;
        missing.retain(|receipt| (from, receipt) != (a.key, &request));
        b.network.send(Command::Respond { ticket, response: Response::Done });
    }
    assert_eq!(missing, []);
    a.ask(2, b.key, catch_up(0));
    b.serve(a.key, &catch_up(0), Response::Done).await;
    assert_eq!(a.answer(2).await, Ok(Response::Done));
    assert!(!a.backlog.iter().any(|event| matches!(event, Event::Response { .. })));

    b.set_members(&[hidden(9)]);
    let mut bare = Bare::dial(9, &b);
    bare.during(b.expect(Event::Connected(key(9)))).await;
    let notes = &mut bare.0.behaviour_mut().notes;
    assert!(!notes.send(id_of(b.key), &[0; 256]));
    for bytes in [vec![], vec![9], wire::encode(&catch_up(0)), wire::encode(&receipt(7))] {
        assert!(notes.send(id_of(b.key), &bytes));
    }
    bare.during(b.serve(key(9), &receipt(7), Response::Done)).await;
}
