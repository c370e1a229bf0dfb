//! What an engine hands to the broadcaster, and what it hears back.

use std::fmt;

use arktower_protocol::units::Height;
use arktower_protocol::virtual_tx::TxKind;
use bitcoin::{Amount, FeeRate, Transaction, Txid};
use serde::{Deserialize, Serialize};

/// A signed transaction to get confirmed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Job {
    /// The transaction.
    pub tx: Transaction,
    /// What it does.
    pub role: Role,
    /// The fee that it pays itself.
    pub fee: Amount,
    /// The output from which a child can pay more.
    pub bump: Bump,
    /// The last block in which it should confirm.
    pub deadline: Option<Height>,
}

impl Job {
    /// A virtual transaction, which pays no fee and has an anchor.
    pub fn anchored(tx: Transaction, role: Role, deadline: Option<Height>) -> Self {
        Self { tx, role, fee: Amount::ZERO, bump: Bump::Anchor, deadline }
    }
}

/// The output that a fee child spends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Bump {
    /// The pay-to-anchor output.
    Anchor,
    /// A BIP 86 output of a registered key. If no child spends it, it is swept to the wallet.
    Key {
        /// Its index.
        vout: u32,
    },
    /// The largest output to the wallet, if there is one.
    Wallet,
    /// There is none.
    None,
}

/// What a transaction does. Stored, so it only ever gains variants at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Makes a boarding output.
    Boarding,
    /// Ends a round.
    Commitment,
    /// Funds an instance.
    Collateral,
    /// Funds a member's bond.
    Bond,
    /// Opens an accusation.
    Claim,
    /// Publishes the accuser's trace.
    Assert,
    /// Burns a false accuser's stake.
    Disprove,
    /// Burns the collateral.
    Slash,
    /// Returns the collateral to the operator.
    Release,
    /// Takes back a bond, a stake, a boarding output or a connector.
    Reclaim,
    /// Splits a batch.
    Tree,
    /// Moves a VTXO into a reset output.
    Reset,
    /// Spends reset outputs into new VTXOs.
    Ark,
    /// Gives a swapped VTXO to the operator.
    Forfeit,
    /// Splits a connector.
    Connector,
    /// Moves an output into the wallet.
    Sweep,
    /// Pays from the wallet.
    Send,
    /// Cuts fee coins from a larger coin.
    Split,
}

impl From<TxKind> for Role {
    fn from(kind: TxKind) -> Self {
        match kind {
            TxKind::Tree => Self::Tree,
            TxKind::Reset => Self::Reset,
            TxKind::Ark => Self::Ark,
            TxKind::Forfeit => Self::Forfeit,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// How a job stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobStatus {
    /// The transaction's id.
    pub txid: Txid,
    /// What it does.
    pub role: Role,
    /// How far it has come.
    pub state: JobState,
    /// The deadline that it was given.
    pub deadline: Option<Height>,
    /// Its own fee and its fee child's; nothing if it is conflicted.
    pub fee: Amount,
    /// What held it up at the last try.
    pub error: Option<Obstacle>,
}

impl JobStatus {
    /// The block that holds it.
    pub fn height(&self) -> Option<Height> {
        match self.state {
            JobState::Confirmed { height } => Some(height),
            _ => None,
        }
    }
}

/// How far a job has come. A reorg can take it back from any state but `Cancelled`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum JobState {
    /// It is not in the mempool.
    Waiting,
    /// It is in Core's mempool.
    InMempool,
    /// It is in a block.
    Confirmed {
        /// That block. If all its outputs were spent before it was submitted, a descendant's.
        height: Height,
    },
    /// A block holds another spend of its input, or of an ancestor's.
    Conflicted {
        /// The other spend.
        by: Txid,
        /// That block.
        height: Height,
    },
    /// The engine has withdrawn it.
    Cancelled,
}

impl fmt::Display for JobState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Waiting => "waiting",
            Self::InMempool => "in_mempool",
            Self::Confirmed { .. } => "confirmed",
            Self::Conflicted { .. } => "conflicted",
            Self::Cancelled => "cancelled",
        })
    }
}

/// What keeps a job out of the mempool, or below the fee rate that it needs.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Obstacle {
    /// A parent is unconfirmed.
    #[error("it waits for a parent to confirm")]
    Parent,
    /// A lock time has not passed.
    #[error("it waits for its lock time")]
    LockTime,
    /// An input is neither in the UTXO set nor in the mempool.
    #[error("an input is spent, or does not exist yet")]
    MissingInput,
    /// The cap is too low.
    #[error(
        "it needs {} sat/vB, above the cap of {} sat/vB; raise the cap",
        needed.to_sat_per_vb_ceil(), cap.to_sat_per_vb_floor()
    )]
    FeeCap {
        /// The rate that the market or a pin calls for.
        needed: FeeRate,
        /// The configured cap.
        cap: FeeRate,
    },
    /// The wallet's confirmed coins are too small, or busy with nearer deadlines.
    #[error("it lacks {} sat of confirmed fee coins; deposit to the on-chain wallet", missing.to_sat())]
    NoFeeCoin {
        /// What one more coin would have to hold.
        missing: Amount,
    },
    /// Another spend of an input is in the mempool, and is not to be outbid yet.
    #[error("transaction {0} spends the same input in the mempool")]
    Contested(Txid),
    /// It pays too little, and no child can be added.
    #[error("it pays less than the market asks, and has no free output for a fee child")]
    Unbumpable,
    /// The key of the output to bump from was not registered.
    #[error("the key of its fee output is not registered")]
    UnknownKey,
    /// Core's mempool does not take it.
    #[error("Core refuses it: {0}")]
    Refused(String),
}
