//! Several nodes on loopback. That something did not arrive is shown by what arrived after it.

mod broadcasts;
mod links;
mod requests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::member::{Broadcast, MemberRequest, Settled};
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::terms::ArkId;
use arktower_protocol::wire::{self, Signed};
use bitcoin::OutPoint;
use futures::StreamExt;
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, Swarm};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::admission::Admission;
use crate::codec::Codec;
use crate::peer::{id_of, keypair};
use crate::stack::{Stack, StackEvent};
use crate::*;

const PATIENCE: Duration = Duration::from_secs(90);
const ANY_PORT: &str = "/ip4/127.0.0.1/tcp/0";
const OPERATOR: u8 = 0;

fn key(seed: u8) -> PeerKey {
    peer_key(&[seed; 32])
}

/// A peer that cannot be dialled.
fn hidden(seed: u8) -> Peer {
    Peer { key: key(seed), addresses: vec![] }
}

fn config(seed: u8, listen: &[&str], operator: Option<Peer>) -> Config {
    let listen = listen.iter().map(ToString::to_string).collect();
    Config { seed: [seed; 32].into(), listen, operator }
}

fn settled(vtxos: Vec<OutPoint>) -> Broadcast {
    let owner = arktower_forge::key("owner");
    Broadcast::Settled(Signed::new(ArkId([0; 32]), &owner, Settled { vtxos }))
}

/// A small broadcast that differs for each `number`.
fn note(number: u32) -> Broadcast {
    settled(vec![OutPoint { vout: number, ..OutPoint::null() }])
}

/// A broadcast that encodes to exactly `size` bytes.
fn broadcast_of(size: usize) -> Broadcast {
    let length = |vtxos: &[OutPoint]| wire::encode(&settled(vtxos.to_vec())).len();
    let short = OutPoint { vout: 0, ..OutPoint::null() };
    let mut vtxos = vec![short; (size - 200) / (length(&[short]) - length(&[]))];
    let missing = size - length(&vtxos);
    vtxos[..missing].fill(OutPoint { vout: 128, ..short });
    assert_eq!(length(&vtxos), size);
    settled(vtxos)
}

fn catch_up(cursor: u64) -> Request {
    Request::Member(MemberRequest::CatchUp(cursor))
}

struct Node {
    key: PeerKey,
    network: Network,
    events: mpsc::UnboundedReceiver<Event>,
    /// Events that have come but that the test has not asked for, in order.
    backlog: VecDeque<Event>,
    /// Whether the sink says that its queue is too long.
    overloaded: Arc<AtomicBool>,
}

