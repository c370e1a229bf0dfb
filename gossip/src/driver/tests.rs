//! Rates, with the clock held still.

use std::sync::mpsc;

use arktower_protocol::messages::member::{Broadcast, Settled};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{RefusalKind, Request};
use arktower_protocol::terms::ArkId;
use arktower_protocol::wire::{self, Signed};
use libp2p::{PeerId, gossipsub};

use super::*;
use crate::limits::{INBOUND, OUTBOUND, SHED};
use crate::{Peer, PublishError, peer_key};

fn id(seed: u8) -> PeerId {
    id_of(peer_key(&[seed; 32]))
}

/// A member among members 1 to 3, whose sink always says `keeps_up`.
fn driver(keeps_up: bool) -> (Driver, mpsc::Receiver<Event>) {
    let peer = |seed| Peer { key: peer_key(&[seed; 32]), addresses: vec![] };
    let config = Config { seed: [9; 32].into(), listen: vec![], operator: Some(peer(0)) };
    let (sender, events) = mpsc::channel();
    let mut driver =
        Driver::new(&config, Box::new(move |event| sender.send(event).is_ok() && keeps_up));
    driver.set_members(&[1, 2, 3].map(peer), Instant::now());
    (driver, events)
}

fn broadcast() -> Broadcast {
    let owner = arktower_forge::key("owner");
    Broadcast::Settled(Signed::new(ArkId([0; 32]), &owner, Settled { vtxos: vec![] }))
}

#[tokio::test]
async fn a_flood_costs_only_its_author() {
    let ((mut driver, events), now) = (driver(true), Instant::now());
    let mut deliver = |relay, author, count| {
        let message = gossipsub::Message {
            source: Some(id(author)),
            data: crate::envelope::seal([].into_iter(), &wire::encode(&broadcast())),
            sequence_number: None,
            topic: gossipsub::TopicHash::from_raw(stack::TOPIC),
        };
        let message_id = gossipsub::MessageId::new(&[]);
        let propagation_source = id(relay);
        for _ in 0..count {
            let (message_id, message) = (message_id.clone(), message.clone());
            driver.handle_gossip(
                gossipsub::Event::Message { propagation_source, message_id, message },
                now,
            );
        }
        events.try_iter().count() as u32
    };
    assert_eq!(deliver(1, 1, INBOUND.burst + 5), INBOUND.burst);
    assert_eq!(deliver(2, 1, INBOUND.burst + 5), INBOUND.burst);
    assert_eq!(deliver(2, 2, 5), 5);
    assert_eq!(deliver(2, 3, 5), 5);
    assert_eq!([1, 2].map(|seed| driver.admission().is_banned(&id(seed), now)), [true, false]);
    driver.outlet.report_loss_after_shedding(now);
    assert_eq!(events.try_iter().collect::<Vec<_>>(), [Event::Overflow]);
}

#[tokio::test]
async fn a_node_does_not_publish_faster_than_others_take() {
    let ((mut driver, _events), now, message) = (driver(true), Instant::now(), broadcast());
    for _ in 0..OUTBOUND.burst {
        assert_eq!(driver.publish(&message, now), Err(PublishError::NoPeers));
    }
    assert_eq!(driver.publish(&message, now), Err(PublishError::Busy));
}

#[tokio::test]
async fn requests_past_the_rate_or_to_a_busy_engine_are_put_off() {
    let ((mut driver, _events), now) = (driver(false), Instant::now());
    let bytes = wire::encode(&Request::Operator(OperatorRequest::Terms));
    let ask = |driver: &mut Driver, peer, at| {
        driver.screen_request(peer, &bytes, at).err().map(|refusal| refusal.kind)
    };
    let flooder = id(1);
    assert!((0..INBOUND.burst).all(|_| ask(&mut driver, flooder, now).is_none()));
    assert_eq!(ask(&mut driver, flooder, now), Some(RefusalKind::NotNow));
    assert_eq!(ask(&mut driver, id(2), now), None);

    driver.outlet.emit(Event::Overflow);
    assert_eq!(ask(&mut driver, id(2), now), Some(RefusalKind::NotNow));
    assert_eq!(ask(&mut driver, id(2), Instant::now() + SHED), None);
}
