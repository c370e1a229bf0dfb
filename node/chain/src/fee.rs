//! Sizes and fee arithmetic. It saturates, as its inputs come from Core and from callers.

use std::ops::Add;

use arktower_protocol::units::Blocks;
use bitcoin::{Amount, FeeRate, Weight};
use serde::{Deserialize, Serialize};

/// The virtual size of a fee child with one coin, rounded up.
pub const CHILD_VBYTES: u64 = 170;

/// The least rate that every supported Core relays.
pub(crate) const MIN_RATE: FeeRate = FeeRate::BROADCAST_MIN;
/// The confirmation target of a transaction that is in no hurry.
pub(crate) const RELAXED: Blocks = Blocks::new(6);

/// Version, lock time, segwit marker, and both counts at one byte each.
pub(crate) const FRAME: Weight = Weight::from_wu(4 * 10 + 2);
pub(crate) const KEY_INPUT: Weight = Weight::from_wu(4 * 41 + 1 + 65);
pub(crate) const ANCHOR_INPUT: Weight = Weight::from_wu(4 * 41 + 1);
pub(crate) const TAPROOT_OUTPUT: Weight = Weight::from_wu(4 * 43);

/// The fee and size of some transactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Paid {
    pub(crate) fee: Amount,
    pub(crate) vbytes: u64,
}

impl Paid {
    pub(crate) fn rate(self) -> FeeRate {
        FeeRate::from_sat_per_kwu(self.fee.to_sat().saturating_mul(250) / self.vbytes.max(1))
    }

    /// What a child of `vbytes` must pay to bring the whole to `rate`.
    pub(crate) fn lift(self, rate: FeeRate, vbytes: u64) -> Amount {
        less(cost(rate, self.vbytes + vbytes), self.fee)
    }
}

impl Add for Paid {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { fee: sum([self.fee, other.fee]), vbytes: self.vbytes + other.vbytes }
    }
}

pub(crate) fn cost(rate: FeeRate, vbytes: u64) -> Amount {
    Amount::from_sat(rate.to_sat_per_kwu().saturating_mul(vbytes).div_ceil(250))
}

/// What it costs to spend one more coin.
pub(crate) fn input_cost(rate: FeeRate) -> Amount {
    cost(rate, KEY_INPUT.to_vbytes_ceil())
}

/// The size of a transaction from `inputs` wallet coins to `outputs` of them.
pub(crate) fn wallet_vbytes(inputs: usize, outputs: usize) -> u64 {
    (FRAME + KEY_INPUT * inputs as u64 + TAPROOT_OUTPUT * outputs as u64).to_vbytes_ceil()
}

/// The rate that outbids `rate`.
pub(crate) fn above(rate: FeeRate) -> FeeRate {
    FeeRate::from_sat_per_kwu(rate.to_sat_per_kwu().saturating_add(MIN_RATE.to_sat_per_kwu()))
}

pub(crate) fn times(rate: FeeRate, factor: u64) -> FeeRate {
    rate.checked_mul(factor).unwrap_or(FeeRate::MAX)
}

pub(crate) fn sum(amounts: impl IntoIterator<Item = Amount>) -> Amount {
    Amount::from_sat(amounts.into_iter().fold(0, |sum, next| next.to_sat().saturating_add(sum)))
}

pub(crate) fn less(amount: Amount, taken: Amount) -> Amount {
    amount.checked_sub(taken).unwrap_or(Amount::ZERO)
}
