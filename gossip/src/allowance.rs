//! Token buckets, one a key.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use tokio::time::Instant;

use crate::limits::BYTES_PER_UNIT;

/// How fast units may be spent.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) per_second: u32,
    pub(crate) burst: u32,
}

pub(crate) struct Allowances<K> {
    rate: Rate,
    /// When each bucket is full again. A full bucket needs no entry.
    full_at: HashMap<K, Instant>,
}

impl<K: Eq + Hash> Allowances<K> {
    pub(crate) fn new(rate: Rate) -> Self {
        Self { rate, full_at: HashMap::new() }
    }

    /// Pays for a message of `bytes` bytes, if `key` can afford it.
    pub(crate) fn spend(&mut self, key: K, bytes: usize, now: Instant) -> bool {
        let unit = Duration::from_secs(1) / self.rate.per_second;
        let units = u32::try_from(1 + bytes / BYTES_PER_UNIT).unwrap_or(u32::MAX);
        let full_at = self.full_at.entry(key).or_insert(now);
        let debt = full_at.saturating_duration_since(now) + unit * units;
        let affordable = debt <= unit * self.rate.burst;
        if affordable {
            *full_at = now + debt;
        }
        affordable
    }

    pub(crate) fn forget_full(&mut self, now: Instant) {
        self.full_at.retain(|_, full_at| *full_at > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spend_all(allowances: &mut Allowances<char>, key: char, bytes: usize, at: Instant) -> usize {
        (0..100).filter(|_| allowances.spend(key, bytes, at)).count()
    }

    #[test]
    fn each_key_has_its_own_burst_and_refill() {
        let mut allowances = Allowances::new(Rate { per_second: 10, burst: 20 });
        let start = Instant::now();
        assert_eq!(spend_all(&mut allowances, 'a', 0, start), 20);
        assert_eq!(spend_all(&mut allowances, 'b', 3 * BYTES_PER_UNIT, start), 5);

        let soon = start + Duration::from_millis(500);
        allowances.forget_full(soon);
        assert_eq!(spend_all(&mut allowances, 'a', 0, soon), 5);

        let later = start + Duration::from_secs(60);
        assert_eq!(spend_all(&mut allowances, 'a', 0, later), 20);
        allowances.forget_full(later);
        assert_eq!(allowances.full_at.len(), 1);
    }
}
