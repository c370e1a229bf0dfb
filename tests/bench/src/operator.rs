//! The operator's process, under rounds and payments that come over sockets.

use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use arktower_daemon::Endpoint;
use arktower_forge::key;
use arktower_kit::{Layout, Net};
use arktower_protocol::boarding::Boarding;
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::limits::MAX_OUTPUTS;
use arktower_protocol::round::{Participant, RoundRequest};
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::{Amount, OutPoint, TxOut};

use crate::clock::{children_cpu, cpu};
use crate::report::{Report, ms};
use crate::user::{Link, Seated, User};

const SHARE: Amount = Amount::from_sat(30_000);
/// More than any round asks of a user by default.
const FEE: Amount = Amount::from_sat(2_000);
/// Each phase ends when the last user has done its part.
const PHASES: [&str; 5] = ["register", "nonces", "sign", "authorise", "commit"];
/// Users who work at once. With a thread each they would starve the operator of its core.
const WORKERS: usize = 8;
/// The most connections, and the users who pay at once.
const PAYERS: usize = 200;
const PAYMENTS_EACH: usize = 10;

pub(crate) fn measure(report: &mut Report, program: &Path, large: bool) -> Result<()> {
    for size in [2, 20, PAYERS].into_iter().chain(large.then_some(2_000)) {
        let mut layout = Layout::new(program, 0);
        layout.operator = settings(1);
        let mut net = Net::start(&layout)?;
        serve(report, &mut net, size).with_context(|| net.logs())?;
    }
    Ok(())
}

/// A round starts with its last request, and no sooner, and waits for users who share two cores.
fn settings(size: usize) -> Vec<String> {
    [("round_size", size), ("round_interval_ms", 600_000), ("round_timeout_ms", 1_800_000)]
        .map(|(name, value)| format!("operator.{name}={value}"))
        .into()
}

fn serve(report: &mut Report, net: &mut Net, size: usize) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let connect =
        |net: &Net| Link::connect(&runtime, &Endpoint::read(net.operator.folder())?.peer.parse()?);
    let terms = net.terms;
    let funder = User { key: key("funder"), terms, link: connect(net)? };
    let keys: Vec<_> = (0..size).map(|user| key(&format!("user {user}"))).collect();
    let owed: Vec<_> = keys.iter().map(|key| VtxoSpec::fresh(public(key), SHARE)).collect();
    let coins = share(&funder, board(net, &funder, SHARE * size as u64)?, &owed)?;
    drop(funder);
    settings(size).iter().for_each(|setting| net.operator.set(setting));
    net.operator.start()?;
    net.sync()?;

    let links = (0..size.min(PAYERS)).map(|_| connect(net)).collect::<Result<Vec<_>>>()?;
    let users = keys.into_iter().zip(links.iter().cycle().cloned());
    let users: Vec<_> = users.map(|(key, link)| User { key, terms, link }).collect();
    let swap = |old: Vtxo| {
        let request = RoundRequest { forfeits: vec![old.outpoint], ..request(SHARE - FEE) };
        Ok(Participant::new(old.spec.owner, request, vec![old])?)
    };
    let seats = coins.into_iter().map(swap).collect::<Result<Vec<_>>>()?;
    let before = children_cpu()?;
    let ((coins, phases), others) = cpu(|| round(net, users.iter().zip(seats).collect()))?;
    let at = (size, "users");
    report.point("round_wall_ms", at, ms(phases.iter().sum()));
    for (phase, time) in PHASES.iter().zip(phases) {
        report.figure(&format!("round_{phase}_ms@{size}_users"), ms(time));
    }
    report.point("round_operator_cpu_ms", at, ms(children_cpu()?.saturating_sub(before)));
    report.figure(&format!("round_each_user_cpu_ms@{size}_users"), ms(others) / size as f64);
    if size == PAYERS {
        bury(net)?;
        pay(report, users.iter().zip(coins))?;
    }
    Ok(())
}

