//! The limits of a chain.

use bitcoin::Weight;

use crate::error::{Error, Result};

/// Core refuses a mempool that cannot hold 40 full clusters.
const MIN_MEMPOOL_MB: u32 = 5;
/// What Core keeps free in a block for the header and the coinbase.
pub(crate) const RESERVED_WEIGHT: Weight = Weight::from_wu(8_000);

/// The limits of a chain. The defaults are Bitcoin Core's.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The memory that the mempool may take, in megabytes.
    pub mempool_mb: u32,
    /// The weight up to which blocks are filled from the mempool.
    pub block_weight: Weight,
}

impl Default for Options {
    fn default() -> Self {
        Self { mempool_mb: 300, block_weight: Weight::MAX_BLOCK }
    }
}

impl Options {
    /// The smallest mempool that Core allows, which is cheap to fill.
    pub fn tight() -> Self {
        Self::default().with_mempool_mb(MIN_MEMPOOL_MB)
    }

    /// Sets the mempool's limit, of 5 MB or more.
    pub fn with_mempool_mb(self, mempool_mb: u32) -> Self {
        Self { mempool_mb, ..self }
    }

    /// Sets the weight of a full block, from 8,000 to 4,000,000 WU.
    pub fn with_block_weight(self, block_weight: Weight) -> Self {
        Self { block_weight, ..self }
    }

    pub(crate) fn check(self) -> Result<()> {
        if self.mempool_mb < MIN_MEMPOOL_MB {
            return Err(Error::Option("the mempool's limit must be at least 5 MB"));
        }
        if !(RESERVED_WEIGHT..=Weight::MAX_BLOCK).contains(&self.block_weight) {
            return Err(Error::Option("the block weight must be from 8,000 to 4,000,000 WU"));
        }
        Ok(())
    }
}
