//! Messages and bytes a payment, among real network stacks on loopback. The members have no engine:
//! each answers as one would, with a real payment and a real receipt.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use arktower_forge::{Forge, key};
use arktower_gossip::{Command, Config, Event, Network, Peer, Tag, Verdict, peer_key};
use arktower_protocol::history::History;
use arktower_protocol::limits::MAX_MEMBERS;
use arktower_protocol::messages::member::{Broadcast, MemberRequest, Receipt};
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::wire::Signed;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{Instant, sleep, sleep_until};

use crate::ingest::{announcement, spend};
use crate::members::loopback_bytes;
use crate::report::Report;

const RECIPIENT: usize = 0;
const PAYER: usize = 1;
const PAYMENTS: u32 = 30;
/// Longer than Gossipsub offers a broadcast, so that no two payments share a frame.
const SPACING: Duration = Duration::from_secs(1);
/// In a sparse network a member knows so many to either side. Any number from three up lets it
/// make as many offers as it would with every link.
const NEIGHBOURS: usize = 3;
/// The time given to each handshake before the next member joins.
const JOINING: Duration = Duration::from_millis(3);
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Default)]
struct Tally {
    /// Each link counts at both ends.
    link_ends: AtomicUsize,
    losses: AtomicUsize,
    receipts: AtomicUsize,
    messages: AtomicUsize,
}

/// What one payment costs all members, and what they send in a second without any.
struct Traffic {
    messages: f64,
    bytes: f64,
    idle_bytes: f64,
}

pub(crate) fn measure(report: &mut Report) -> Result<()> {
    let forge = Forge::default();
    let owners: Vec<_> = (1..128).map(|user| (key(&format!("user {user}")), 100_000)).collect();
    let batch = forge.batch(&[&[(key("payer"), 100_000)], &owners[..]].concat())?;
    let first = spend(&forge, &batch[0])?;
    let broadcast = announcement(&first).len();
    report.figure("broadcast_bytes", broadcast as f64);
    let ancestor = announcement(&spend(&forge, &first)?).len() - broadcast;
    report.figure("broadcast_bytes_per_ancestor", ancestor as f64);

    let receipt = Signed::new(forge.terms().id(), &key("member"), Receipt::of(&first.history));
    let (payment, receipt) =
        (first.history.to_wire(), Request::Member(MemberRequest::Receipt(receipt)));
    // The largest networks take about 10,000 sockets.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
    // A runtime each, as only its end closes every socket.
    let run = |members, sparse| {
        tokio::runtime::Runtime::new()?.block_on(trade(members, sparse, &payment, &receipt))
    };
    for members in [10, 100, 1_000] {
        let (at, sparse) = ((members, "members"), members > MAX_MEMBERS);
        let traffic = run(members, sparse)?;
        report.point("payment_messages", at, traffic.messages);
        report.point("payment_kb", at, traffic.bytes / 1e3);
        if !sparse {
            report.point("idle_kb_per_s", at, traffic.idle_bytes / 1e3);
        }
    }
    // Shows how well a sparse network stands in for a full one.
    report.figure("sparse_payment_kb@100_members", run(100, true)?.bytes / 1e3);
    Ok(())
}

async fn trade(size: usize, sparse: bool, payment: &History, receipt: &Request) -> Result<Traffic> {
    let tally = Arc::new(Tally::default());
    let members = connect(size, sparse, receipt, &tally).await?;
    let ((payer, _), (_, recipient)) = (&members[PAYER], &members[RECIPIENT]);
    let mut paid = 0;
    let mut pay = async || {
        let next = Instant::now() + SPACING;
        let request = Request::Member(MemberRequest::Payment(payment.clone()));
        payer.send(Command::Request { tag: Tag(0), to: recipient.key, request });
        paid += 1;
        reach(&tally.receipts, paid * (size - 1), "receipts").await?;
        sleep_until(next).await;
        anyhow::Ok(())
    };
    // The first payment opens the streams.
    pay().await?;
    sleep(SPACING).await;
    let (losses, messages) = (tally.losses.load(Relaxed), tally.messages.load(Relaxed));

    let (start, before) = (Instant::now(), loopback_bytes()?);
    for _ in 0..PAYMENTS {
        pay().await?;
    }
    sleep(2 * SPACING).await;
    let (time, between) = (start.elapsed(), loopback_bytes()?);
    sleep(time).await;
    let (busy, idle) = ((between - before) as f64, (loopback_bytes()? - between) as f64);
    ensure!(tally.losses.load(Relaxed) == losses, "links broke; run it on an idle machine");
    Ok(Traffic {
        messages: (tally.messages.load(Relaxed) - messages) as f64 / f64::from(PAYMENTS),
        bytes: (busy - idle) / f64::from(PAYMENTS),
        idle_bytes: idle / time.as_secs_f64(),
    })
}

