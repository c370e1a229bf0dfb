//! Block heights and block counts.

use std::fmt;
use std::ops::{Add, Mul, Sub};

use bitcoin::Sequence;
use bitcoin::absolute::{LOCK_TIME_THRESHOLD, LockTime};
use serde::{Deserialize, Serialize};

/// A block height. It stays below the value from which Script reads a lock as a time stamp.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(try_from = "u32")]
pub struct Height(u32);

impl Height {
    /// The highest height that a lock can name.
    pub const MAX: Self = Self(LOCK_TIME_THRESHOLD - 1);

    /// The given height, or [`Height::MAX`] if it is higher.
    pub const fn new(height: u32) -> Self {
        if height > Self::MAX.0 { Self::MAX } else { Self(height) }
    }

    /// The height as a number.
    pub const fn get(self) -> u32 {
        self.0
    }

    /// The lock time of a transaction that can be relayed once the tip has this height.
    pub fn lock_time(self) -> LockTime {
        LockTime::from_consensus(self.0)
    }

    /// Blocks from `earlier` to this height; zero if `earlier` is later.
    pub const fn since(self, earlier: Self) -> Blocks {
        Blocks(self.0.saturating_sub(earlier.0))
    }
}

impl TryFrom<u32> for Height {
    type Error = &'static str;

    fn try_from(height: u32) -> Result<Self, Self::Error> {
        if height > Self::MAX.0 {
            Err("a height must be below 500,000,000")
        } else {
            Ok(Self(height))
        }
    }
}

/// A number of blocks. Arithmetic saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Blocks(u32);

impl Blocks {
    /// No blocks.
    pub const ZERO: Self = Self(0);
    /// The longest relative lock that BIP 68 can express.
    pub const MAX_RELATIVE: Self = Self(u16::MAX as u32);

    /// The given count.
    pub const fn new(count: u32) -> Self {
        Self(count)
    }

    /// The blocks that `transactions` need when relay admits one of them a block.
    pub fn one_each(transactions: usize) -> Self {
        Self(u32::try_from(transactions).unwrap_or(u32::MAX))
    }

    /// The count as a number.
    pub const fn get(self) -> u32 {
        self.0
    }

    /// The relative lock of this length. Validated parameters never exceed [`Self::MAX_RELATIVE`].
    pub fn sequence(self) -> Sequence {
        Sequence::from_height(u16::try_from(self.0).unwrap_or(u16::MAX))
    }
}

impl Add<Blocks> for Height {
    type Output = Self;

    fn add(self, blocks: Blocks) -> Self {
        Self::new(self.0.saturating_add(blocks.0))
    }
}

impl Sub<Blocks> for Height {
    type Output = Self;

    fn sub(self, blocks: Blocks) -> Self {
        Self(self.0.saturating_sub(blocks.0))
    }
}

impl Add for Blocks {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Blocks {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Mul<u32> for Blocks {
    type Output = Self;

    fn mul(self, times: u32) -> Self {
        Self(self.0.saturating_mul(times))
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Blocks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
