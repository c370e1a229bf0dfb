//! The seven rules by which a member accepts a payment.

use arktower_protocol::history::{VerifiedHistory, VerifiedStep};
use arktower_protocol::manifest::Manifest;
use arktower_protocol::onchain::{OutputState, PathState};
use arktower_protocol::units::{Blocks, Height};
use arktower_store::StoreError;
use bitcoin::{Amount, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::{Ledger, Window};

/// Why a payment is not accepted. Stored, so it only ever gains variants at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// Rule 1.
    #[error("its batch is not on chain, or something else has spent it")]
    NoBatch,
    /// Rule 1.
    #[error("its batch does not have enough confirmations yet")]
    ShallowBatch,
    /// Rule 1.
    #[error("a sender in its history is not a member")]
    OutsideSender,
    /// Rule 2.
    #[error("the operator signed a conflicting transaction")]
    Conflict,
    /// Rule 2.
    #[error("part of its history is going on chain, where an earlier owner could take it")]
    Unrolled,
    /// Rule 3.
    #[error("it could not be broadcast to the other members")]
    NotBroadcast,
    /// Rule 3.
    #[error("the wait for conflicts is not over")]
    TooEarly,
    /// Rule 4.
    #[error("too few members have signed a receipt")]
    NoQuorum,
    /// Rule 4.
    #[error("the ledger has not caught up with enough members")]
    NotCaughtUp,
    /// Rule 4.
    #[error("the node has no fresh view of the chain")]
    Blind,
    /// Rule 5.
    #[error("the exposure would reach the collateral's capacity")]
    OverCapacity,
    /// Rule 5.
    #[error("this member's share of the exposure would exceed its quota")]
    OverQuota,
    /// Rule 6.
    #[error("it expires too soon to be taken on chain")]
    ExpiresTooSoon,
    /// Rule 6.
    #[error("the collateral returns to the operator before a dispute about it could end")]
    OutlivesCollateral,
    /// Rule 7.
    #[error("this node is not a member of a collateral instance")]
    NotMember,
    /// Rule 7.
    #[error("the collateral is spent, or does not have enough confirmations")]
    NoCollateral,
    /// Rule 7.
    #[error("this member's bond is spent, or does not have enough confirmations")]
    NoBond,
    /// Rule 7.
    #[error("the on-chain wallet could not pay for an exit and a dispute")]
    NoFeeReserve,
    /// Rule 7.
    #[error("the operator is known to have signed twice")]
    OperatorCheated,
    /// Rule 2. One of the two is false, and the operator alone can forge such a path, so this is no
    /// ground to reject.
    #[error("the ledger holds another path from the same batch")]
    Locked,
    /// Rule 1.
    #[error("it comes from a contract that the operator could sign away without a double-sign")]
    Contract,
    /// Rule 4.
    #[error("the ledger takes no payments, as the disk has less than member.disk_reserve_mb free")]
    LowDisk,
}

impl Reason {
    /// Whether the payment is not the user's money at all. Otherwise it only lacks fast finality.
    pub fn is_rejection(self) -> bool {
        matches!(self, Self::NoBatch | Self::Conflict)
    }

    /// Whether another window may soon succeed.
    pub fn is_passing(self) -> bool {
        use Reason::*;
        matches!(self, ShallowBatch | NotBroadcast | TooEarly | NoQuorum | NotCaughtUp | Blind)
    }
}

/// A member's place in one instance, as the chain shows it now.
#[derive(Clone, Debug)]
pub struct Cover<'a> {
    /// The instance.
    pub manifest: &'a Manifest,
    /// The member.
    pub member: XOnlyPublicKey,
    /// The collateral output.
    pub collateral: OutputState,
    /// The member's bond.
    pub bond: OutputState,
    /// From evidence to a confirmed Slash.
    pub dispute_blocks: Blocks,
    /// Whether the fee reserve can pay for this payment's exit and a dispute.
    pub fee_reserve: bool,
    /// How many members, this one included, the ledger has caught up with since it was offline.
    pub caught_up_with: usize,
    /// Whether a receipt from every member may end the wait.
    pub accept_early: bool,
}

