//! Sixteen members' processes, from a payer's call to the recipient's "accepted".

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arktower_api::member::ActivityKind;
use arktower_api::operator::NewInstance;
use arktower_api::order::{Order, Pay};
use arktower_kit::{Layout, Net, Node};
use bitcoin::Amount;

use crate::clock::{children_cpu, percentile};
use crate::operator::all_at_once;
use crate::report::{Report, ms};

const MEMBERS: usize = 16;
/// Members from this position on accept early.
const FIRST_EARLY: usize = MEMBERS / 2;
const DELTA_MS: u32 = 250;
const PATIENCE: Duration = Duration::from_secs(60);
/// Payments a second. The first is the target's; each of the others is tried if the last has missed.
const RATES: [u32; 5] = [50, 40, 30, 20, 10];
/// Each member pays from its change so many times, which is just short of a swap.
const TURNS: usize = 38;
const MAX_RATIO: f64 = 1.1;
const MAX_EARLY_RATIO: f64 = 0.1;

/// The waits of one run, and what each payment cost all nodes.
struct Trade {
    full: Vec<Duration>,
    early: Vec<Duration>,
    cpu: Duration,
    bytes: u64,
}

pub(crate) fn measure(report: &mut Report, program: &Path, only: Option<u32>) -> Result<()> {
    let window = Duration::from_millis(2 * u64::from(DELTA_MS));
    let ratio = |waits: &mut [_], percent| percentile(waits, percent).div_duration_f64(window);
    for rate in only.as_ref().map_or(&RATES[..], std::slice::from_ref) {
        let mut layout = Layout::new(program, MEMBERS);
        let early = (FIRST_EARLY..MEMBERS).map(|at| (at, "member.accept_early=true".into()));
        layout.settings = early.collect();
        let net = Net::start(&layout)?;
        let mut trade = trade(&net, *rate).with_context(|| net.logs())?;
        let (full, early) = (ratio(&mut trade.full, 99), ratio(&mut trade.early, 50));
        if *rate == RATES[0] {
            report.target("accept_ratio", full, MAX_RATIO);
            report.target("early_accept_ratio", early, MAX_EARLY_RATIO);
        }
        for (figure, value) in [
            ("accept_median_ms", ms(percentile(&mut trade.full, 50))),
            ("accept_p99_ms", ms(percentile(&mut trade.full, 99))),
            ("early_accept_median_ms", ms(percentile(&mut trade.early, 50))),
            ("early_accept_p99_ms", ms(percentile(&mut trade.early, 99))),
            ("payment_all_nodes_cpu_ms", ms(trade.cpu)),
            ("payment_loopback_kb", trade.bytes as f64 / 1e3),
        ] {
            report.figure(&format!("{figure}@{rate}_per_s"), value);
        }
        if full <= MAX_RATIO && early <= MAX_EARLY_RATIO {
            break;
        }
    }
    Ok(())
}

/// Has the members pay each other in turn. Each wait counts from when the call was due, so a payer
/// that falls behind hides nothing.
fn trade(net: &Net, rate: u32) -> Result<Trade> {
    net.board(0..MEMBERS, Amount::from_sat(1_000_000))?;
    net.set_up_instance(&NewInstance {
        capacity_sat: Amount::from_sat(20_000_000),
        delta_ms: Some(DELTA_MS),
        quorum: None,
        release_height: None,
        members: None,
    })?;
    // Until they are buried, each node keeps asking Core about its boarding and its bond.
    net.mine(net.terms.timing.margin * 2)?;
    let (accepted, paid) = listen(net)?;
    let address = |member: &Node| member.status()?.address.context("a member has no address");
    let addresses = net.members.iter().map(address).collect::<Result<Vec<_>>>()?;

    // The members have just met, and catch up with each other first.
    std::thread::sleep(Duration::from_secs(2));
    let (start, cpu, bytes) = (Instant::now(), children_cpu()?, loopback_bytes()?);
    let (mut due, mut turns) = (BTreeMap::new(), vec![Vec::new(); MEMBERS]);
    let count = MEMBERS * TURNS;
    for number in 0..count {
        let at = start + Duration::from_secs(number as u64) / rate;
        let (payer, turn) = (number % MEMBERS, number / MEMBERS);
        let payee = (payer + 1 + turn % (MEMBERS - 1)) % MEMBERS;
        // Each amount is higher than the last: it names its payment, and no received coin can pay it.
        let amount = Amount::from_sat(1_000 + number as u64);
        due.insert(amount, (at, payee));
        let pay = Pay { to: addresses[payee].clone(), amount_sat: Some(amount), label: None };
        turns[payer].push((at, Order::Pay(pay)));
    }
    all_at_once(net.members.iter().zip(turns).zip(paid), |((payer, turns), paid)| {
        for (at, order) in turns {
            std::thread::sleep(at.saturating_duration_since(Instant::now()));
            payer.order(&order)?;
            // A payer has one coin of its own, which this payment must give back.
            paid.recv_timeout(PATIENCE).context("a payment does not end")?;
        }
        Ok(())
    })?;
    let (mut full, mut early) = (Vec::new(), Vec::new());
    while !due.is_empty() {
        let (amount, at) = (accepted.recv_timeout(PATIENCE))
            .with_context(|| format!("{} of {count} payments are not accepted", due.len()))?;
        let (called, payee) = due.remove(&amount).context("an unknown payment was accepted")?;
        if payee < FIRST_EARLY { &mut full } else { &mut early }.push(at - called);
    }
    let cpu = children_cpu()?.saturating_sub(cpu) / count as u32;
    Ok(Trade { full, early, cpu, bytes: (loopback_bytes()? - bytes) / count as u64 })
}

/// The amount of each accepted payment, and when the news came.
type Accepted = Receiver<(Amount, Instant)>;

/// Follows every member's events. Each member has a channel for the ends of its own payments.
fn listen(net: &Net) -> Result<(Accepted, Vec<Receiver<()>>)> {
    let ((accept, accepted), mut paid) = (channel(), Vec::new());
    for member in &net.members {
        let (events, accept, (end, ended)) = (member.stream(None)?, accept.clone(), channel());
        paid.push(ended);
        // The stream ends with its member.
        std::thread::spawn(move || {
            for event in events.map_while(Result::ok) {
                let Some(activity) = event.activity else { continue };
                match (event.kind.as_str(), activity.kind) {
                    ("payment.accepted", _) => {
                        _ = accept.send((activity.amount_sat, Instant::now()))
                    }
                    ("activity.done", ActivityKind::Send) => _ = end.send(()),
                    _ => {}
                }
            }
        });
    }
    Ok((accepted, paid))
}

/// All that the loopback interface has carried, for any process.
pub(crate) fn loopback_bytes() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/self/net/dev")?;
    let row = table.lines().find_map(|line| line.trim_start().strip_prefix("lo:"));
    Ok(row.and_then(|row| row.split_whitespace().next()).context("no loopback")?.parse()?)
}
