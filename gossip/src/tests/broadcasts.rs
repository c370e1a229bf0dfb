use arktower_protocol::limits::MAX_MESSAGE_BYTES;
use libp2p::gossipsub::{self, TopicHash};
use tokio::runtime;
use tokio::time::Instant;

use super::*;
use crate::limits::{HEARTBEAT, OUTBOUND, REJECTIONS};
use crate::stack::TOPIC;

/// Two members that only dial out, and so hear each other through the one in the middle.
async fn line() -> [Node; 3] {
    let mut nodes = [
        Node::member(1, &[]).await,
        Node::member(2, &[ANY_PORT]).await,
        Node::member(3, &[]).await,
    ];
    let peers: Vec<_> = nodes.iter().map(Node::peer).collect();
    nodes.iter().for_each(|node| node.set_members(&peers));
    for end in [0, 2] {
        nodes[end].expect(Event::Connected(peers[1].key)).await;
        nodes[1].expect(Event::Connected(peers[end].key)).await;
    }
    nodes
}

impl Bare {
    async fn subscribed(seed: u8, target: &Node) -> Self {
        target.set_members(&[hidden(seed)]);
        let mut bare = Self::dial(seed, target);
        let subscribed = |event| {
            use gossipsub::Event::Subscribed;
            matches!(event, SwarmEvent::Behaviour(StackEvent::Gate(Subscribed { .. })))
                .then_some(())
        };
        bare.next(subscribed).await;
        bare
    }

    fn publish(&mut self, bytes: Vec<u8>) -> Result<gossipsub::MessageId, gossipsub::PublishError> {
        self.publish_raw(crate::envelope::seal([].into_iter(), &bytes))
    }

    fn publish_raw(
        &mut self,
        bytes: Vec<u8>,
    ) -> Result<gossipsub::MessageId, gossipsub::PublishError> {
        self.0.behaviour_mut().gate.gossipsub.publish(TopicHash::from_raw(TOPIC), bytes)
    }
}

#[tokio::test]
async fn the_same_content_goes_out_again_from_any_author() {
    let [mut a, mut b, mut c] = Node::group().await;
    for _ in 0..2 {
        a.publish(note(1)).await.unwrap();
        b.judge(a.key, &note(1), Verdict::Accept).await;
        c.judge(a.key, &note(1), Verdict::Accept).await;
    }
    b.publish(note(1)).await.unwrap();
    a.judge(b.key, &note(1), Verdict::Accept).await;
    c.judge(b.key, &note(1), Verdict::Accept).await;
}

#[tokio::test]
async fn only_what_is_accepted_is_relayed() {
    let [mut a, mut middle, mut c] = line().await;
    for (number, verdict) in [(1, Verdict::Reject), (2, Verdict::Ignore)] {
        a.publish(note(number)).await.unwrap();
        middle.judge(a.key, &note(number), verdict).await;
    }
    a.publish(note(3)).await.unwrap();
    let (ticket, ..) = middle.hear().await;
    // Long enough for the middle to offer what it holds, were it to.
    c.barrier(3 * HEARTBEAT).await;
    assert_eq!(c.unheard(), 0);

    middle.network.send(Command::Validate { ticket, verdict: Verdict::Accept });
    c.judge(a.key, &note(3), Verdict::Accept).await;
    c.barrier(3 * HEARTBEAT).await;
    assert_eq!(c.unheard(), 0);
}

#[tokio::test]
async fn a_member_that_the_author_cannot_reach_need_not_wait_for_an_offer() {
    let [mut a, mut middle, mut c] = line().await;
    for number in 0..50 {
        a.publish(note(number)).await.unwrap();
    }
    // What comes by way of an offer is shuffled.
    for node in [&mut middle, &mut c] {
        for number in 0..50 {
            node.judge(a.key, &note(number), Verdict::Accept).await;
        }
    }
}

