//! Runs the benchmarks beside bark's protocol library.

mod bark;

use clap::Parser;

fn main() -> anyhow::Result<()> {
    arktower_bench::run(&arktower_bench::Options::parse(), &bark::Bark)
}
