//! The choices that are an operator's own.

use std::path::PathBuf;
use std::time::Duration;

use arktower_gossip::Peer;
use arktower_protocol::fees::{Fee, FeeSchedule};
use arktower_protocol::limits::MAX_ROUND_LEAVES;
use arktower_protocol::manifest::{MAX_DELTA_MS, PeerKey};
use arktower_protocol::terms::Timing;
use arktower_protocol::units::Blocks;
use bitcoin::{Amount, Network};
use serde::{Deserialize, Serialize};

use crate::Fatal;

/// An Ark's delays and fees, and how its operator runs it. Start from [`Policy::recommended`].
///
/// The first seven fields are the Ark's [`Timing`], and cannot change after the first start.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Policy {
    /// See [`Timing::confirmations`].
    pub confirmations: Blocks,
    /// See [`Timing::margin`].
    pub margin: Blocks,
    /// See [`Timing::commit_delay`].
    pub commit_delay: Blocks,
    /// See [`Timing::exit_delay`].
    pub exit_delay: Blocks,
    /// See [`Timing::boarding_delay`].
    pub boarding_delay: Blocks,
    /// See [`Timing::lifetime`].
    pub lifetime: Blocks,
    /// See [`Timing::depth_limit`].
    pub depth_limit: u16,
    /// The flat fee for boarding.
    pub boarding_fee_sat: Amount,
    /// The fee on boarded value, in millionths.
    pub boarding_fee_ppm: u32,
    /// The flat fee for forfeiting VTXOs.
    pub swap_fee_sat: Amount,
    /// The fee on forfeited value, in millionths.
    pub swap_fee_ppm: u32,
    /// The flat fee for a collaborative exit.
    pub exit_fee_sat: Amount,
    /// The fee on exited value, in millionths.
    pub exit_fee_ppm: u32,
    /// The flat fee for a handover.
    pub handover_fee_sat: Amount,
    /// The fee on value that is handed over, in millionths.
    pub handover_fee_ppm: u32,
    /// The flat fee for a payment.
    pub payment_fee_sat: Amount,
    /// The fee on paid value, in millionths.
    pub payment_fee_ppm: u32,
    /// A round starts this long after its first request.
    pub round_interval_ms: u32,
    /// A round starts as soon as it has this many requests, and takes no more.
    pub round_size: u16,
    /// The time for each signing step of a round.
    pub round_timeout_ms: u32,
    /// Spoiled attempts that earn a ban.
    pub ban_strikes: u8,
    /// How long a ban lasts, and how long a strike counts.
    pub ban_seconds: u32,
    /// Whether every applicant is admitted that was not refused by hand.
    pub admit_all: bool,
    /// The default Δ of a new instance.
    pub delta_ms: u32,
    /// How long a new instance covers new batches, by default.
    pub instance_blocks: Blocks,
    /// The time to post a bond and enrol, or to agree to an early Release.
    pub enrol_timeout_ms: u32,
    /// The time for each signing step of a setup.
    pub setup_timeout_ms: u32,
    /// Whether to set up a successor before an instance stops covering new batches.
    pub rollover: bool,
    /// A second, synchronous copy of the guard's record, best on another disk.
    pub guard_mirror: Option<PathBuf>,
    /// The address of the operator to which users can be handed over.
    pub successor: Option<String>,
    /// The address of the operator from which users are taken over.
    pub predecessor: Option<String>,
}

