//! The amounts and delays of an instance, worked out from the weights of its transactions.

use arktower_protocol::limits::{DUST, MAX_MEMBERS};
use arktower_protocol::manifest::{InstanceTerms, MAX_DELTA_MS};
use arktower_protocol::terms::Timing;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, FeeRate, Weight};

use crate::blueprint::Blueprint;
use crate::error::Result;
use crate::graph::{Amounts, fee};
use crate::program::PROGRAM_VERSION;

/// Every node relays a transaction that pays this much.
const MIN_FEE_RATE: FeeRate = FeeRate::from_sat_per_kwu(250);
const MAX_FEE_RATE: FeeRate = FeeRate::from_sat_per_kwu(250_000);
/// The going fee rate is assumed to stay within this multiple of the base rate.
const FEE_RISE: u64 = 20;
/// A fee child with a CPFP output, two fee coins and change, all taproot.
const FEE_CHILD: Weight = Weight::from_wu(904);
/// The most that a member's Slash must outbid: version 3's largest transaction and child. A txid
/// does not cover witnesses, so a puppet can swell its own Slash, and leave it just short of a block.
pub const RIVAL_SLASH: Weight = Weight::from_vb_unchecked(10_000 + 1_000);
/// An operator that pays the going rate is assumed to get two fifths of each block.
const DISPROVES_PER_BLOCK: usize = 4;

/// Why an instance's terms would not protect both sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unsafe {
    /// The instance runs another version of the program.
    #[error(
        "the instance runs dispute program {0}, but this node runs {PROGRAM_VERSION}; upgrade the older side"
    )]
    Program(u16),
    /// The base fee rate is out of range.
    #[error("the base fee rate is out of range; set it between 1 and 1000 sat/vB")]
    FeeRate,
    /// There are no members, or too many.
    #[error("an instance cannot have {0} members; it takes 1 to {MAX_MEMBERS}")]
    Members(usize),
    /// Δ is zero or too long.
    #[error("Δ is out of range; set it between 1 and {MAX_DELTA_MS} ms")]
    Delta,
    /// The bond is not what the graph spends.
    #[error("the bond does not fit the base fee rate; set it to {} sat", .0.to_sat())]
    Bond(Amount),
    /// f would leave an accuser out of pocket.
    #[error("the fee allowance does not pay for a dispute; raise it to {} sat", .0.to_sat())]
    FeeAllowance(Amount),
    /// The collateral leaves nothing to burn, or is more than can exist.
    #[error("the collateral is out of range; set it between {} sat and 21 million bitcoin", .0.to_sat())]
    Collateral(Amount),
    /// t_d is too short for every member's Disprove, or too long for a relative lock.
    #[error("the disprove window is out of range; set it between {0} and 65535 blocks")]
    DisproveWindow(Blocks),
    /// No dispute could end before T_r.
    #[error("the release height leaves no time for a dispute; raise it to {0} or more")]
    ReleaseHeight(Height),
}

/// What an instance needs at one base fee rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plan {
    /// The rate that every presigned transaction pays by itself.
    pub fee_rate: FeeRate,
    /// Each member's bond: the stake, and the base fees of Claim and Assert.
    pub bond: Amount,
    /// The least f: the whole cost of a dispute at twenty times the base rate.
    pub fee_allowance: Amount,
    /// The least t_d.
    pub disprove_window: Blocks,
    /// What a member needs in its wallet to raise its dispute to twenty times the base rate, and to
    /// outbid a [`RIVAL_SLASH`] at that rate.
    pub member_reserve: Amount,
    /// What the operator needs for the same rise, if every member accuses it falsely at once.
    pub operator_reserve: Amount,
}

impl Plan {
    /// Plans an instance of at most `members`.
    pub fn new(bp: &Blueprint, timing: &Timing, members: usize, fee_rate: FeeRate) -> Result<Self> {
        if !(MIN_FEE_RATE..=MAX_FEE_RATE).contains(&fee_rate) {
            return Err(Unsafe::FeeRate.into());
        }
        if !(1..=MAX_MEMBERS).contains(&members) {
            return Err(Unsafe::Members(members).into());
        }
        let weights = bp.weights();
        let base = |weight| fee(weight, fee_rate);
        let bump = |weight| (base(weight) + base(FEE_CHILD)) * FEE_RISE - base(weight);
        let accusation = [weights.claim, weights.assert, weights.slash];
        let bumps: Amount = accusation.into_iter().map(bump).sum();
        let member_reserve = bumps + base(RIVAL_SLASH) * FEE_RISE;
        Ok(Self {
            fee_rate,
            bond: Amounts::new(&weights, fee_rate).bond,
            fee_allowance: member_reserve + accusation.into_iter().map(base).sum(),
            disprove_window: least_window(timing, members),
            member_reserve,
            operator_reserve: bump(weights.disprove) * members as u64,
        })
    }

    /// The terms under which a Slash burns `capacity`.
    pub fn terms(&self, capacity: Amount, delta_ms: u32, release_height: Height) -> InstanceTerms {
        InstanceTerms {
            program_version: PROGRAM_VERSION,
            delta_ms,
            disprove_window: self.disprove_window,
            release_height,
            collateral: capacity.checked_add(self.fee_allowance).unwrap_or(Amount::MAX),
            fee_allowance: self.fee_allowance,
            bond: self.bond,
            fee_rate: self.fee_rate,
        }
    }
}

/// A reorg can reveal an Assert k blocks late. Then comes the wait for a block, and the queue.
pub(crate) fn least_window(timing: &Timing, members: usize) -> Blocks {
    timing.confirmations + timing.margin + Blocks::one_each(members.div_ceil(DISPROVES_PER_BLOCK))
}

/// Blocks from the start of a dispute until its Slash is k deep. Claim, Assert and Slash each wait
/// for their parent, and each may take the whole margin.
pub fn dispute_blocks(timing: &Timing, instance: &InstanceTerms) -> Blocks {
    timing.margin * 3 + instance.disprove_window + timing.confirmations
}

/// Checks that an instance of `members`, set up at `tip`, protects both sides.
pub fn check_terms(
    bp: &Blueprint,
    timing: &Timing,
    instance: &InstanceTerms,
    members: usize,
    tip: Height,
) -> Result<Plan> {
    if instance.program_version != PROGRAM_VERSION {
        return Err(Unsafe::Program(instance.program_version).into());
    }
    let plan = Plan::new(bp, timing, members, instance.fee_rate)?;
    let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(otherwise) };
    require((1..=MAX_DELTA_MS).contains(&instance.delta_ms), Unsafe::Delta)?;
    require(instance.bond == plan.bond, Unsafe::Bond(plan.bond))?;
    require(
        instance.fee_allowance >= plan.fee_allowance,
        Unsafe::FeeAllowance(plan.fee_allowance),
    )?;
    let least = instance.fee_allowance.checked_add(DUST).unwrap_or(Amount::MAX);
    require((least..=Amount::MAX_MONEY).contains(&instance.collateral), Unsafe::Collateral(least))?;
    require(
        (plan.disprove_window..=Blocks::MAX_RELATIVE).contains(&instance.disprove_window),
        Unsafe::DisproveWindow(plan.disprove_window),
    )?;
    let least = tip + timing.confirmations + dispute_blocks(timing, instance);
    require(instance.release_height >= least, Unsafe::ReleaseHeight(least))?;
    Ok(plan)
}
