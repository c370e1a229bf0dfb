//! The fixed set that `cargo test` runs.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::crashes::{self, Cases, FLOWS};
use crate::genesis::Shape;
use crate::runner::{self, Nursery, Summary};
use crate::story::Plan;
use crate::{host, report};

type Test = (&'static str, fn() -> Result<()>);

pub(crate) const TESTS: [Test; 3] = [
    ("promises_hold", promises_hold),
    ("a_seed_replays_exactly", a_seed_replays_exactly),
    ("crashes_lose_nothing", crashes_lose_nothing),
];

/// The first seeds, and the first that plays each story in full.
fn promises_hold() -> Result<()> {
    let mut stories = BTreeSet::new();
    let is_chosen = |seed: &u64| {
        let plan = Plan::of(*seed);
        if plan.is_full { plan.is_rough && stories.insert(plan.story) } else { *seed < 200 }
    };
    let summary = runner::run((0..runner::ERA).filter(is_chosen), 2, false)?;
    report(&summary)?;
    for what in
        ["payment: accepted", "fault: crash", "end: collateral burned", "end: operator whole"]
    {
        ensure!(summary.tally.contains_key(what), "no run came to `{what}`; choose other seeds");
    }
    Ok(())
}

/// A full run with faults, played after others, against a new process that plays it alone.
fn a_seed_replays_exactly() -> Result<()> {
    let is_busy = |plan: Plan| plan.is_full && plan.is_rough && plan.shape == Shape::Trio;
    let seeds = Vec::from_iter((0..).filter(|seed| is_busy(Plan::of(*seed))).take(2));
    let play = || {
        let mut nursery = Nursery::new(Shape::Trio, 0)?;
        Ok(Vec::from_iter(seeds.iter().map(|seed| nursery.play(*seed, false))))
    };
    let played: Vec<Summary> = host::fork(play)?.join()?;
    ensure!(played[0].trace != played[1].trace, "two seeds have one trace");
    let expected = &played[1];
    let replay =
        Command::new(std::env::current_exe()?).args(["replay", &seeds[1].to_string()]).output()?;
    let replay = String::from_utf8(replay.stdout)?;
    ensure!(replay.contains(&expected.to_string()), "expected {expected}, but got {replay}");
    Ok(())
}

/// A few writes of each flow. `make sim SIM=crashes` fails every one.
fn crashes_lose_nothing() -> Result<()> {
    report(&crashes::sweep(&FLOWS, Cases::Spread(4))?)
}
