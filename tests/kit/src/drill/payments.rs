//! The operator and an accomplice try to have a bad payment accepted.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use arktower_api::member::ActivityStatus;
use arktower_protocol::virtual_tx::TxKind;

use super::checks::*;
use super::{Drill, SLOW_DELTA_MS, Stage};
use crate::story::*;
use crate::{Disguise, Net, Plot, Puppet, wait_for};

const fn twice(
    name: &'static str,
    attack: &'static str,
    play: fn(&mut Net) -> Result<()>,
) -> Drill {
    Drill { name, promises: "P3 P4", attack, stage: Stage::SLOW, play }
}

pub(super) const DRILLS: &[Drill] = &[
    twice("two-recipients", "signs one VTXO over to two members at once", at_once),
    twice("two-recipients-before-delta", "does so 0.9Δ apart", |net| apart(net, 9)),
    twice("two-recipients-at-delta", "does so Δ apart", |net| apart(net, 10)),
    twice("two-recipients-after-delta", "does so 1.1Δ apart", |net| apart(net, 11)),
    twice("two-recipients-before-two-delta", "does so 1.9Δ apart", |net| apart(net, 19)),
    twice("two-recipients-at-two-delta", "does so 2Δ apart", |net| apart(net, 20)),
    twice("two-recipients-after-two-delta", "does so 2.1Δ apart", |net| apart(net, 21)),
    Drill {
        name: "over-capacity",
        promises: "P3",
        attack: "pays two members at once, together more than the capacity",
        stage: Stage::SLOW,
        play: over_capacity,
    },
    Drill {
        name: "matured-vtxo",
        promises: "P4",
        attack: "pays with a VTXO whose exit delay has run out on chain",
        stage: Stage::PLOT,
        play: matured_vtxo,
    },
    Drill {
        name: "one-reset-of-two",
        promises: "P1",
        attack: "publishes one reset of a payment with two inputs, to sweep it at expiry",
        stage: Stage::PLOT,
        play: one_reset_of_two,
    },
    Drill {
        name: "poisoned-input",
        promises: "P1 P4",
        attack: "gives a member a small VTXO, and steals it once it is paid on with a large one",
        stage: Stage { boarders: &[BOB, CAROL], ..Stage::PLOT },
        play: poisoned_input,
    },
];

/// Both victims accuse, and the slower takes its stake back.
fn at_once(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let victims = [&plot.net.members[ALICE], &plot.net.members[BOB]];
    let paid = [plot.sign_to(plot.coin()?, ALICE)?, plot.sign_to(plot.coin()?, BOB)?];
    let voice = plot.puppet.connect(plot.net, &victims)?;
    voice.announce(paid.iter().map(|coin| &coin.history))?;
    for (victim, coin) in victims.iter().zip(&paid) {
        expect(
            &victim.verdict(coin.vtxo.outpoint.txid)?,
            ActivityStatus::Rejected,
            Some("conflict"),
        )?;
    }
    let winner = plot.slashed()?.name();
    for victim in victims {
        ends_with(plot.net, victim, if victim.name() == winner { plot.allowance()? } else { 0 })?;
        ensure!(victim.confirmed("assert")?.len() == 1, "{} did not accuse", victim.name());
    }
    Ok(())
}