/// Applies the rules that need no instance. A payment that fails them is in danger or worthless.
///
/// `history` has verified, which is the part of rule 1 that needs no chain.
pub fn screen(
    ledger: &Ledger,
    history: &VerifiedHistory,
    path: &PathState,
) -> Result<Result<(), Reason>, StoreError> {
    let depth = ledger.terms.timing.confirmations;
    Ok(first_failure([
        (Reason::Conflict, !ledger.is_double_signed(history)? && path.contested.is_empty()),
        (Reason::NoBatch, path.lost.is_none()),
        (Reason::Unrolled, path.is_quiet()),
        (Reason::Locked, !ledger.conflicts(history)?),
        (Reason::ShallowBatch, path.batches.values().all(|found| *found >= depth)),
    ]))
}

/// Applies all seven rules. Lasting reasons come before passing ones, as they say what to do.
///
/// `tip` and `path` must come from a fresh view of the chain.
pub fn judge(
    ledger: &Ledger,
    history: &VerifiedHistory,
    window: &Window,
    (tip, path): (Height, &PathState),
    cover: &Cover<'_>,
) -> Result<Result<(), Reason>, StoreError> {
    let manifest = cover.manifest;
    let intact = |state: &OutputState| {
        state.confirmations() >= ledger.terms.timing.confirmations && state.spender().is_none()
    };
    let mut senders = history.steps().iter().filter_map(|step| step.sender());
    let (quorum, receipts) = (usize::from(manifest.quorum), window.receipts(manifest));
    let unanimous = cover.accept_early && receipts == manifest.members.len();
    let waited = window.listened().map(|listened| listened >= 2 * manifest.instance.delta());
    let standing = first_failure([
        (Reason::OperatorCheated, ledger.evidence().is_none()),
        (Reason::NoCollateral, intact(&cover.collateral)),
        (Reason::NoBond, intact(&cover.bond)),
        (Reason::Contract, history.steps().iter().all(|step| is_accountable(step, tip))),
        (Reason::OutsideSender, senders.all(|sender| manifest.member(sender).is_some())),
        (Reason::NoFeeReserve, cover.fee_reserve),
    ]);
    let network = first_failure([
        (Reason::NotBroadcast, waited.is_some()),
        (Reason::TooEarly, unanimous || waited == Some(true)),
        (Reason::NoQuorum, receipts >= quorum),
        (Reason::NotCaughtUp, cover.caught_up_with >= quorum),
    ]);
    let backed = is_backed(ledger, history, tip, manifest, cover.member, cover.dispute_blocks);
    Ok(screen(ledger, history, path)?.and(standing).and(backed).and(network))
}

/// Rules 5 and 6, which a sender applies to its change too. `history` must be recorded.
pub fn is_backed(
    ledger: &Ledger,
    history: &VerifiedHistory,
    tip: Height,
    manifest: &Manifest,
    member: XOnlyPublicKey,
    dispute_blocks: Blocks,
) -> Result<(), Reason> {
    let (_, entry) = manifest.member(member).ok_or(Reason::NotMember)?;
    let expiry = history.expiry();
    let exit_by = ledger.terms.timing.exit_deadline(expiry, history.transactions().len());
    first_failure([
        (Reason::OverCapacity, ledger.exposure() < manifest.instance.capacity()),
        (Reason::OverQuota, ledger.share(member) <= entry.quota.unwrap_or(Amount::MAX)),
        (Reason::ExpiresTooSoon, tip < exit_by),
        (Reason::OutlivesCollateral, expiry + dispute_blocks < manifest.instance.release_height),
    ])
}

/// A second collaborative leaf is a spend that is no evidence, and so is a unilateral one while
/// the reset cannot confirm.
fn is_accountable(step: &VerifiedStep, tip: Height) -> bool {
    step.step().scripted().and_then(|scripted| scripted.claim()).is_none_or(|claim| {
        claim.contract.collaborative().count() == 1
            && claim.path().is_ok_and(|path| path.locks().0 <= tip)
    })
}

fn first_failure<const N: usize>(rules: [(Reason, bool); N]) -> Result<(), Reason> {
    rules.into_iter().find(|(_, holds)| !holds).map_or(Ok(()), |(reason, _)| Err(reason))
}