impl Policy {
    /// The defaults for `network`.
    pub fn recommended(network: Network) -> Self {
        let (timing, is_regtest) = (Timing::recommended(network), network == Network::Regtest);
        let pick = |regtest: u32, elsewhere| if is_regtest { regtest } else { elsewhere };
        let sat = |regtest, elsewhere| Amount::from_sat(pick(regtest, elsewhere).into());
        Self {
            confirmations: timing.confirmations,
            margin: timing.margin,
            commit_delay: timing.commit_delay,
            exit_delay: timing.exit_delay,
            boarding_delay: timing.boarding_delay,
            lifetime: timing.lifetime,
            depth_limit: timing.depth_limit,
            boarding_fee_sat: sat(200, 1_000),
            boarding_fee_ppm: 0,
            swap_fee_sat: sat(100, 200),
            swap_fee_ppm: pick(100, 2_000),
            exit_fee_sat: sat(200, 1_000),
            exit_fee_ppm: 0,
            handover_fee_sat: sat(500, 2_000),
            handover_fee_ppm: 0,
            payment_fee_sat: Amount::ZERO,
            payment_fee_ppm: 0,
            round_interval_ms: pick(300, 60_000),
            round_size: 128,
            round_timeout_ms: pick(20_000, 10_000),
            ban_strikes: 3,
            ban_seconds: pick(60, 3_600),
            admit_all: is_regtest,
            delta_ms: pick(500, 2_000),
            instance_blocks: Blocks::new(pick(1_000, 12_960)),
            enrol_timeout_ms: pick(120_000, 600_000),
            setup_timeout_ms: 120_000,
            rollover: !is_regtest,
            guard_mirror: None,
            successor: None,
            predecessor: None,
        }
    }

    pub(crate) fn timing(&self) -> Timing {
        Timing {
            confirmations: self.confirmations,
            margin: self.margin,
            commit_delay: self.commit_delay,
            exit_delay: self.exit_delay,
            boarding_delay: self.boarding_delay,
            lifetime: self.lifetime,
            depth_limit: self.depth_limit,
        }
    }

    pub(crate) fn fees(&self) -> FeeSchedule {
        FeeSchedule {
            boarding: Fee { base: self.boarding_fee_sat, ppm: self.boarding_fee_ppm },
            swap: Fee { base: self.swap_fee_sat, ppm: self.swap_fee_ppm },
            exit: Fee { base: self.exit_fee_sat, ppm: self.exit_fee_ppm },
            handover: Fee { base: self.handover_fee_sat, ppm: self.handover_fee_ppm },
            payment: Fee { base: self.payment_fee_sat, ppm: self.payment_fee_ppm },
        }
    }

    pub(crate) fn successor(&self) -> Result<Option<PeerKey>, Fatal> {
        peer(self.successor.as_deref(), "successor is no operator's address; copy it again")
    }

    pub(crate) fn predecessor(&self) -> Result<Option<PeerKey>, Fatal> {
        peer(self.predecessor.as_deref(), "predecessor is no operator's address; copy it again")
    }

    /// From a round to its batch's expiry. Users insist on the lifetime, and may be some blocks on.
    pub(crate) fn batch_life(&self) -> Blocks {
        self.lifetime + self.confirmations * 2 + self.commit_delay
    }

    /// Time for two tries at a successor, each of which confirms the bonds and then the collateral.
    pub(crate) fn rollover_lead(&self) -> Blocks {
        (self.margin + self.confirmations) * 4
    }

    pub(crate) fn validate(&self) -> Result<(), Fatal> {
        self.timing().validate()?;
        self.successor().and(self.predecessor())?;
        let timeouts = [self.round_timeout_ms, self.enrol_timeout_ms, self.setup_timeout_ms];
        let rules = [
            (
                (1..=MAX_ROUND_LEAVES).contains(&self.round_size.into()),
                "round_size is out of range; set it between 1 and 4096",
            ),
            (!timeouts.contains(&0), "a time-out is 0 ms; raise it"),
            (self.ban_strikes > 0, "ban_strikes is 0; set it to 1 or more"),
            (
                (1..=MAX_DELTA_MS).contains(&self.delta_ms),
                "delta_ms is out of range; set it between 1 and 600000",
            ),
            (
                !self.rollover || self.instance_blocks > self.rollover_lead() * 2,
                "instance_blocks is too short to roll over; raise it above 8 × (margin + confirmations)",
            ),
        ];
        let broken = rules.into_iter().find(|(holds, _)| !holds);
        broken.map_or(Ok(()), |(_, rule)| Err(Fatal::Policy(rule)))
    }
}

fn peer(address: Option<&str>, otherwise: &'static str) -> Result<Option<PeerKey>, Fatal> {
    let key = |address: &str| address.parse().map(|peer: Peer| peer.key);
    address.map(key).transpose().map_err(|_| Fatal::Policy(otherwise))
}

pub(crate) fn millis(count: u32) -> Duration {
    Duration::from_millis(count.into())
}