/// The second is never accepted. Nor is the first, if its recipient knew of both within 2Δ.
fn apart(net: &mut Net, tenths: u32) -> Result<()> {
    let plot = Plot::new(net)?;
    let (alice, bob) = (&plot.net.members[ALICE], &plot.net.members[BOB]);
    let [first, second] = [plot.sign_to(plot.coin()?, ALICE)?, plot.sign_to(plot.coin()?, BOB)?];
    let voice = plot.puppet.connect(plot.net, &[alice, bob])?;
    let (delta, start) = (Duration::from_millis(SLOW_DELTA_MS.into()), Instant::now());
    voice.announce([&first.history])?;
    std::thread::sleep(delta * tenths / 10);
    voice.announce([&second.history])?;
    wait_for("Alice to see both", || Ok(alice.status()?.double_sign))?;
    let knew_in_time = start.elapsed() < 2 * delta;
    expect(&bob.verdict(second.vtxo.outpoint.txid)?, ActivityStatus::Rejected, Some("conflict"))?;
    let accepted = alice.verdict(first.vtxo.outpoint.txid)?.status == ActivityStatus::Accepted;
    ensure!(!(accepted && knew_in_time), "Alice has not waited 2Δ");
    plot.burns_and_ends_with(alice, if accepted { 1_000_000 } else { 0 })
}

fn over_capacity(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let victims = [&plot.net.members[ALICE], &plot.net.members[BOB]];
    let half = || Ok::<_, anyhow::Error>(plot.puppet.private_batch(plot.net, CAPACITY / 2)?.coin);
    let paid = [plot.sign_to(&half()?, ALICE)?, plot.sign_to(&half()?, BOB)?];
    let voice = plot.puppet.connect(plot.net, &victims)?;
    voice.announce(paid.iter().map(|coin| &coin.history))?;
    for (victim, coin) in victims.iter().zip(&paid) {
        expect(
            &victim.verdict(coin.vtxo.outpoint.txid)?,
            ActivityStatus::Pending,
            Some("over_capacity"),
        )?;
    }
    holds(victims[0], BOARDED)?;
    holds(victims[1], sat(0))
}

fn matured_vtxo(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (bob, paid) = (&plot.net.members[BOB], plot.sign_to(plot.coin()?, BOB)?);
    plot.net.unroll(plot.coin()?.history.transactions())?;
    plot.net.mine(plot.net.terms.timing.exit_delay)?;
    plot.puppet.deliver(plot.net, bob, &paid)?;
    expect(&bob.verdict(paid.vtxo.outpoint.txid)?, ActivityStatus::Pending, Some("unrolled"))?;
    // Carol could leave at any moment. As she does not, Bob gets there first.
    ends_with(plot.net, bob, 1_000_000)
}

fn one_reset_of_two(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (bob, other) = (&plot.net.members[BOB], plot.puppet.private_batch(plot.net, BOARDED)?.coin);
    let to_bob = [(bob.status()?.key, 2 * BOARDED.to_sat())];
    let paid = plot.puppet.forge.pay(&plot.puppet.key, &[&other, plot.coin()?], &to_bob)?.remove(0);
    plot.puppet.deliver(plot.net, bob, &paid)?;
    expect(&bob.verdict(paid.vtxo.outpoint.txid)?, ActivityStatus::Accepted, None)?;
    let reset = paid.history.tip().transactions().iter().find(|tx| tx.kind == TxKind::Reset);
    plot.net.unroll(other.history.transactions().into_iter().chain(reset))?;
    ends_with(plot.net, bob, 2_000_000)
}

fn poisoned_input(net: &mut Net) -> Result<()> {
    let spent = Puppet::take_over(net, CAROL)?.coins.remove(0);
    net.members[CAROL].start()?;
    net.wait_until_accepting(&net.members[CAROL])?;
    expect(&pay(net, CAROL, BOB, sat(20_000))?, ActivityStatus::Accepted, None)?;
    let parts = net.members[BOB].pay(&net.members[ALICE], BOARDED + sat(20_000))?;
    ensure!(parts.len() == 2, "Bob has merged the poisoned VTXO with his own");
    for txid in parts {
        expect(&net.members[ALICE].verdict(txid)?, ActivityStatus::Accepted, None)?;
    }
    let plot = Plot::new(net)?;
    plot.mine_theft(&plot.sign_to(&spent, BOB)?, Disguise::Plain)?;
    let alice = &plot.net.members[ALICE];
    plot.burns_and_ends_with(alice, 1_000_000)
}