/// Starts the members, and waits for their links. Every member knows the recipient.
async fn connect(
    size: usize,
    sparse: bool,
    receipt: &Request,
    tally: &Arc<Tally>,
) -> Result<Vec<(Network, Peer)>> {
    let listen = vec!["/ip4/127.0.0.1/tcp/0".to_owned()];
    // It is never reached: nothing can listen on port 0.
    let operator = Some(Peer { key: peer_key(&[0xff; 32]), addresses: listen.clone() });
    let mut members = Vec::new();
    for index in 0..size as u64 {
        let mut seed = [0; 32];
        seed[..8].copy_from_slice(&index.to_le_bytes());
        let config =
            Config { seed: seed.into(), listen: listen.clone(), operator: operator.clone() };
        let (sender, events) = unbounded_channel();
        let network = arktower_gossip::start(config, move |it| sender.send(it).is_ok()).await?;
        tokio::spawn(answer(network.clone(), events, receipt.clone(), Arc::clone(tally)));
        let peer = Peer { key: peer_key(&seed), addresses: network.addresses().to_vec() };
        members.push((network, peer));
    }
    let knows = |a: usize, b: usize| {
        let apart = a.abs_diff(b).min(size - a.abs_diff(b));
        a != b && (!sparse || a.min(b) == RECIPIENT || apart <= NEIGHBOURS)
    };
    // One joins at a time, as all handshakes at once would outlast their time-out.
    let mut link_ends = 0;
    for newest in 1..size {
        let earlier = Vec::from_iter((0..newest).filter(|other| knows(newest, *other)));
        for &member in earlier.iter().chain([&newest]) {
            let known = (0..=newest).filter(|other| knows(member, *other));
            // The newest dials, so that no two open a connection each.
            let peers = known.map(|other| match &members[other].1 {
                peer if other < member => peer.clone(),
                peer => Peer { key: peer.key, addresses: Vec::new() },
            });
            members[member].0.send(Command::SetMembers(peers.collect()));
        }
        link_ends += 2 * earlier.len();
        sleep(JOINING * earlier.len() as u32).await;
    }
    reach(&tally.link_ends, link_ends, "ends of links").await?;
    Ok(members)
}

async fn answer(
    network: Network,
    mut events: UnboundedReceiver<Event>,
    receipt: Request,
    tally: Arc<Tally>,
) {
    let tag = Tag(0);
    while let Some(event) = events.recv().await {
        if matches!(event, Event::Broadcast { .. } | Event::Request { .. } | Event::Response { .. })
        {
            tally.messages.fetch_add(1, Relaxed);
        }
        match event {
            Event::Request {
                ticket,
                request: Request::Member(MemberRequest::Payment(history)),
                ..
            } => {
                let message = Broadcast::Payment { history, wants_receipts: true };
                network.send(Command::Publish { tag, message });
                network.send(Command::Respond { ticket, response: Response::Done });
            }
            Event::Broadcast { ticket, author, .. } => {
                network.send(Command::Validate { ticket, verdict: Verdict::Accept });
                network.send(Command::Request { tag, to: author, request: receipt.clone() });
            }
            Event::Request { .. } => _ = tally.receipts.fetch_add(1, Relaxed),
            Event::Connected(_) => _ = tally.link_ends.fetch_add(1, Relaxed),
            Event::Disconnected(_) => {
                tally.link_ends.fetch_sub(1, Relaxed);
                tally.losses.fetch_add(1, Relaxed);
            }
            _ => {}
        }
    }
}

async fn reach(count: &AtomicUsize, wanted: usize, what: &str) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let count = count.load(Relaxed);
        if count >= wanted {
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "{count} of {wanted} {what} came; check `ulimit -Hn`");
        sleep(Duration::from_millis(5)).await;
    }
}
