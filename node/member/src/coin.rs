//! A VTXO that this node owns, and what the node is doing with it.

use arktower_api::member::VtxoState;
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::terms::Timing;
use arktower_protocol::units::Height;
use arktower_protocol::vtxo::Vtxo;
use bitcoin::{Amount, Txid};
use serde::{Deserialize, Serialize};

use crate::journal::ActivityId;
use crate::swap::round_blocks;

/// A sum that cannot overflow, though a cheating operator can sign more than there is.
pub(crate) fn total(amounts: impl IntoIterator<Item = Amount>) -> Amount {
    amounts.into_iter().fold(Amount::ZERO, |sum, next| sum.checked_add(next).unwrap_or(Amount::MAX))
}

/// What protects a coin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// Nobody else has owned it since its batch.
    Final,
    /// Its payment has yet to be judged for good.
    Checking,
    /// The collateral.
    Backed,
    /// Nothing, until it is swapped.
    Unbacked,
    /// Its payment conflicts with another.
    Rejected,
    /// The operator says that it was spent after the backup that it came from. It counts for
    /// nothing, but is watched as if that were a lie.
    Disowned,
}

/// What a coin is taken up with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Task {
    Idle,
    Sending(Txid),
    Swapping(ActivityId),
    Exiting(ActivityId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Coin {
    pub(crate) vtxo: Vtxo,
    /// Held here and not only in the ledger, so that an exit depends on nothing else.
    pub(crate) history: VerifiedHistory,
    pub(crate) standing: Standing,
    pub(crate) task: Task,
    /// The received payment that it came from, as an output or as change.
    pub(crate) payment: Option<ActivityId>,
    /// The tip when that payment, or else the coin, arrived.
    pub(crate) since: Height,
    /// Set once the operator holds a forfeit: the last height at which to start an exit so that,
    /// should the commitment appear late, the VTXO that it pays for can still exit.
    pub(crate) pledged: Option<Height>,
    /// The chain shows no way to it. A reorg can undo that, so it is kept until it expires.
    pub(crate) lost: bool,
    /// It was in a request that failed, and is asked for alone so that it holds up no other.
    pub(crate) alone: bool,
    /// The user has been told that its deadline is near.
    pub(crate) warned: bool,
}

impl Coin {
    pub(crate) fn new(vtxo: Vtxo, history: VerifiedHistory, since: Height) -> Self {
        Self {
            standing: if vtxo.foreign { Standing::Checking } else { Standing::Final },
            task: Task::Idle,
            payment: None,
            pledged: None,
            lost: false,
            alone: false,
            warned: false,
            vtxo,
            history,
            since,
        }
    }

    pub(crate) fn amount(&self) -> Amount {
        self.vtxo.spec.amount
    }

    /// Whether it counts for nothing.
    pub(crate) fn is_void(&self) -> bool {
        !self.is_defended() || self.standing == Standing::Disowned
    }

    /// Whether the node answers a threat to it.
    pub(crate) fn is_defended(&self) -> bool {
        !self.lost && self.standing != Standing::Rejected
    }

    /// Whether it can go into a round.
    pub(crate) fn is_swappable(&self) -> bool {
        self.task == Task::Idle
            && !self.is_void()
            && !self.is_contract()
            && self.standing != Standing::Checking
    }

    pub(crate) fn is_contract(&self) -> bool {
        self.vtxo.spec.is_contract()
    }

    pub(crate) fn is_exiting(&self) -> bool {
        matches!(self.task, Task::Exiting(_))
    }

    /// The height at which the node stops waiting for the operator.
    pub(crate) fn exit_by(&self, timing: &Timing) -> Height {
        let transactions = self.history.transactions().len();
        let claims = self.history.steps().iter().filter_map(|step| {
            step.step().scripted()?.claim()?.contract.time_out_for(step.sender()?)
        });
        // A claim must be deep before a rival path opens. If it is too late for that, a swap is
        // the quickest way to safety, and gets one try.
        let before_rival = claims.min().map(|time_out| {
            let deadline = timing.exit_deadline(time_out, transactions) - timing.confirmations;
            if deadline < self.since { self.since + round_blocks(timing) } else { deadline }
        });
        let others = self.pledged.into_iter().chain(before_rival);
        others.fold(timing.exit_deadline(self.vtxo.expiry, transactions), Height::min)
    }

    pub(crate) fn state(&self) -> VtxoState {
        match (self.task, self.standing) {
            _ if self.is_void() => VtxoState::Void,
            (Task::Exiting(_), _) => VtxoState::Exiting,
            (Task::Swapping(_), _) => VtxoState::Swapping,
            (Task::Sending(_), _) => VtxoState::Sending,
            _ if self.is_contract() => VtxoState::Locked,
            // A forfeit is a signed conflict with any payment from it, and with the change.
            _ if self.pledged.is_some() => VtxoState::Pending,
            (_, Standing::Final) => VtxoState::Final,
            (_, Standing::Backed) => VtxoState::Instant,
            _ => VtxoState::Pending,
        }
    }
}
