//! The operator's process, under rounds and payments that come over sockets.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use arktower_daemon::Endpoint;
use arktower_forge::key;
use arktower_kit::{Layout, Net};
use arktower_protocol::boarding::Boarding;
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::round::{Participant, RoundRequest};
use arktower_protocol::vtxo::Vtxo;
use bitcoin::{Amount, OutPoint, TxOut};

use crate::clock::children_cpu;
use crate::report::{Report, ms};
use crate::user::User;

const BOARDED: Amount = Amount::from_sat(200_000);
/// More than any round asks by default.
const FEE: Amount = Amount::from_sat(2_000);
/// Each phase ends when the last user has the operator's next step.
const PHASES: [&str; 4] = ["propose", "nonces", "sign", "commit"];
const PAYERS: usize = 200;
const PAYMENTS_EACH: usize = 5;

pub(crate) fn measure(report: &mut Report, program: &Path) -> Result<()> {
    for size in [2, 20, PAYERS] {
        let mut layout = Layout::new(program, 0);
        // The round starts with its last request, and no sooner.
        let settings = [("round_size", size), ("round_interval_ms", 60_000)];
        layout.operator = settings.map(|(name, value)| format!("operator.{name}={value}")).into();
        let net = Net::start(&layout)?;
        serve(report, &net, size).with_context(|| net.logs())?;
    }
    Ok(())
}

fn serve(report: &mut Report, net: &Net, size: usize) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let operator = Endpoint::read(net.operator.folder())?.peer.parse()?;
    let connect =
        |user| User::connect(&runtime, key(&format!("user {user}")), net.terms, &operator);
    let users = (0..size).map(connect).collect::<Result<Vec<_>>>()?;
    let (users, boarded) = round(net, boarders(net, users)?, |_, _| ())?;

    let swap = |(user, old): (User, Vtxo)| {
        let request = RoundRequest { forfeits: vec![old.outpoint], ..request(old.spec.amount) };
        Ok((user, Participant::new(old.spec.owner, request, vec![old])?))
    };
    let swaps = users.into_iter().zip(boarded).map(swap).collect::<Result<_>>()?;
    let (users, coins) = round(net, swaps, |start, ends| {
        report.point("round_wall_ms", (size, "users"), ms(ends[3] - start));
        for (phase, (from, to)) in PHASES.iter().zip([start].iter().chain(&ends).zip(ends)) {
            report.figure(&format!("round_{phase}_ms@{size}_users"), ms(to - *from));
        }
    })?;

    if size == PAYERS {
        let (payee, payments) = (public(&key("payee")), (PAYERS * PAYMENTS_EACH) as f64);
        let (start, cpu) = (Instant::now(), children_cpu()?);
        all_at_once(users.into_iter().zip(coins), |(user, coin)| {
            (0..PAYMENTS_EACH).try_fold(coin, |coin, _| user.pay(coin, payee))
        })?;
        report.figure("operator_payments_per_s", payments / start.elapsed().as_secs_f64());
        report.figure("operator_payment_cpu_ms", ms(children_cpu()? - cpu) / payments);
    }
    Ok(())
}

/// A request, still without inputs, for one VTXO out of `inputs`.
fn request(inputs: Amount) -> RoundRequest {
    let (salt, vtxos) = (Salt::random(), vec![inputs - FEE]);
    RoundRequest { vtxos, ..RoundRequest::empty(salt) }
}

fn boarders(net: &Net, users: Vec<User>) -> Result<Vec<(User, Participant)>> {
    let salt = Salt::random();
    let output = |user: &User| {
        let lock = Boarding::lock(&net.terms, public(&user.key), &salt)?;
        Ok(TxOut { value: BOARDED, script_pubkey: lock.script_pubkey() })
    };
    let outputs = users.iter().map(output).collect::<Result<Vec<_>>>()?;
    let txid = net.chain.fund_many(&outputs)?.compute_txid();
    net.mine(net.terms.timing.confirmations)?;
    let board = |(vout, user): (u32, User)| {
        let boarding = Boarding { outpoint: OutPoint::new(txid, vout), salt, amount: BOARDED };
        let request = RoundRequest { boardings: vec![boarding], ..request(BOARDED) };
        let seat = Participant::new(public(&user.key), request, vec![])?;
        Ok((user, seat))
    };
    (0..).zip(users).map(board).collect()
}

/// Runs a round, tells `timed` its start and the end of each phase, and buries its commitment.
fn round(
    net: &Net,
    seats: Vec<(User, Participant)>,
    timed: impl FnOnce(Instant, [Instant; 4]),
) -> Result<(Vec<User>, Vec<Vtxo>)> {
    let (tip, start) = (net.chain.height()?, Instant::now());
    let done = all_at_once(seats, |(user, seat)| Ok((user.round(&seat, tip)?, user)))?;
    let end = |phase: usize| done.iter().map(|((_, at), _)| at[phase]).max().unwrap_or(start);
    timed(start, std::array::from_fn(end));
    arktower_kit::wait_for("the commitment", || Ok(net.chain.mempool()?.first().copied()))?;
    net.mine(net.terms.timing.confirmations)?;
    // The operator settles its round on the turn after it has read the block.
    net.mine(net.terms.timing.confirmations)?;
    Ok(done.into_iter().map(|((vtxo, _), user)| (user, vtxo)).unzip())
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
