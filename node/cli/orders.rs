//! Verbs that spend: quote, ask, order, and show progress.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use arktower_api::ErrorKind;
use arktower_api::member::{Activity, ActivityStatus};
use arktower_api::order::{Board, Handover, Join, Leave, Order, Pay, Payout, Quote, Selection};
use arktower_daemon::{Client, ClientError};

use crate::Context;
use crate::args::{self, How};
use crate::failure::{Code, Failure, Result};
use crate::member::{POLL, outcome};
use crate::output::{describe, plain, sat, word};

const STARTING: Duration = Duration::from_secs(5);
/// How long `send` waits for an operator that does not answer, unless told to wait.
const PAYMENT_PATIENCE: Duration = Duration::from_secs(30);

impl args::Payout {
    pub(crate) fn split(self) -> (Payout, How) {
        (Payout { address: self.address, amount_sat: self.amount }, self.how)
    }
}

fn translate(verb: args::Order) -> (Order, How, String) {
    let select = |vtxos: Vec<_>| Selection { vtxos: (!vtxos.is_empty()).then_some(vtxos) };
    let pay = |args: args::Payout, order: fn(Payout) -> Order, from: &str| {
        let (payout, how) = args.split();
        let title = format!("Pay {} from {from}.", plain(payout.address.trim()));
        (order(payout), how, title)
    };
    match verb {
        args::Order::Board { amount, how } => {
            (Order::Board(Board { amount_sat: amount }), how, "Move coins into the Ark.".into())
        }
        args::Order::Send { to, amount, label, how } => {
            let title = format!("Pay {}.", plain(to.trim()));
            (Order::Pay(Pay { to, amount_sat: amount, label }), how, title)
        }
        args::Order::Refresh(args::Vtxos { vtxos, how }) => {
            (Order::Refresh(select(vtxos)), how, "Swap VTXOs for a fresh one.".into())
        }
        args::Order::Exit(args::Vtxos { vtxos, how }) => {
            (Order::Exit(select(vtxos)), how, "Take VTXOs on chain. This cannot be undone.".into())
        }
        args::Order::Handover { to, vtxos: args::Vtxos { vtxos, how } } => {
            let title = format!("Move VTXOs to {}.", plain(to.trim()));
            (Order::Handover(Handover { to, vtxos: select(vtxos).vtxos }), how, title)
        }
        args::Order::Offboard(args) => pay(args, Order::Offboard, "the Ark"),
        args::Order::Withdraw(args) => pay(args, Order::Withdraw, "the on-chain wallet"),
        args::Order::Leave(how) => {
            (Order::Leave(Leave {}), how, "Join no further instance.".into())
        }
        args::Order::Join { max_bond, how } => {
            (Order::Join(Join { max_bond_sat: max_bond }), how, "Post a bond and join.".into())
        }
    }
}

/// A node that has just started needs a moment to read the chain and hear the operator's fees.
fn quote(client: &Client, order: &Order) -> std::result::Result<Quote, ClientError> {
    let start = Instant::now();
    loop {
        match client.quote(order) {
            Err(ClientError::Api(error))
                if error.kind == ErrorKind::Unavailable && start.elapsed() < STARTING =>
            {
                std::thread::sleep(POLL)
            }
            answer => return answer,
        }
    }
}

pub(crate) fn give(context: &Context, verb: args::Order) -> Result<()> {
    let (order, how, title) = translate(verb);
    place(context, &order, &how, &title)
}

pub(crate) fn place(context: &Context, order: &Order, how: &How, title: &str) -> Result<()> {
    let client = context.client()?;
    match quote(&client, order) {
        Ok(quote) if how.estimate => return context.output.show(&quote, || describe(&quote)),
        Ok(quote) => context.confirm(&format!("{title}\n{}", describe(&quote)))?,
        // The first order with this key may have spent what a quote would need.
        Err(_) if how.key.is_some() && !how.estimate => context.confirm(title)?,
        Err(error) => return Err(error.into()),
    }
    let mut activity = client.execute(order, how.key.as_deref())?;
    let is_payment = matches!(order, Order::Pay(_) | Order::Htlc(_) | Order::Contract(_));
    let waits = how.wait || (!how.no_wait && (is_payment || std::io::stderr().is_terminal()));
    if waits {
        let patience = (is_payment && !how.wait).then_some(PAYMENT_PATIENCE);
        activity = follow(&client, activity, patience)?;
    }
    context.output.show(&activity, || {
        let (id, kind, amount) = (activity.id, word(activity.kind), sat(activity.amount_sat));
        let goes_on = activity.status == ActivityStatus::InProgress;
        let hint = if goes_on { " The node carries on; see `arktower history`." } else { "" };
        format!("Activity {id}, {kind} of {amount}: {}.{hint}", outcome(&activity))
    })?;
    match activity.status {
        ActivityStatus::Done => Ok(()),
        ActivityStatus::InProgress if !waits => Ok(()),
        ActivityStatus::InProgress => {
            eprintln!("The operator has not answered. Do not pay again: the node keeps trying.");
            Err(Failure::silent(Code::Unavailable))
        }
        _ => Err(Failure::NO),
    }
}

/// Waits for the activity's end, with a line for each block or change.
fn follow(client: &Client, mut activity: Activity, patience: Option<Duration>) -> Result<Activity> {
    let (start, mut shown) = (Instant::now(), String::new());
    while activity.status == ActivityStatus::InProgress
        && patience.is_none_or(|patience| start.elapsed() < patience)
    {
        if start.elapsed() > Duration::from_secs(1) {
            let chain = client.status()?.chain;
            let sight = chain.blind.or(chain.height.map(|height| format!("height {height}")));
            let line = format!("{}, {}", plain(&sight.unwrap_or_default()), outcome(&activity));
            if shown.is_empty() {
                eprintln!("Waiting. Ctrl-C stops the waiting, not the work.");
            }
            if line != shown {
                eprintln!("  {line}");
                shown = line;
            }
        }
        std::thread::sleep(POLL);
        activity = client.activity(activity.id)?;
    }
    Ok(activity)
}
