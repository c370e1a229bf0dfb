//! Whether the node can rely on its view of the chain.

use std::fmt;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use arktower_protocol::units::{Blocks, Height};
use bitcoin::Network;
use serde::{Deserialize, Serialize};

use crate::RpcError;
use crate::rpc::Survey;

/// The first Core that relays a zero-fee parent with an ephemeral anchor.
const MIN_VERSION: u32 = 29_00_00;
/// A header comes a moment before its block, which is no reason to stop.
const MAX_HEADER_LEAD: Blocks = Blocks::new(2);
/// How long an answer from Core counts as recent.
const MAX_SILENCE: Duration = Duration::from_secs(30);
/// Eighteen block intervals: by chance once in 66 million, with room for loose time stamps.
const MAX_TIP_AGE: Duration = Duration::from_secs(3 * 60 * 60);

/// Why the node cannot see the chain.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Blind {
    /// The node has not asked Core yet.
    #[error("the node has not heard from Core yet; wait a moment")]
    Starting,
    /// Core gives no usable answer.
    #[error(transparent)]
    Unreachable(#[from] RpcError),
    /// Core is behind the network.
    #[error("Core is still syncing (block {blocks} of {headers}); wait until it has caught up")]
    Syncing {
        /// Its tip.
        blocks: Height,
        /// The highest block known to exist.
        headers: Height,
    },
    /// Core cannot relay an exit.
    #[error("Core {} cannot relay an exit; upgrade to 29 or later", version / 10_000)]
    TooOld {
        /// Its version number, such as 280100.
        version: u32,
    },
    /// Core follows another chain.
    #[error("Core is on {found:?}, but this node is on {expected}; point it at another Core")]
    WrongNetwork {
        /// Core's name for its chain.
        found: String,
        /// The node's network.
        expected: Network,
    },
    /// Core has deleted a block that the node has not read.
    #[error(
        "Core has pruned block {needed}, which this node has not read; point it at a Core that \
         has the block, or let Core download the chain again"
    )]
    Pruned {
        /// The next block to read.
        needed: Height,
    },
    /// The node is behind Core.
    #[error("the node is reading missed blocks ({height} of {tip}); wait until it has caught up")]
    Replaying {
        /// The last block read.
        height: Height,
        /// Core's tip.
        tip: Height,
    },
    /// Core may be cut off from the network.
    #[error("Core's last block is {minutes} minutes old; check its peers and this machine's clock")]
    StaleTip {
        /// The tip's age.
        minutes: u64,
    },
    /// The node itself has not asked lately.
    #[error("the node has not heard from Core lately; check this machine's load")]
    Silent,
}

/// A reorg deeper than the Ark assumes. It stands until a person clears it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alarm {
    /// How many blocks were undone.
    pub depth: Blocks,
    /// The lowest of them.
    pub height: Height,
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "a reorg undid {} blocks from height {}, more than the Ark assumes; check Core and \
             this node's balances, then run `arktower clear-alarm`",
            self.depth, self.height
        )
    }
}

pub(crate) fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// What was true when the node last surveyed Core and found itself at the tip.
pub(crate) struct View {
    pub(crate) surveyed: Instant,
    pub(crate) heard: Instant,
    /// The tip's age at the survey; none on regtest, where blocks come on demand.
    tip_age: Option<Duration>,
}

impl View {
    pub(crate) fn new(survey: &Survey, network: Network, now: Instant) -> Self {
        let age = unix_time().saturating_sub(Duration::from_secs(survey.time));
        Self { surveyed: now, heard: now, tip_age: (network != Network::Regtest).then_some(age) }
    }

    pub(crate) fn check(&self, now: Instant) -> Result<(), Blind> {
        if now.saturating_duration_since(self.heard) > MAX_SILENCE {
            return Err(Blind::Silent);
        }
        match self.tip_age.map(|age| age + now.saturating_duration_since(self.surveyed)) {
            Some(age) if age > MAX_TIP_AGE => Err(Blind::StaleTip { minutes: age.as_secs() / 60 }),
            _ => Ok(()),
        }
    }
}

impl Survey {
    /// Whether this Core is one to follow at all.
    pub(crate) fn check_fit(&self, network: Network) -> Result<(), Blind> {
        if self.chain != network.to_core_arg() {
            return Err(Blind::WrongNetwork { found: self.chain.clone(), expected: network });
        }
        if self.version < MIN_VERSION {
            return Err(Blind::TooOld { version: self.version });
        }
        Ok(())
    }

    pub(crate) fn check_synced(&self, network: Network) -> Result<(), Blind> {
        // A regtest Core calls itself starting whenever its tip is old.
        if (self.is_starting && network != Network::Regtest)
            || self.headers.since(self.blocks) > MAX_HEADER_LEAD
        {
            return Err(Blind::Syncing { blocks: self.blocks, headers: self.headers });
        }
        Ok(())
    }
}
