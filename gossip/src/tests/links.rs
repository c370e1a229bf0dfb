use std::io::ErrorKind;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::runtime;

use super::*;

/// Waits for the link, and shows that broadcasts flow both ways.
async fn converse(a: &mut Node, b: &mut Node) {
    a.expect(Event::Connected(b.key)).await;
    b.expect(Event::Connected(a.key)).await;
    a.publish(note(1)).await.unwrap();
    b.judge(a.key, &note(1), Verdict::Accept).await;
    b.publish(note(2)).await.unwrap();
    a.judge(b.key, &note(2), Verdict::Accept).await;
}

#[tokio::test]
async fn members_that_learn_the_list_at_different_times_find_each_other() {
    // With no address of its own, the early one must also do the redialling.
    for listen in [&[ANY_PORT][..], &[]] {
        let (mut early, mut late) =
            (Node::member(1, listen).await, Node::member(2, &[ANY_PORT]).await);
        let members = [early.peer(), late.peer()];
        early.set_members(&members);
        early.ask(1, late.key, catch_up(0));
        assert_eq!(early.answer(1).await, Err(RequestError::Unreachable));
        assert_eq!(early.publish(note(0)).await, Err(PublishError::NoPeers));

        late.set_members(&members);
        converse(&mut early, &mut late).await;
    }
}

#[tokio::test]
async fn a_member_behind_nat_reconnects_after_the_other_restarts() {
    let (mut natted, mut server) = (Node::member(1, &[]).await, Node::member(2, &[ANY_PORT]).await);
    let members = [natted.peer(), server.peer()];
    natted.set_members(&members);
    for _ in 0..2 {
        server.set_members(&members);
        converse(&mut natted, &mut server).await;
        server.ask(1, natted.key, catch_up(5));
        natted.serve(server.key, &catch_up(5), Response::Done).await;
        assert_eq!(server.answer(1).await, Ok(Response::Done));

        drop(server);
        natted.expect(Event::Disconnected(key(2))).await;
        server = Node::member(2, &[&members[1].addresses[0]]).await;
    }
}

#[tokio::test]
async fn a_member_is_followed_to_a_new_address_past_bad_ones() {
    let (mut a, mut b) = (Node::member(1, &[]).await, Node::member(2, &[ANY_PORT]).await);
    let stale = Peer { key: b.key, addresses: vec!["nonsense".into(), ANY_PORT.into()] };
    b.set_members(&[a.peer()]);
    a.set_members(std::slice::from_ref(&stale));
    a.ask(1, b.key, catch_up(0));
    assert_eq!(a.answer(1).await, Err(RequestError::Unreachable));
    a.set_members(&[stale, b.peer()]);
    converse(&mut a, &mut b).await;
}

#[tokio::test]
async fn a_member_that_is_struck_off_is_cut_off() {
    let [mut a, mut b] = Node::group().await;
    a.set_members(&[]);
    a.expect(Event::Disconnected(b.key)).await;
    b.expect(Event::Disconnected(a.key)).await;
    b.ask(1, a.key, catch_up(0));
    assert_eq!(b.answer(1).await, Err(RequestError::Unreachable));
}

#[test]
fn a_frozen_peer_is_noticed_by_ping() {
    let running = runtime::Runtime::new().unwrap();
    let freezing = runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let operator = freezing.block_on(Node::operator());
    let mut user = running.block_on(Node::start(config(1, &[], Some(operator.peer()))));
    freezing.block_on(user.next(|event| matches!(event, Event::Latency(..)).then_some(())));
    // Its sockets stay open, but nothing reads them.
    running.block_on(user.expect(Event::Disconnected(operator.key)));
}

#[tokio::test]
async fn junk_on_the_port_does_no_harm() {
    let [mut a, mut b] = Node::group().await;
    let port: u16 = a.network.addresses()[0].rsplit('/').next().unwrap().parse().unwrap();
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    stream.write_all(&[0xff; 4096]).await.unwrap();
    stream.readable().await.unwrap();
    b.publish(note(1)).await.unwrap();
    a.judge(b.key, &note(1), Verdict::Accept).await;
}

#[tokio::test]
async fn a_bad_configuration_gets_its_reason() {
    let running = Node::operator().await;
    let taken = running.network.addresses()[0].clone();
    let in_use = StartError::Listen { address: taken.clone(), cause: ErrorKind::AddrInUse };
    for (config, reason) in [
        (config(1, &[&taken], None), in_use),
        (config(1, &["127.0.0.1:9000"], None), StartError::Address("127.0.0.1:9000".into())),
        (config(1, &[], Some(hidden(OPERATOR))), StartError::Operator),
    ] {
        assert!(!format!("{config:?}").contains("[1, 1, 1, 1"), "the seed is printed");
        assert_eq!(start(config, |_| true).await.err(), Some(reason));
    }
}