#[tokio::test]
async fn a_member_that_the_author_wrongly_takes_as_reached_is_offered_the_broadcast() {
    let [mut middle, mut c] = Node::group().await;
    let mut author = Bare::subscribed(9, &middle).await;
    let peers = [middle.peer(), c.peer(), hidden(9)];
    [&middle, &c].into_iter().for_each(|node| node.set_members(&peers));
    author.during(middle.expect(Event::Connected(c.key))).await;
    author.during(c.expect(Event::Connected(middle.key))).await;
    author.publish(wire::encode(&note(1))).unwrap();
    for node in [&mut middle, &mut c] {
        author.during(node.judge(key(9), &note(1), Verdict::Accept)).await;
    }
}

#[tokio::test]
async fn a_relayed_author_must_be_a_member() {
    let [mut a, mut middle, mut c] = line().await;
    c.set_members(&[middle.peer()]);
    a.publish(note(1)).await.unwrap();
    middle.judge(a.key, &note(1), Verdict::Accept).await;
    middle.publish(note(2)).await.unwrap();
    c.judge(middle.key, &note(2), Verdict::Accept).await;
    c.barrier(Duration::ZERO).await;
    assert!(!c.backlog.contains(&Event::Overflow));

    // The author turns out to be a member, so something of a member's has been lost.
    c.set_members(&[middle.peer(), a.peer()]);
    c.expect(Event::Overflow).await;
}

#[tokio::test]
async fn an_outsider_is_turned_away_before_it_hears_anything() {
    let [a, _b] = Node::group().await;
    let mut outsider = Bare::dial(9, &a);
    let closed = |event| match event {
        SwarmEvent::Behaviour(StackEvent::Gate(event)) => panic!("an outsider saw {event:?}"),
        SwarmEvent::ConnectionClosed { .. } | SwarmEvent::OutgoingConnectionError { .. } => {
            Some(())
        }
        _ => None,
    };
    outsider.next(closed).await;
    let refused = outsider.publish(wire::encode(&note(1)));
    assert!(matches!(refused, Err(gossipsub::PublishError::NoPeersSubscribedToTopic)));
}

#[tokio::test]
async fn the_operator_is_connected_but_takes_no_part_in_broadcasts() {
    let mut member = Node::member(1, &[ANY_PORT]).await;
    let mut operator = Bare::dial(OPERATOR, &member);
    let answered = |event: &Event| matches!(event, Event::Latency(..)).then_some(());
    operator.during(member.next(answered)).await;
    assert_eq!(member.backlog, [Event::Connected(key(OPERATOR))]);

    assert_eq!(operator.during(member.publish(note(1))).await, Err(PublishError::NoPeers));
    let refused = operator.publish(wire::encode(&note(1)));
    assert!(matches!(refused, Err(gossipsub::PublishError::NoPeersSubscribedToTopic)));
}

#[tokio::test]
async fn the_largest_message_passes_and_a_larger_one_fails() {
    let [mut a, mut middle, mut c] = line().await;
    let largest = broadcast_of(MAX_MESSAGE_BYTES);
    assert_eq!(a.publish(broadcast_of(MAX_MESSAGE_BYTES + 1)).await, Err(PublishError::TooLarge));
    // Back to back, so that the start of one shares a read buffer with the end of the other.
    for _ in 0..2 {
        a.network.send(Command::Publish { tag: Tag(0), message: largest.clone() });
    }
    for node in [&mut middle, &mut c] {
        for _ in 0..2 {
            node.judge(a.key, &largest, Verdict::Accept).await;
        }
    }
}

#[tokio::test]
async fn junk_never_reaches_the_engine() {
    let mut node = Node::member(1, &[ANY_PORT]).await;
    let mut sender = Bare::subscribed(2, &node).await;
    let good = wire::encode(&note(1));
    let oversized = wire::encode(&broadcast_of(MAX_MESSAGE_BYTES + 1));
    for envelope in [vec![], vec![1], [&[255], &good[..]].concat()] {
        sender.publish_raw(envelope).unwrap();
    }
    for bytes in [vec![], vec![9, 9], [&good[..], &[0]].concat(), oversized, good] {
        sender.publish(bytes).unwrap();
    }
    sender.during(node.judge(key(2), &note(1), Verdict::Accept)).await;
}

