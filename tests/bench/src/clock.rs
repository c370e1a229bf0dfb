//! CPU clocks, which other work on the machine disturbs far less than it does the wall's.

use std::time::Duration;

use anyhow::Result;
use rand::seq::SliceRandom;
use rustix::time::{ClockId, clock_gettime};

/// The result of `work`, and the user and system time of every thread meanwhile, so that RocksDB's
/// background work counts.
pub(crate) fn cpu<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    timed(ClockId::ProcessCPUTime, work)
}

/// The same for this thread alone.
pub(crate) fn thread_cpu<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    timed(ClockId::ThreadCPUTime, work)
}

fn timed<T>(clock: ClockId, work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let now = || Duration::try_from(clock_gettime(clock));
    let start = now()?;
    let result = std::hint::black_box(work()?);
    Ok((result, now()?.saturating_sub(start)))
}

/// The CPU time so far of the running threads of the processes that the main thread started.
pub(crate) fn children_cpu() -> Result<Duration> {
    let mut nanos = 0;
    let children = format!("/proc/self/task/{}/children", std::process::id());
    for child in std::fs::read_to_string(children)?.split_whitespace() {
        for thread in std::fs::read_dir(format!("/proc/{child}/task"))? {
            // A thread may end before it is read.
            let times = std::fs::read_to_string(thread?.path().join("schedstat"));
            nanos +=
                times.unwrap_or_default().split_whitespace().next().map_or(Ok(0), str::parse)?;
        }
    }
    Ok(Duration::from_nanos(nanos))
}

/// Runs the jobs in turn, so that all meet the same load, and gives the median CPU time of each.
pub(crate) fn interleave<const N: usize>(
    turns: usize,
    mut jobs: [&mut dyn FnMut() -> Result<()>; N],
) -> Result<[Duration; N]> {
    let mut samples = [const { Vec::new() }; N];
    let mut order: Vec<_> = jobs.iter_mut().zip(&mut samples).collect();
    for _ in 0..turns {
        // Otherwise one job would always find the caches as the longest has left them.
        order.shuffle(&mut rand::rng());
        for (job, samples) in &mut order {
            samples.push(cpu(job)?.1);
        }
    }
    Ok(samples.map(|mut samples| percentile(&mut samples, 50)))
}

/// The smallest sample that `percent` of them do not exceed.
pub(crate) fn percentile(samples: &mut [Duration], percent: usize) -> Duration {
    samples.sort_unstable();
    let rank = (samples.len() * percent).div_ceil(100);
    samples.get(rank.saturating_sub(1)).copied().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_nearest_rank() {
        let mut samples: Vec<_> = (1..=150).rev().map(Duration::from_secs).collect();
        let found = [50, 99, 100].map(|percent| percentile(&mut samples, percent).as_secs());
        assert_eq!(found, [75, 149, 150]);
    }
}
