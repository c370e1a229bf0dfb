//! Unmodified members and an operator in virtual time, under a seeded scheduler.
//! `docs/simulator.md` says what is real and what is checked. Start at `story.rs`.

mod books;
mod chain;
mod cheats;
mod crashes;
mod genesis;
mod host;
mod mutants;
mod network;
mod node;
mod promises;
mod puppet;
mod quick;
mod racer;
mod rules;
mod runner;
mod story;
mod user;
mod weather;
mod witness;
mod world;

use anyhow::{Context, Result, ensure};

use crashes::{Cases, FLOWS};
use runner::Summary;

fn show_logs() {
    tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false).init();
}

fn report(summary: &Summary) -> Result<()> {
    println!("{summary}");
    ensure!(summary.failures.is_empty(), "some runs failed");
    Ok(())
}

fn main() -> Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let arguments = Vec::from_iter(arguments.iter().map(String::as_str));
    let flow = |name| {
        let found = FLOWS.iter().find(|flow| flow.name == name).map(std::slice::from_ref);
        found.with_context(|| format!("the flows are {:?}", FLOWS.map(|flow| flow.name)))
    };
    match arguments[..] {
        ["seeds", from, to] => report(&runner::run(from.parse()?..to.parse()?, 2, false)?),
        ["seeds", from, to, jobs] => {
            report(&runner::run(from.parse()?..to.parse()?, jobs.parse()?, false)?)
        }
        ["full", from, to] => {
            let seeds = (from.parse()?..to.parse()?).filter(|seed| story::Plan::of(*seed).is_full);
            report(&runner::run(seeds, 2, false)?)
        }
        ["replay", seed] => report(&runner::run([seed.parse()?].into_iter(), 1, true)?),
        ["crashes"] => report(&crashes::sweep(&FLOWS, Cases::All)?),
        ["crashes", name] => report(&crashes::sweep(flow(name)?, Cases::All)?),
        ["crashes", name, case] => {
            report(&crashes::sweep(flow(name)?, Cases::Only(case.parse()?))?)
        }
        ["mutants"] => mutants::run(""),
        ["mutants", filter] => mutants::run(filter),
        ["seeds" | "full" | "replay", _, ..] => {
            anyhow::bail!("docs/simulator.md lists the commands")
        }
        _ => test(&arguments),
    }
}

/// Takes filters as the standard harness does, and ignores most of its options.
fn test(arguments: &[&str]) -> Result<()> {
    let filters = Vec::from_iter(arguments.iter().filter(|it| !it.starts_with('-')));
    for (name, test) in quick::TESTS {
        let is_chosen = filters.is_empty() || filters.iter().any(|filter| name.contains(**filter));
        if !is_chosen || arguments.contains(&"--ignored") {
            continue;
        }
        if arguments.contains(&"--list") {
            println!("{name}: test");
        } else {
            test().with_context(|| format!("test {name} failed"))?;
            println!("test {name} ... ok");
        }
    }
    Ok(())
}