impl Node {
    async fn start(config: Config) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        let overloaded = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&overloaded);
        let key = peer_key(&config.seed);
        let sink = move |event| {
            let keeps_up = !flag.load(Ordering::SeqCst);
            sender.send(event).is_ok() && keeps_up
        };
        let network = start(config, sink).await.unwrap();
        Self { key, network, events, backlog: VecDeque::new(), overloaded }
    }

    async fn operator() -> Self {
        Self::start(config(OPERATOR, &[ANY_PORT], None)).await
    }

    /// A user whose operator is down: nothing can listen on port 0.
    async fn member(seed: u8, listen: &[&str]) -> Self {
        let operator = Peer { key: key(OPERATOR), addresses: vec![ANY_PORT.into()] };
        Self::start(config(seed, listen, Some(operator))).await
    }

    /// Members that are all connected to each other.
    async fn group<const N: usize>() -> [Self; N] {
        let mut nodes = Vec::new();
        for seed in 1..=N as u8 {
            nodes.push(Self::member(seed, &[ANY_PORT]).await);
        }
        let peers: Vec<_> = nodes.iter().map(Self::peer).collect();
        nodes.iter().for_each(|node| node.set_members(&peers));
        for node in &mut nodes {
            for peer in &peers {
                if peer.key != node.key {
                    node.expect(Event::Connected(peer.key)).await;
                }
            }
        }
        nodes.try_into().ok().unwrap()
    }

    fn peer(&self) -> Peer {
        Peer { key: self.key, addresses: self.network.addresses().to_vec() }
    }

    fn set_members(&self, members: &[Peer]) {
        self.network.send(Command::SetMembers(members.to_vec()));
    }

    /// Takes the first event from which `pick` gets something.
    async fn next<T>(&mut self, pick: impl Fn(&Event) -> Option<T>) -> T {
        if let Some(index) = self.backlog.iter().position(|event| pick(event).is_some()) {
            return pick(&self.backlog.remove(index).unwrap()).unwrap();
        }
        let search = async {
            loop {
                let event = self.events.recv().await.unwrap();
                match pick(&event) {
                    Some(found) => return found,
                    None => self.backlog.push_back(event),
                }
            }
        };
        timeout(PATIENCE, search).await.expect("the event did not come")
    }

    async fn expect(&mut self, wanted: Event) {
        self.next(|event| (*event == wanted).then_some(())).await;
    }

    async fn barrier(&mut self, after: Duration) {
        self.network.send(Command::Barrier { tag: Tag(0), after });
        self.expect(Event::Barrier { tag: Tag(0) }).await;
    }

    async fn publish(&mut self, message: Broadcast) -> Result<(), PublishError> {
        self.network.send(Command::Publish { tag: Tag(0), message });
        self.next(|event| match event {
            Event::Published { result, .. } => Some(*result),
            _ => None,
        })
        .await
    }

    async fn hear(&mut self) -> (Ticket, PeerKey, Broadcast) {
        self.next(|event| match event {
            Event::Broadcast { ticket, author, message } => {
                Some((*ticket, *author, message.clone()))
            }
            _ => None,
        })
        .await
    }

    /// Takes the next broadcast, which must be `message` by `author`, and judges it.
    async fn judge(&mut self, author: PeerKey, message: &Broadcast, verdict: Verdict) {
        let (ticket, by, heard) = self.hear().await;
        assert!(by == author && heard == *message, "another broadcast came first");
        self.network.send(Command::Validate { ticket, verdict });
    }

    fn unheard(&self) -> usize {
        self.backlog.iter().filter(|event| matches!(event, Event::Broadcast { .. })).count()
    }

    fn ask(&self, tag: u64, to: PeerKey, request: Request) {
        self.network.send(Command::Request { tag: Tag(tag), to, request });
    }

    async fn asked(&mut self) -> (Ticket, PeerKey, Request) {
        self.next(|event| match event {
            Event::Request { ticket, from, request } => Some((*ticket, *from, request.clone())),
            _ => None,
        })
        .await
    }

    /// Takes the next request, which must be `request` by `from`, and answers it.
    async fn serve(&mut self, from: PeerKey, request: &Request, response: Response) {
        let (ticket, by, asked) = self.asked().await;
        assert!(by == from && asked == *request, "another request came first");
        self.network.send(Command::Respond { ticket, response });
    }

    async fn answer(&mut self, wanted: u64) -> Result<Response, RequestError> {
        self.next(|event| match event {
            Event::Response { tag, result } if tag.0 == wanted => Some(result.clone()),
            _ => None,
        })
        .await
    }
}

/// A bare libp2p stack, which sends any bytes and takes `target` for a fellow member.
struct Bare(Swarm<Stack>);

impl Bare {
    fn dial(seed: u8, target: &Node) -> Self {
        let mut admission = Admission::new(Some(id_of(key(u8::MAX))));
        admission.set_members([id_of(target.key)].into());
        let mut swarm = crate::stack::swarm(&keypair(&[seed; 32]), admission, Codec::new());
        swarm.dial(target.network.addresses()[0].parse::<Multiaddr>().unwrap()).unwrap();
        Self(swarm)
    }

    async fn next<T>(&mut self, mut pick: impl FnMut(SwarmEvent<StackEvent>) -> Option<T>) -> T {
        let search = async {
            loop {
                if let Some(found) = pick(self.0.select_next_some().await) {
                    return found;
                }
            }
        };
        timeout(PATIENCE, search).await.expect("the event did not come")
    }

    /// Keeps the connections going until `work` is done.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            done = work => done,
            never = self.next(|_| None) => never,
        }
    }
}
