//! Fee rates as Core counts them, and the least that a full mempool takes.

use bitcoin::Amount;

const HALF_LIFE_SECONDS: f64 = 12.0 * 3600.0;
/// Core lets this long pass before it applies any decay.
const GRACE_SECONDS: u32 = 10;

/// Satoshis for 1,000 vB, which `bitcoin::FeeRate` is too coarse to hold.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rate(pub(crate) u64);

impl Rate {
    pub(crate) const MIN_RELAY: Self = Self(100);
    pub(crate) const INCREMENT: Self = Self(100);

    pub(crate) fn of(fee: Amount, vsize: u64) -> Self {
        Self(fee.to_sat().saturating_mul(1000) / vsize.max(1))
    }

    pub(crate) fn fee(self, vsize: u64) -> Amount {
        Amount::from_sat(self.0.saturating_mul(vsize).div_ceil(1000))
    }
}

/// Rises above whatever is evicted, and decays once a block has come.
#[derive(Default)]
pub(super) struct Floor {
    rate: Rate,
    decaying_since: Option<u32>,
}

impl Floor {
    /// `fullness` is the share of the mempool in use: an emptier one forgets sooner.
    pub(super) fn at(&self, now: u32, fullness: f64) -> Rate {
        let elapsed = self.decaying_since.map_or(0, |since| now.saturating_sub(since));
        if elapsed <= GRACE_SECONDS {
            return self.rate;
        }
        let speed = match fullness {
            ..0.25 => 4.0,
            0.25..0.5 => 2.0,
            _ => 1.0,
        };
        let rate = self.rate.0 as f64 / (f64::from(elapsed) * speed / HALF_LIFE_SECONDS).exp2();
        match rate < Rate::INCREMENT.0 as f64 / 2.0 {
            true => Rate(0),
            false => Rate(rate.round() as u64).max(Rate::INCREMENT),
        }
    }

    pub(super) fn handle_eviction(&mut self, evicted: Rate, now: u32) {
        let rate = Rate(evicted.0.saturating_add(Rate::INCREMENT.0));
        if rate > self.at(now, 1.0) {
            *self = Self { rate, decaying_since: None };
        }
    }

    pub(super) fn handle_block(&mut self, now: u32, fullness: f64) {
        *self = Self { rate: self.at(now, fullness), decaying_since: Some(now) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_floor_holds_until_a_block_and_then_halves() {
        let half_life = HALF_LIFE_SECONDS as u32;
        let mut floor = Floor::default();
        floor.handle_eviction(Rate(7_900), 0);
        assert_eq!(floor.at(half_life, 1.0).0, 8_000);
        floor.handle_block(half_life, 1.0);
        assert_eq!(floor.at(2 * half_life, 1.0).0, 4_000);
        assert_eq!(floor.at(2 * half_life, 0.1).0, 500);
        assert_eq!(floor.at(9 * half_life, 1.0).0, 0);
    }
}
