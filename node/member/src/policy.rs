//! The choices that are a member's own.

use arktower_protocol::fees::Fee;
use arktower_protocol::units::Blocks;
use bitcoin::{Amount, Network};
use serde::{Deserialize, Serialize};

/// What a member agrees to, and when it settles. Start from [`Policy::recommended`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Policy {
    /// Whether a receipt from every member ends the wait of 2Δ.
    pub accept_early: bool,
    /// The shortest Δ of an instance that it joins.
    pub min_delta_ms: u32,
    /// The most exposure that it holds, as it tells the other members when it joins.
    pub quota_sat: Option<Amount>,
    /// The flat part of its cap on the operator's fee for one round request.
    pub max_fee_base_sat: Amount,
    /// The proportional part of that cap, in millionths.
    pub max_fee_ppm: u32,
    /// It swaps an accepted payment that is this old.
    pub settle_after_blocks: Blocks,
    /// It swaps a VTXO that is this many payments deep.
    pub settle_depth: u16,
    /// It swaps its accepted payments when the exposure reaches this share of the capacity.
    pub settle_exposure_percent: u8,
    /// What it may spend in all on publishing other members' transactions.
    pub tower_budget_sat: Amount,
    /// With less free disk than this, it takes no payments, and keeps the rest for exits and disputes.
    pub disk_reserve_mb: u32,
}

impl Policy {
    /// The defaults for `network`.
    pub fn recommended(network: Network) -> Self {
        Self {
            accept_early: false,
            min_delta_ms: if network == Network::Regtest { 1 } else { 500 },
            quota_sat: None,
            max_fee_base_sat: Amount::from_sat(5_000),
            max_fee_ppm: 10_000,
            settle_after_blocks: Blocks::new(144),
            settle_depth: 40,
            settle_exposure_percent: 80,
            tower_budget_sat: Amount::ZERO,
            disk_reserve_mb: if network == Network::Regtest { 10 } else { 1_000 },
        }
    }

    pub(crate) fn fee_cap(&self) -> Fee {
        Fee { base: self.max_fee_base_sat, ppm: self.max_fee_ppm }
    }
}
