//! Attacks through what a member hears, and when.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_protocol::history::{History, Step};
use arktower_protocol::messages::member::Broadcast;
use arktower_protocol::vtxo::VtxoSpec;

use super::checks::*;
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
        name: "joins-after-conflict",
        promises: "P3 P4",
        attack: "pays a sound VTXO to a member that was offline when a conflict was published",
        stage: Stage::PLOT,
        play: joins_after_conflict,
    },
    Drill {
        name: "late-replay",
        promises: "P3",
        attack: "sends a payment again after its recipient has spent it and restarted",
        stage: Stage::PLOT,
        play: late_replay,
    },
    Drill {
        name: "junk-and-replay",
        promises: "P3",
        attack: "sends junk under a real payment's txid, before another sends the payment five times",
        stage: Stage { members: 4, ..Stage::PLOT },
        play: junk_and_replay,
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
    expect(&verdict, ActivityStatus::Rejected, Some("conflict"))?;
    holds(&plot.net.members[BOB], sat(0))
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

fn joins_after_conflict(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let [twice, sound] = plot.split()?;
    let pair = [plot.sign_to(&twice, ALICE)?, plot.sign_to(&twice, ALICE)?];
    let to_bob = plot.sign_to(&sound, BOB)?;
    plot.net.members[BOB].kill();
    let alice = &plot.net.members[ALICE];
    let voice = plot.puppet.connect(plot.net, &[alice])?;
    voice.announce(pair.iter().map(|coin| &coin.history))?;
    wait_for("the evidence", || Ok(alice.status()?.double_sign))?;

    // The puppet's receipt makes up Bob's quorum, and its log says nothing.
    plot.net.members[BOB].start()?;
    let bob = &plot.net.members[BOB];
    wait_for("Bob to catch up", || Ok(bob.peers()?.into_iter().find(|peer| peer.caught_up)))?;
    let voice = plot.puppet.connect_with(plot.net, &[bob], plot.puppet.abet())?;
    voice.announce([&to_bob.history])?;
    expect(&bob.verdict(id(&to_bob))?, ActivityStatus::Pending, Some("operator_cheated"))?;
    plot.burns_and_ends_with(bob, 500_000)
}

fn late_replay(net: &mut Net) -> Result<()> {
    let carol = crate::Customer::take_over(net, CAROL)?;
    let (halves, bob) = (carol.split(&carol.puppet.coins[0], 2)?, net.members[BOB].status()?.key);
    let pay =
        |coin| anyhow::Ok(carol.pay(&[coin], &[VtxoSpec::fresh(bob, BOARDED / 2)])?.remove(0));
    let first = pay(&halves[0])?;
    carol.puppet.deliver(net, &net.members[BOB], &first)?;
    accepts(&net.members[BOB], &first)?;
    offboard_all(net, &net.members[BOB])?;
    net.members[BOB].start()?;

    // The second payment shows that the replays before it have been read.
    let (bob, second) = (&net.members[BOB], pay(&halves[1])?);
    let voice = carol.puppet.connect(net, &[&net.members[ALICE], bob])?;
    voice.announce([&first.history, &first.history, &second.history])?;
    accepts(bob, &second)?;
    ensure!(bob.activities(ActivityKind::Receive)?.len() == 2, "Bob has credited a replay");
    leaves_with(net, BOB, BOARDED)
}

pub(super) fn payment(history: History) -> Broadcast {
    Broadcast::Payment { history, wants_receipts: false }
}

fn junk_and_replay(net: &mut Net) -> Result<()> {
    let dave = crate::Puppet::take_over(net, DAVE)?;
    let plot = Plot::new(net)?;
    let (bob, paid) = (&plot.net.members[BOB], plot.sign_to(plot.coin()?, BOB)?);
    let mut junk = paid.history.to_wire();
    let Some(Step::Transfer(transfer)) = junk.0.last_mut() else { bail!("it is no payment") };
    transfer.inputs.iter_mut().for_each(|input| input.ark.holder = input.reset.holder);
    let listeners = [&plot.net.members[ALICE], bob];
    let spoiler = dave.connect(plot.net, &listeners)?;
    spoiler.publish([payment(junk)])?;
    bob.logs("signature is invalid")?;
    let voice = plot.puppet.connect_with(plot.net, &listeners, plot.puppet.abet())?;
    voice.announce([&paid.history; 5])?;
    expect(&bob.verdict(paid.vtxo.outpoint.txid)?, ActivityStatus::Accepted, None)?;
    let credited = (bob.activities(ActivityKind::Receive)?.len(), bob.balance()?.instant_sat);
    ensure!(credited == (1, BOARDED), "Bob has credited {credited:?}");
    Ok(())
}
