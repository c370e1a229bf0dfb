//! Attacks through what a member hears, and when.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_protocol::history::{History, Step};
use arktower_protocol::messages::member::Broadcast;

use super::{Drill, SLOW_DELTA_MS, Stage};
use crate::story::*;
use crate::{Net, Plot, wait_for};

pub(super) const DRILLS: &[Drill] = &[
    Drill {
        name: "paused-in-window",
        promises: "P3",
        attack: "sends the conflict while the recipient's process is frozen in its window",
        stage: Stage::SLOW,
        play: paused_in_window,
    },
    Drill {
        name: "late-joiner",
        promises: "P3",
        attack: "pays a member that was offline when the same VTXO was paid to another",
        stage: Stage { members: 5, ..Stage::PLOT },
        play: late_joiner,
    },
    Drill {
        name: "junk-and-replay",
        promises: "P3",
        attack: "sends junk under a real payment's txid, and then the payment five times",
        stage: Stage::PLOT,
        play: junk_and_replay,
    },
    Drill {
        name: "forged-root",
        promises: "P1",
        attack: "delivers a payment under a false batch first, so that the true one looks known",
        stage: Stage::PLOT,
        play: forged_root,
    },
];

fn paused_in_window(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let [to_bob, to_alice] = [plot.sign_to(plot.coin()?, BOB)?, plot.sign_to(plot.coin()?, ALICE)?];
    let voice = plot.puppet.connect(plot.net, &[&plot.net.members[ALICE]])?;
    voice.announce([&to_bob.history])?;
    wait_for("the payment", || plot.net.members[BOB].received(to_bob.vtxo.outpoint.txid))?;
    plot.net.members[BOB].pause(true)?;
    voice.announce([&to_alice.history])?;
    let verdict = plot.net.members[ALICE].verdict(to_alice.vtxo.outpoint.txid)?;
    expect(&verdict, ActivityStatus::Rejected, Some("conflict"))?;
    // His timer is overdue when he wakes.
    std::thread::sleep(2 * Duration::from_millis(SLOW_DELTA_MS.into()));
    plot.net.members[BOB].pause(false)?;
    let verdict = plot.net.members[BOB].verdict(to_bob.vtxo.outpoint.txid)?;
    expect(&verdict, ActivityStatus::Rejected, Some("conflict"))
}

fn late_joiner(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let [to_alice, to_bob] = [plot.sign_to(plot.coin()?, ALICE)?, plot.sign_to(plot.coin()?, BOB)?];
    plot.net.members[BOB].kill();
    let alice = &plot.net.members[ALICE];
    plot.puppet.deliver(plot.net, alice, &to_alice)?;
    expect(&alice.verdict(to_alice.vtxo.outpoint.txid)?, ActivityStatus::Accepted, None)?;

    plot.net.members[BOB].start()?;
    let bob = &plot.net.members[BOB];
    plot.puppet.deliver(plot.net, bob, &to_bob)?;
    expect(&bob.verdict(to_bob.vtxo.outpoint.txid)?, ActivityStatus::Rejected, Some("conflict"))?;
    plot.slashed().map(drop)
}

fn payment(history: History) -> Broadcast {
    Broadcast::Payment { history, wants_receipts: false }
}

fn junk_and_replay(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (bob, paid) = (&plot.net.members[BOB], plot.sign_to(plot.coin()?, BOB)?);
    let mut junk = paid.history.to_wire();
    let Some(Step::Transfer(transfer)) = junk.0.last_mut() else { bail!("it is no payment") };
    transfer.inputs.iter_mut().for_each(|input| input.ark.holder = input.reset.holder);
    let voice = plot.puppet.connect(plot.net, &[&plot.net.members[ALICE], bob])?;
    voice.publish([payment(junk)])?;
    voice.announce([&paid.history; 5])?;
    expect(&bob.verdict(paid.vtxo.outpoint.txid)?, ActivityStatus::Accepted, None)?;
    let credited = (bob.activities(ActivityKind::Receive)?.len(), bob.balance()?.instant_sat);
    ensure!(credited == (1, BOARDED), "Bob has credited {credited:?}");
    Ok(())
}

fn forged_root(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let batch = plot.puppet.private_batch(plot.net, BOARDED)?;
    let (bob, paid) = (&plot.net.members[BOB], plot.sign_to(&batch.coin, BOB)?);
    let root = plot.puppet.forge.path(&plot.puppet.key, batch.output.outpoint, batch.coin.vtxo)?;
    let forged =
        History(vec![root.history.tip().step().clone(), paid.history.tip().step().clone()]);
    let voice = plot.puppet.connect(plot.net, &[bob])?;
    voice.publish([payment(forged)])?;
    let txid = paid.vtxo.outpoint.txid;
    expect(&bob.verdict(txid)?, ActivityStatus::Rejected, Some("no_batch"))?;
    voice.announce([&paid.history])?;
    wait_for("the true payment", || {
        Ok(bob.received(txid)?.filter(|it| it.status == ActivityStatus::Accepted))
    })?;
    exit_all(bob)?;
    ends_with(plot.net, bob, 1_000_000)
}
