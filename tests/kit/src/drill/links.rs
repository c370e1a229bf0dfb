//! Attacks on the links among members, with a puppet that signs every receipt and hides its log.

use std::time::Duration;

use anyhow::{Result, ensure};
use arktower_api::member::ActivityStatus;
use bitcoin::Amount;

use super::checks::*;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Net, Plot, Voice};

const ERIN: usize = 4;
/// Any two quorums of three share an honest member.
const STAGE: Stage = Stage { members: 4, has_wires: true, ..Stage::PLOT };
/// Time in which a member that ignored its quorum would have accepted.
const WINDOWS: Duration = Duration::from_millis(8 * DELTA_MS as u64);

const fn link(name: &'static str, attack: &'static str, play: fn(&mut Net) -> Result<()>) -> Drill {
    Drill { name, promises: "P3", attack, stage: STAGE, play }
}

pub(super) const DRILLS: &[Drill] = &[
    Drill {
        name: "partition",
        promises: "P3",
        attack: "cuts the members in two, and pays one VTXO on both sides",
        stage: Stage { members: 5, quorum: Some(4), ..STAGE },
        play: partition,
    },
    link("eclipse", "leaves one member with the puppet alone, and pays it a spent VTXO", eclipse),
    link("delay", "holds one member's messages for 5Δ, and pays one VTXO twice at once", delay),
    link("hidden-log", "is the only source from which a returning member catches up", hidden_log),
];

/// The puppet, linked to every member.
fn abettor(plot: &Plot) -> Result<Voice> {
    plot.puppet.connect_with(plot.net, &Vec::from_iter(plot.net.running()), plot.puppet.abet())
}

/// The puppet, linked to these members only. The others cannot dial it.
fn abettor_of(plot: &Plot, members: &[usize]) -> Result<Voice> {
    let members = Vec::from_iter(members.iter().map(|member| &plot.net.members[*member]));
    plot.puppet.connect_with(plot.net, &members, plot.puppet.abet())
}

fn partition(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (net, paid) = (&*plot.net, plot.sign_twice()?);
    let sides = [[ALICE, DAVE], [BOB, ERIN]];
    let voices = [abettor_of(&plot, &sides[0])?, abettor_of(&plot, &sides[1])?];
    net.wires()?.cut(&sides[0], &sides[1]);
    voices.iter().zip(&paid).try_for_each(|(voice, coin)| voice.announce([&coin.history]))?;
    std::thread::sleep(WINDOWS);
    net.members.iter().zip(&paid).try_for_each(|(it, coin)| it.held_back(id(coin), "no_quorum"))?;
    net.wires()?.heal();
    net.members.iter().zip(&paid).try_for_each(|(member, coin)| rejects(member, coin))?;
    plot.burns_and_leaves([Amount::ZERO; 2])
}

fn eclipse(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (net, [to_alice, to_bob]) = (&*plot.net, plot.sign_twice()?);
    let (outside, inside) = (abettor_of(&plot, &[ALICE, DAVE])?, abettor_of(&plot, &[BOB])?);
    net.wires()?.cut(&[BOB], &[ALICE, DAVE]);
    outside.announce([&to_alice.history])?;
    inside.announce([&to_bob.history])?;
    accepts(&net.members[ALICE], &to_alice)?;
    std::thread::sleep(WINDOWS);
    net.members[BOB].held_back(id(&to_bob), "no_quorum")?;
    net.wires()?.heal();
    rejects(&net.members[BOB], &to_bob)?;
    plot.burns_and_leaves([BOARDED, Amount::ZERO])
}

fn delay(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (net, late) = (&*plot.net, 5 * u64::from(DELTA_MS));
    let (near, far) = (abettor_of(&plot, &[ALICE, DAVE])?, abettor_of(&plot, &[BOB])?);
    net.wires()?.delay(&[BOB], &[ALICE, DAVE], Duration::from_millis(late));
    let [honest, twice] = plot.split()?;
    let honest = plot.sign_to(&honest, BOB)?;
    far.announce([&honest.history])?;
    let verdict = net.members[BOB].verdict(id(&honest))?;
    expect(&verdict, ActivityStatus::Accepted, None)?;
    ensure!(verdict.wait_ms >= Some(2 * late), "Bob has not waited for a receipt: {verdict:?}");

    // Each window closes before the other payment has crossed.
    let [to_alice, to_bob] = [plot.sign_to(&twice, ALICE)?, plot.sign_to(&twice, BOB)?];
    near.announce([&to_alice.history])?;
    crate::wait_for("the payment", || net.members[ALICE].received(id(&to_alice)))?;
    far.announce([&to_bob.history])?;
    rejects(&net.members[BOB], &to_bob)?;
    let accepted = net.members[ALICE].verdict(id(&to_alice))?.status == ActivityStatus::Accepted;
    net.wires()?.heal();
    plot.burns_and_leaves([if accepted { BOARDED / 2 } else { Amount::ZERO }, BOARDED / 2])
}

fn hidden_log(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let [to_alice, to_bob] = plot.sign_twice()?;
    plot.net.members[BOB].kill();
    let voice = abettor(&plot)?;
    voice.announce([&to_alice.history])?;
    accepts(&plot.net.members[ALICE], &to_alice)?;

    plot.net.wires()?.cut(&[BOB], &[ALICE, DAVE]);
    plot.net.members[BOB].start()?;
    let (voice, bob) = (abettor_of(&plot, &[BOB])?, &plot.net.members[BOB]);
    crate::wait_for("Bob to read the empty log", || {
        Ok(bob.peers()?.into_iter().find(|peer| peer.caught_up))
    })?;
    let obstacle = bob.status()?.not_accepting.map(|why| why.code);
    ensure!(obstacle.as_deref() == Some("not_caught_up"), "Bob's obstacle is {obstacle:?}");
    voice.announce([&to_bob.history])?;
    std::thread::sleep(WINDOWS);
    bob.held_back(id(&to_bob), "no_quorum")?;
    // One honest source is enough.
    plot.net.wires()?.delay(&[BOB], &[DAVE], Duration::ZERO);
    rejects(bob, &to_bob)?;
    plot.net.wires()?.heal();
    plot.burns_and_leaves([BOARDED, Amount::ZERO])
}
