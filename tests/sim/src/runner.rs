//! Many runs, each in a copy of a world that was set up once.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use anyhow::Result;
use arktower_protocol::crypto::tagged_hash;
use bitcoin::hex::DisplayHex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::genesis::{self, Shape};
use crate::host;
use crate::story::Plan;
use crate::world::{Outcome, World};

/// So many seeds in a row share their worlds, and so their keys.
pub(crate) const ERA: u64 = 5_000;

/// A world that stays as it was set up.
pub(crate) struct Nursery {
    world: World,
    _folder: TempDir,
}

impl Nursery {
    /// Call it in a process of its own, in which no other world was built.
    pub(crate) fn new(shape: Shape, era: u64) -> Result<Self> {
        let folder = TempDir::with_prefix("arktower-sim-")?;
        let world = genesis::build(folder.path(), shape, era)?;
        host::shrink();
        Ok(Self { world, _folder: folder })
    }

    pub(crate) fn play(&mut self, seed: u64, is_shown: bool) -> Summary {
        let outcome = self.copy(|world| {
            if is_shown {
                crate::show_logs();
                tracing::info!("{:?}", Plan::of(seed));
            }
            Ok(world.play(seed, |world| world.tell_story(Plan::of(seed))))
        });
        Summary::of(format!("replay {seed}"), outcome)
    }

    pub(crate) fn copy<T: Serialize + DeserializeOwned>(
        &mut self,
        work: impl FnOnce(&mut World) -> Result<T>,
    ) -> Result<T> {
        let (seal, _) = self.world.seal();
        let done = host::fork(|| work(&mut self.world))?.join();
        std::fs::rename(self.world.seal().0, seal)?;
        done
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) runs: u64,
    /// The command that replays each failed run, and its breaches.
    pub(crate) failures: Vec<(String, BTreeMap<String, String>)>,
    /// In how many runs each thing of note happened.
    pub(crate) tally: BTreeMap<String, u64>,
    pub(crate) trace: [u8; 32],
}

impl Summary {
    pub(crate) fn of(replay: String, outcome: Result<Outcome>) -> Self {
        let Outcome { breaches, mut tally, trace } = outcome.unwrap_or_else(|error| Outcome {
            breaches: [("panic".into(), error.to_string())].into(),
            ..Outcome::default()
        });
        tally.values_mut().for_each(|count| *count = 1);
        let failures = Vec::from_iter((!breaches.is_empty()).then_some((replay, breaches)));
        Self { runs: 1, failures, tally, trace }
    }

    fn merge(&mut self, other: Self) {
        let is_first = self.runs == 0;
        self.runs += other.runs;
        self.failures.extend(other.failures);
        other
            .tally
            .into_iter()
            .for_each(|(what, count)| *self.tally.entry(what).or_default() += count);
        self.trace = if is_first {
            other.trace
        } else {
            tagged_hash("traces", &[&self.trace, &other.trace])
        };
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (what, runs) in &self.tally {
            writeln!(f, "{runs:>8}  {what}")?;
        }
        for (replay, breaches) in &self.failures {
            writeln!(f, "FAILED: make sim SIM=\"{replay}\"")?;
            breaches.iter().try_for_each(|(check, how)| writeln!(f, "    broke {check}: {how}"))?;
        }
        let (failed, trace) = (self.failures.len(), self.trace[..8].as_hex());
        write!(f, "{} runs, {failed} failed, trace {trace}", self.runs)
    }
}

impl FromIterator<Summary> for Summary {
    fn from_iter<I: IntoIterator<Item = Self>>(all: I) -> Self {
        let mut sum = Self::default();
        all.into_iter().for_each(|summary| sum.merge(summary));
        sum
    }
}

/// Works on each part in a process of its own, `jobs` at a time. The sum does not depend on `jobs`.
pub(crate) fn share_out<T>(
    parts: &[T],
    jobs: usize,
    work: impl Fn(&T) -> Result<Summary>,
) -> Result<Summary> {
    let (mut waiting, mut running, mut sum) = (parts.iter(), VecDeque::new(), Summary::default());
    loop {
        for part in waiting.by_ref().take(jobs.max(1) - running.len()) {
            running.push_back(host::fork(|| work(part))?);
        }
        let Some(child) = running.pop_front() else { return Ok(sum) };
        sum.merge(child.join()?);
        if sum.runs >= 1_000 && !running.is_empty() {
            eprintln!("{} runs so far, {} failed", sum.runs, sum.failures.len());
        }
    }
}

pub(crate) fn run(
    seeds: impl Iterator<Item = u64>,
    jobs: usize,
    is_shown: bool,
) -> Result<Summary> {
    let mut groups = BTreeMap::<_, Vec<u64>>::new();
    seeds.for_each(|seed| groups.entry((Plan::of(seed).shape, seed / ERA)).or_default().push(seed));
    share_out(&Vec::from_iter(groups), jobs, |((shape, era), seeds)| {
        let mut nursery = Nursery::new(*shape, *era)?;
        let announce = |summary: &Summary| {
            summary.failures.iter().for_each(|(replay, _)| eprintln!("`{replay}` fails"));
        };
        Ok(seeds.iter().map(|seed| nursery.play(*seed, is_shown)).inspect(announce).collect())
    })
}