fn pay<'a>(report: &mut Report, payers: impl Iterator<Item = (&'a User, Vtxo)>) -> Result<()> {
    let (payee, paid) = (public(&key("payee")), Amount::from_sat(1_000));
    let (start, before, payments) = (Instant::now(), children_cpu()?, PAYERS * PAYMENTS_EACH);
    all_at_once(payers, |(user, coin)| {
        (0..PAYMENTS_EACH).try_fold(coin, |coin, _| {
            let change = VtxoSpec::fresh(coin.spec.owner, coin.spec.amount - paid);
            let made = user.pay(coin, vec![VtxoSpec::fresh(payee, paid), change])?;
            made.last().copied().context("the payment has no change")
        })
    })?;
    report.figure("operator_payments_per_s", payments as f64 / start.elapsed().as_secs_f64());
    let used = children_cpu()?.saturating_sub(before);
    report.figure("operator_payment_cpu_ms", ms(used) / payments as f64);
    Ok(())
}

/// A request, still without inputs, for one VTXO.
fn request(amount: Amount) -> RoundRequest {
    RoundRequest { vtxos: vec![amount], ..RoundRequest::empty(Salt::random()) }
}

fn board(net: &Net, user: &User, wanted: Amount) -> Result<Vtxo> {
    let (owner, salt, amount) = (public(&user.key), Salt::random(), wanted + FEE + wanted / 100);
    let script_pubkey = Boarding::lock(&net.terms, owner, &salt)?.script_pubkey();
    let txid = net.chain.fund_many(&[TxOut { value: amount, script_pubkey }])?.compute_txid();
    net.mine(net.terms.timing.confirmations)?;
    let boardings = vec![Boarding { outpoint: OutPoint::new(txid, 0), salt, amount }];
    let seat = Participant::new(owner, RoundRequest { boardings, ..request(wanted) }, vec![])?;
    let coin = round(net, vec![(user, seat)])?.0.pop().context("the round made no VTXO")?;
    bury(net)?;
    Ok(coin)
}

/// Pays out `coin` through a tree of payments, which costs far less than a round of boarders.
fn share(funder: &User, coin: Vtxo, owed: &[VtxoSpec]) -> Result<Vec<Vtxo>> {
    if owed.len() <= MAX_OUTPUTS {
        return funder.pay(coin, owed.to_vec());
    }
    let groups = owed.chunks(owed.len().div_ceil(MAX_OUTPUTS));
    let part = |group: &[_]| VtxoSpec::fresh(coin.spec.owner, SHARE * group.len() as u64);
    let parts = funder.pay(coin, groups.clone().map(part).collect())?;
    let shared = parts.into_iter().zip(groups).map(|(part, group)| share(funder, part, group));
    Ok(shared.collect::<Result<Vec<_>>>()?.concat())
}

/// The new VTXOs, and the time of each of the [`PHASES`].
fn round(net: &Net, seats: Vec<(&User, Participant)>) -> Result<(Vec<Vtxo>, [Duration; 5])> {
    let tip = net.chain.height()?;
    let (seated, register) = in_turns(seats, |(user, seat)| user.register(seat))?;
    let (joined, nonces) = in_turns(seated, |seated| seated.join(tip))?;
    let (signed, sign) = in_turns(joined, Seated::sign)?;
    let (secured, authorise) = in_turns(signed, Seated::authorise)?;
    let (coins, commit) = in_turns(secured, Seated::finish)?;
    Ok((coins, [register, nonces, sign, authorise, commit]))
}

fn bury(net: &Net) -> Result<()> {
    arktower_kit::wait_for("the commitment", || Ok(net.chain.mempool()?.first().copied()))?;
    net.mine(net.terms.timing.confirmations)?;
    // The operator settles its round on the turn after it has read the block.
    net.mine(net.terms.timing.confirmations)
}

/// Shares the items among the workers. Returns the results in order, and the time that it took.
fn in_turns<T: Send, R: Send>(
    items: Vec<T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<(Vec<R>, Duration)> {
    let (start, items) = (Instant::now(), Mutex::new(items.into_iter().enumerate()));
    let done = all_at_once(0..WORKERS, |_| {
        let next = std::iter::from_fn(|| items.lock().ok()?.next());
        next.map(|(place, item)| Ok((place, work(item)?))).collect::<Result<Vec<_>>>()
    })?;
    let mut done: Vec<_> = done.into_iter().flatten().collect();
    done.sort_by_key(|(place, _)| *place);
    Ok((done.into_iter().map(|(_, result)| result).collect(), start.elapsed()))
}

/// Gives each item a thread.
pub(crate) fn all_at_once<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|t| t.join().map_err(|_| anyhow!("a thread panicked"))?).collect()
    })
}
