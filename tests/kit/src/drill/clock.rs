//! A wall clock that jumps. The loader puts libfaketime under the unmodified program.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::checks::*;
use super::{Drill, SLOW_DELTA_MS, Stage};
use crate::story::*;
use crate::{Net, Plot, wait_for};

const DAY: u64 = 24 * 60 * 60;

pub(super) const DRILLS: &[Drill] = &[Drill {
    name: "clock-jump",
    promises: "P3",
    attack: "moves the recipient's wall clock by a year, each way, in the middle of its window",
    stage: Stage { needs: Some("faketime"), ..Stage::SLOW },
    play: clock_jump,
}];

fn clock_jump(net: &mut Net) -> Result<()> {
    // The wrapper cannot change the time later, but knows where its library is.
    let asked =
        Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]).output();
    let library = String::from_utf8(asked.context("cannot run faketime")?.stdout)?;
    let file = net.members[BOB].folder().with_extension("clock");
    let jump = |offset: &str| {
        std::fs::write(file.with_extension("new"), offset)?;
        std::fs::rename(file.with_extension("new"), &file)
    };
    jump("+0")?;
    net.members[BOB].launch_with(&[
        "env",
        &format!("LD_PRELOAD={}", library.trim()),
        &format!("FAKETIME_TIMESTAMP_FILE={}", file.display()),
        "FAKETIME_NO_CACHE=1",
        "FAKETIME_DONT_FAKE_MONOTONIC=1",
        "NO_FAKE_STAT=1",
    ]);
    net.members[BOB].start()?;
    net.wait_until_accepting(&net.members[BOB])?;
    let plot = Plot::new(net)?;
    let (bob, [first, second, third, _]) = (&plot.net.members[BOB], plot.split()?);
    let voice = plot.puppet.connect(plot.net, &[bob])?;
    let jump_in_window = |paid: &arktower_forge::Coin, offset| {
        voice.announce([&paid.history])?;
        let arrived = wait_for("the payment", || bob.received(id(paid)))?.created_at;
        jump(offset)?;
        anyhow::Ok(arrived)
    };

    let window = 2 * Duration::from_millis(SLOW_DELTA_MS.into());
    for (coin, offset) in [(&first, "+365d"), (&second, "-365d")] {
        let (paid, start) = (plot.sign_to(coin, BOB)?, Instant::now());
        let arrived = jump_in_window(&paid, offset)?;
        accepts(bob, &paid)?;
        ensure!(start.elapsed() >= window, "a jump of {offset} has cut the window short");
        let mut events = bob.events(0, 1_000)?.into_iter();
        let accepted = events.rfind(|event| event.kind == "payment.accepted");
        let moved = accepted.context("Bob has told of no payment")?.at.abs_diff(arrived);
        ensure!(moved > 364 * DAY, "Bob's clock has moved by {moved} s only");
    }
    let [to_bob, to_alice] = [plot.sign_to(&third, BOB)?, plot.sign_to(&third, ALICE)?];
    jump_in_window(&to_bob, "+365d")?;
    std::thread::sleep(window / 4);
    voice.announce([&to_alice.history])?;
    rejects(bob, &to_bob)?;
    plot.burns_and_ends_with(bob, 500_000)
}