#[tokio::test]
async fn a_member_whose_broadcasts_keep_being_rejected_is_shut_out() {
    let [mut a, mut b, mut c] = Node::group().await;
    let mut tickets = Vec::new();
    for _ in 0..10 * REJECTIONS.burst {
        a.publish(note(1)).await.unwrap();
        tickets.push(b.hear().await.0);
    }
    for ticket in tickets {
        b.network.send(Command::Validate { ticket, verdict: Verdict::Reject });
    }
    b.expect(Event::Disconnected(a.key)).await;
    c.publish(note(2)).await.unwrap();
    b.judge(c.key, &note(2), Verdict::Accept).await;
}

#[tokio::test]
async fn a_burst_arrives_whole() {
    let [mut a, mut middle, mut c] = line().await;
    let (message, burst) = (note(1), OUTBOUND.burst);
    for _ in 0..burst {
        a.network.send(Command::Publish { tag: Tag(0), message: message.clone() });
    }
    for node in [&mut middle, &mut c] {
        for _ in 0..burst {
            node.judge(a.key, &message, Verdict::Accept).await;
        }
    }
    // The offers of so many ids must not have broken the streams.
    middle.barrier(3 * HEARTBEAT).await;
    c.publish(note(2)).await.unwrap();
    middle.judge(c.key, &note(2), Verdict::Accept).await;
    a.judge(c.key, &note(2), Verdict::Accept).await;
    assert!(!middle.backlog.contains(&Event::Overflow));
}

#[test]
fn a_barrier_follows_all_that_arrived_while_the_node_was_paused() {
    // Each node runs only while its own runtime is driven.
    let [sending, paused] =
        [(); 2].map(|()| runtime::Builder::new_current_thread().enable_all().build().unwrap());
    let mut a = sending.block_on(Node::member(1, &[]));
    let mut b = paused.block_on(Node::member(2, &[ANY_PORT]));
    let peers = [a.peer(), b.peer()];
    std::thread::scope(|scope| {
        for (runtime, node, other) in [(&sending, &mut a, key(2)), (&paused, &mut b, key(1))] {
            node.set_members(&peers);
            scope.spawn(move || {
                runtime.block_on(async {
                    node.expect(Event::Connected(other)).await;
                    node.barrier(HEARTBEAT).await;
                });
            });
        }
    });

    // The command is waiting before any of the messages, and is due at once.
    b.network.send(Command::Barrier { tag: Tag(7), after: Duration::ZERO });
    sending.block_on(async {
        for number in 0..100 {
            a.publish(note(number)).await.unwrap();
        }
        a.barrier(Duration::ZERO).await;
    });
    paused.block_on(b.expect(Event::Barrier { tag: Tag(7) }));
    assert_eq!(b.unheard(), 100);
}

#[tokio::test]
async fn barriers_come_in_order_and_never_early() {
    let mut node = Node::member(1, &[]).await;
    let start = Instant::now();
    for millis in [0, 60, 60, 120] {
        node.network
            .send(Command::Barrier { tag: Tag(millis), after: Duration::from_millis(millis) });
    }
    for millis in [0, 60, 60, 120] {
        assert_eq!(
            node.next(|event| Some(event.clone())).await,
            Event::Barrier { tag: Tag(millis) }
        );
        assert!(start.elapsed() >= Duration::from_millis(millis));
    }
}

#[tokio::test]
async fn an_engine_that_falls_behind_is_told_of_the_loss_and_recovers() {
    let [mut a, mut b] = Node::group().await;
    b.overloaded.store(true, Ordering::SeqCst);
    // Each broadcast that gets through makes the node shed those right behind it.
    let mut sent = 0;
    while !b.backlog.contains(&Event::Overflow) {
        assert_eq!(b.unheard(), sent, "a barrier passed over a loss");
        for _ in 0..10 {
            a.network.send(Command::Publish { tag: Tag(0), message: note(1) });
        }
        sent += 10;
        a.barrier(Duration::ZERO).await;
        b.barrier(Duration::ZERO).await;
    }
    assert!(b.unheard() < sent);

    b.overloaded.store(false, Ordering::SeqCst);
    b.barrier(2 * crate::limits::SHED).await;
    b.backlog.clear();
    a.publish(note(2)).await.unwrap();
    b.judge(a.key, &note(2), Verdict::Accept).await;
}
