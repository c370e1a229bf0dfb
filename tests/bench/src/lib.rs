//! The benchmarks behind `make bench`. `docs/performance.md` gives their method.

mod clock;
mod dispute;
mod filler;
mod growth;
mod ingest;
mod members;
mod operator;
mod payment;
mod plot;
mod report;
mod round;
mod sizes;
mod traffic;
mod user;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{ArgAction, Parser, ValueEnum};

use crate::report::Report;

/// One repetition of some work.
pub type Job = Box<dyn FnMut() -> Result<()>>;

/// Another implementation of Ark, doing our jobs its own way.
pub trait Peer {
    /// Both sides of a payment with change, until the payer holds it signed. If `registered`, until
    /// the server has verified it too.
    fn payment(&self, registered: bool) -> Result<Job>;

    /// Validation of a VTXO that is `depth` payments deep.
    fn validation(&self, depth: u16) -> Result<Job>;

    /// All parties' work for a tree of `users`, until each holds a signed and verified VTXO.
    fn round(&self, users: usize) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Section {
    Sizes,
    Payment,
    Deep,
    Ingest,
    Round,
    Dispute,
    Members,
    Traffic,
    Operator,
    Ledger,
}

/// Measures arktower beside bark's protocol library.
#[derive(Parser)]
pub struct Options {
    /// What to measure [default: everything]
    sections: Vec<Section>,
    /// The folder for bench.json and growth.svg, and for the databases that are measured
    #[arg(long)]
    out: PathBuf,
    /// Leave out the round of 2,000 users and the ledger of 1,000,000 transactions
    #[arg(long = "small", action = ArgAction::SetFalse)]
    large: bool,
    /// Have the members pay at this rate alone, instead of at ever lower ones until the targets hold
    #[arg(long, value_name = "PER_SECOND", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Only make a ledger of so many transactions in the output folder
    #[arg(long, hide = true)]
    grow: Option<usize>,
}

/// Runs the benchmarks, prints their table, and writes their files.
pub fn run(options: &Options, peer: &dyn Peer) -> Result<()> {
    let out = &options.out;
    if let Some(transactions) = options.grow {
        return growth::grow(out, transactions);
    }
    // The system's temporary folder may be in memory, where a synced write costs nothing.
    let scratch = std::fs::create_dir_all(out)
        .and_then(|()| tempfile::tempdir_in(out))
        .with_context(|| format!("cannot write in {}; choose another --out", out.display()))?;
    let (mut report, scratch) = (Report::start(), scratch.path());
    let sections =
        if options.sections.is_empty() { Section::value_variants() } else { &options.sections };
    let mut failed = Vec::new();
    for section in sections {
        let report = &mut report;
        let measured = match section {
            Section::Sizes => sizes::measure(report),
            Section::Payment => payment::measure(report, peer),
            Section::Deep => ingest::deep(report, peer, scratch),
            Section::Ingest => ingest::floor(report, scratch),
            Section::Round => round::measure(report, peer),
            Section::Dispute => dispute::measure(report),
            Section::Ledger => growth::measure(report, scratch, options.large),
            Section::Operator => operator::measure(report, &program()?, options.large),
            Section::Members => members::measure(report, &program()?, options.rate),
            Section::Traffic => traffic::measure(report),
        };
        // The other sections' figures are still worth their minutes.
        if let Err(error) = measured {
            eprintln!("the {section:?} benchmark failed: {error:#}");
            failed.push(section);
        }
    }
    report.finish(out)?;
    anyhow::ensure!(failed.is_empty(), "{failed:?} failed; the causes are above");
    Ok(())
}

/// The `arktower` program that was built with this one.
fn program() -> Result<PathBuf> {
    let program = std::env::current_exe()?.with_file_name("../arktower");
    anyhow::ensure!(program.exists(), "{} is missing; use `make bench`", program.display());
    Ok(program)
}
