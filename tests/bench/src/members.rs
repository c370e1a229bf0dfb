//! Sixteen members' processes, from a payer's call to the recipient's "accepted".

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arktower_api::operator::NewInstance;
use arktower_api::order::{Order, Pay};
use arktower_kit::{Layout, Net, Node, wait_for};
use bitcoin::Amount;

use crate::clock::{children_cpu, percentile};
use crate::operator::all_at_once;
use crate::report::{Report, ms};

const MEMBERS: usize = 16;
/// Members from this position on accept early.
const FIRST_EARLY: usize = MEMBERS / 2;
const DELTA_MS: u32 = 250;
const PATIENCE: Duration = Duration::from_secs(60);
/// Payments a second, and how many. Together they keep each payer's change from being swapped.
const LIGHT: (u32, usize) = (5, 64);
const FULL: (u32, usize) = (50, 208);

struct Market<'a> {
    net: &'a Net,
    addresses: Vec<String>,
    /// The amount of each accepted payment, and when the news came.
    accepted: Receiver<(Amount, Instant)>,
    /// Each amount is higher than the last: it names its payment, and no received coin can pay it.
    amount: Amount,
}

pub(crate) fn measure(report: &mut Report, program: &Path) -> Result<()> {
    let mut layout = Layout::new(program, MEMBERS);
    let early = (FIRST_EARLY..MEMBERS).map(|member| (member, "member.accept_early=true".into()));
    layout.settings = early.collect();
    let net = Net::start(&layout)?;
    trade(report, &net).with_context(|| net.logs())
}

fn trade(report: &mut Report, net: &Net) -> Result<()> {
    net.board(0..MEMBERS, Amount::from_sat(1_000_000))?;
    net.set_up_instance(&NewInstance {
        capacity_sat: Amount::from_sat(20_000_000),
        delta_ms: Some(DELTA_MS),
        quorum: None,
        release_height: None,
        members: None,
    })?;
    let mut market = Market::open(net)?;
    let window = Duration::from_millis(2 * u64::from(DELTA_MS));
    let ratio =
        |mut waits: Vec<_>, percent| percentile(&mut waits, percent).div_duration_f64(window);

    let (cpu, bytes) = (children_cpu()?, loopback_bytes()?);
    let waits = market.run(LIGHT, 0)?;
    let payments = waits.len() as f64;
    report.figure("payment_all_nodes_cpu_ms", ms(children_cpu()? - cpu) / payments);
    report.figure("payment_loopback_kb", (loopback_bytes()? - bytes) as f64 / 1e3 / payments);
    report.figure("accept_ratio@5_per_s", ratio(waits, 99));
    report.figure("early_accept_ratio@5_per_s", ratio(market.run(LIGHT, FIRST_EARLY)?, 50));
    report.target("accept_ratio", ratio(market.run(FULL, 0)?, 99), 1.1);
    report.target("early_accept_ratio", ratio(market.run(FULL, FIRST_EARLY)?, 50), 0.1);
    Ok(())
}

impl<'a> Market<'a> {
    fn open(net: &'a Net) -> Result<Self> {
        let (sender, accepted) = channel();
        for member in &net.members {
            let (events, sender) = (member.stream(None)?, sender.clone());
            // The stream ends with its member.
            std::thread::spawn(move || {
                let events = events.map_while(Result::ok);
                let accepted = events.filter(|event| event.kind == "payment.accepted");
                let mut payments = accepted.filter_map(|event| event.activity);
                payments.try_for_each(|payment| sender.send((payment.amount_sat, Instant::now())))
            });
        }
        let address = |member: &Node| member.status()?.address.context("a member has no address");
        let addresses = net.members.iter().map(address).collect::<Result<_>>()?;
        Ok(Self { net, addresses, accepted, amount: Amount::from_sat(1_000) })
    }

    /// Has the members pay in turn, to the half that begins at `first`. Each wait counts from when
    /// the call was due, so a payer that falls behind hides nothing.
    fn run(&mut self, (rate, count): (u32, usize), first: usize) -> Result<Vec<Duration>> {
        let start = Instant::now();
        let mut due = BTreeMap::new();
        let mut turns = vec![Vec::new(); MEMBERS];
        for number in 0..count {
            let at = start + Duration::from_secs(number as u64) / rate;
            let to = self.addresses[first + (number + 1) % FIRST_EARLY].clone();
            self.amount += Amount::ONE_SAT;
            due.insert(self.amount, at);
            let order = Order::Pay(Pay { to, amount_sat: Some(self.amount), label: None });
            turns[number % MEMBERS].push((at, order));
        }
        all_at_once(self.net.members.iter().zip(turns), |(payer, turns)| {
            let mut last = None;
            for (at, order) in turns {
                std::thread::sleep(at.saturating_duration_since(Instant::now()));
                // A payer has one coin of its own, which the last payment must have given back.
                last.map(|id| wait_for("a payment's change", || payer.ended(id))).transpose()?;
                last = Some(payer.order(&order)?.id);
            }
            Ok(())
        })?;
        let mut waits = Vec::new();
        while !due.is_empty() {
            let (amount, at) = (self.accepted.recv_timeout(PATIENCE))
                .with_context(|| format!("{} of {count} payments are not accepted", due.len()))?;
            waits.extend(due.remove(&amount).map(|called| at - called));
        }
        Ok(waits)
    }
}

/// All that the loopback interface has carried, for any process.
fn loopback_bytes() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/self/net/dev")?;
    let row = table.lines().find_map(|line| line.trim_start().strip_prefix("lo:"));
    Ok(row.and_then(|row| row.split_whitespace().next()).context("no loopback")?.parse()?)
}
