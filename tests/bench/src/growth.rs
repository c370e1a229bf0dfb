//! A member's ledger as it grows, and as it is pruned.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use arktower_forge::{Forge, TIP};
use arktower_ledger::Ledger;
use arktower_protocol::onchain::SeenTx;
use arktower_protocol::units::Blocks;
use bitcoin::{Amount, Weight};

use crate::clock::{cpu, thread_cpu};
use crate::filler::{self, Filler};
use crate::ingest::{Bystander, announcement, fresh_coin, spend};
use crate::report::{Report, ms};

/// Payments made from one batch VTXO, each from the change of the last.
const CHAIN: usize = 10;
/// The batch's one transaction, and each payment's reset and Ark transaction.
const CHAIN_TXS: usize = 1 + 2 * CHAIN;
/// Real chains at the end of each ledger, on which ingest is timed.
const CHAINS: usize = 100;
/// What [`grow`] prints.
const FIGURES: [&str; 4] = ["ingest_cpu_ms", "ingest_per_s", "scan_block_ms", "memory_mb"];
const PRUNED: usize = 100_000;
const MB: f64 = 1e6;

pub(crate) fn measure(report: &mut Report, scratch: &Path, large: bool) -> Result<()> {
    for size in [10_000, PRUNED].into_iter().chain(large.then_some(1_000_000)) {
        let folder = tempfile::tempdir_in(scratch)?;
        let path = folder.path();
        // In a process of its own, whose peak memory is then the ledger's.
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("--out").arg(path).arg(format!("--grow={size}"));
        let child = command.stderr(Stdio::inherit()).output()?;
        ensure!(child.status.success(), "growing the ledger failed: {}", child.status);
        let figures: [f64; 4] = serde_json::from_slice(&child.stdout)?;
        let at = (size, "transactions");
        for (figure, value) in FIGURES.into_iter().zip(figures) {
            report.point(figure, at, value);
        }
        report.point("disk_mb", at, disk(path)? as f64 / MB);
        let (mut member, opening) = thread_cpu(|| Bystander::open(path))?;
        report.point("start_up_ms", at, ms(opening));
        if size == PRUNED {
            prune(report, &mut member.ledger, size)?;
        }
    }
    Ok(())
}

/// Makes a ledger of so many transactions at `path`, and prints the [`FIGURES`].
pub(crate) fn grow(path: &Path, transactions: usize) -> Result<()> {
    let (forge, mut member) = (Forge::default(), Bystander::open(path)?);
    let filler = Filler::new(&forge)?;
    let copies = transactions.saturating_sub(CHAINS * CHAIN_TXS).div_ceil(1 + 2 * filler::PAYMENTS);
    let chains = (0..CHAINS).map(|_| chain(&forge)).collect::<Result<Vec<_>>>()?.concat();
    let mut fill = || {
        for _ in 0..copies {
            let copy = filler.copy()?;
            let is_new = member.ledger.record(&copy)?.new && !member.ledger.conflicts(&copy)?;
            ensure!(is_new, "a copy is a repeat or a conflict");
        }
        let start = Instant::now();
        let ingest = || chains.iter().try_for_each(|bytes| member.ingest(bytes).map(drop));
        Ok((thread_cpu(ingest)?.1, start.elapsed()))
    };
    let (((ingest, wall), own), all) = cpu(|| thread_cpu(&mut fill))?;
    // Each payment bears its share of all that RocksDB has done in the background.
    let (payments, memory) = (chains.len() as f64, peak_memory()?);
    let background = ms(all.saturating_sub(own)) / (payments + (copies * filler::PAYMENTS) as f64);
    let block = full_block(&forge)?;
    let bonded = forge.terms().keys.bonded;
    let signatures = block.iter().flat_map(|seen| seen.bonded_signatures(bonded));
    let (_, scan) = thread_cpu(|| Ok(member.ledger.observe(signatures)?))?;
    let each = ms(ingest) / payments + background;
    let figures = [each, payments / wall.as_secs_f64(), ms(scan), memory / MB];
    println!("{}", serde_json::to_string(&figures)?);
    Ok(())
}

fn chain(forge: &Forge) -> Result<Vec<Vec<u8>>> {
    let mut coin = fresh_coin(forge)?;
    let next = |_| {
        coin = spend(forge, &coin)?;
        Ok(announcement(&coin))
    };
    (0..CHAIN).map(next).collect()
}

/// The dearest block to scan: every input bears a signature of the operator's that is new.
fn full_block(forge: &Forge) -> Result<Vec<SeenTx>> {
    let (mut block, mut weight) = (Vec::new(), Weight::ZERO);
    loop {
        for signed in spend(forge, &fresh_coin(forge)?)?.history.transactions() {
            weight += signed.tx.weight();
            if weight > Weight::MAX_BLOCK {
                return Ok(block);
            }
            block.push(SeenTx { tx: signed.tx.clone(), prevouts: signed.prevouts.clone() });
        }
    }
}

/// Lets everything expire, and advances until the ledger is empty.
fn prune(report: &mut Report, ledger: &mut Ledger, transactions: usize) -> Result<()> {
    let tip = TIP + Forge::default().terms().timing.lifetime + Blocks::new(100);
    ensure!(ledger.exposure() > Amount::ZERO, "there is nothing to prune");
    let turns = (0..transactions / 1_000).map(|_| Ok(cpu(|| Ok(ledger.advance(tip)?))?.1));
    let turns = turns.collect::<Result<Vec<_>>>()?;
    let page = ledger.page(0)?;
    let is_empty = ledger.exposure() == Amount::ZERO && page.complete && page.items.is_empty();
    ensure!(is_empty, "expired payments stay in the ledger");
    report.figure("prune_cpu_ms", ms(turns.iter().sum()));
    report.figure("prune_longest_turn_ms", ms(turns.into_iter().max().unwrap_or_default()));
    Ok(())
}

fn disk(path: &Path) -> Result<u64> {
    std::fs::read_dir(path)?.map(|entry| Ok(entry?.metadata()?.len())).sum()
}

/// The most bytes that this process has had resident.
fn peak_memory() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status").context("this needs Linux")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib = line.and_then(|line| line.split_whitespace().next()).context("no peak is given")?;
    Ok(kib.parse::<f64>()? * 1024.0)
}
