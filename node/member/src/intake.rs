//! The one door through which others' payments enter the ledger.

use std::time::Duration;

use arktower_api::{Error, ErrorKind};
use arktower_ledger::acceptance::Reason;
use arktower_protocol::Invalid;
use arktower_protocol::history::{History, VerifiedHistory};
use arktower_protocol::messages::member::Receipt;

use crate::fault::{Fault, Result, refuse};
use crate::node::Node;
use crate::outbox::Topic;

/// An invalid history can cost a thousand signature checks, and the network's own penalty comes only
/// after all that is queued. So its author's next ones go unread for this long.
pub(crate) const SHUN: Duration = Duration::from_secs(10);
/// Invalid entries after which the rest of a page goes unread.
const MAX_BAD_ENTRIES: usize = 3;
/// The pause before a page that this node could not take is asked for again.
const DEFERRAL: Duration = Duration::from_secs(2);

/// How a page of a member's log, or of the inbox, was read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    Clean,
    /// All that was valid in it is taken.
    Flawed,
    /// It must be read again.
    Unfinished,
}

/// Whether a payment was not taken for a trouble of this node's, and by no fault of its source.
pub(crate) fn is_deferral(error: &Error) -> bool {
    error.kind == ErrorKind::Unavailable
}

impl Node {
    /// Records a payment, and tells whether the ledger holds the locks that its receipt promises.
    pub(crate) fn take_payment(&mut self, history: &History) -> Result<(Receipt, bool)> {
        self.check_room()?;
        // Most payments add one step at most to what is known, and change no coin of this node's.
        if let Some(extension) = self.ledger.verify_extension(history)? {
            let evidence = self.ledger.stage_extension(&extension)?.evidence;
            let mut taken = Ok(());
            if self.bearing(extension.tip())?.is_some() {
                taken = self.take_history(history).map(drop);
            }
            self.found(evidence)?;
            self.excuse(taken)?;
            return Ok((extension.receipt(), self.ledger.locks(&extension)?));
        }
        let history = self.take_history(history)?;
        let is_locked = self.ledger.evidence().is_none() && !self.ledger.conflicts(&history)?;
        Ok((Receipt::of(&history), is_locked))
    }

    /// Verifies and records a history from anywhere, and takes what it pays to this node.
    pub(crate) fn take_history(&mut self, history: &History) -> Result<VerifiedHistory> {
        self.check_room()?;
        let history = match self.ledger.verify(history) {
            Err(Invalid::DoubleSign(evidence)) => {
                self.spread_evidence(*evidence)?;
                return Err(Invalid::DoubleSign(evidence).into());
            }
            verified => verified?,
        };
        let evidence = self.ledger.record(&history)?.evidence;
        let collected = match self.collect(&history) {
            Err(fatal @ Fault::Fatal(_)) => return Err(fatal),
            collected => collected,
        };
        self.found(evidence)?;
        self.excuse(collected)?;
        Ok(history)
    }

    /// Whoever passed a history on has checked no more than its signatures, and is not to blame for
    /// outputs that cannot be taken.
    fn excuse(&mut self, collected: Result<()>) -> Result<()> {
        if matches!(&collected, Err(Fault::Passing(error)) if is_deferral(error)) {
            return collected;
        }
        self.uncollected += usize::from(collected.is_err());
        self.tolerate(collected)
    }

    /// Leaves a payment for later: the node accepts nothing until it has read the members' logs.
    pub(crate) fn defer(&mut self, cause: Error) -> Result<()> {
        self.peers.handle_gap();
        self.tolerate(Err(cause.into()))
    }

    /// Takes each entry of a page. One bad entry must not hide those behind it.
    pub(crate) fn read_page<T>(
        &mut self,
        topic: Topic,
        entries: Vec<T>,
        take: impl Fn(&mut Self, T) -> Result<()>,
    ) -> Result<Reading> {
        let (mut bad, mut is_deferred) = (0, false);
        for entry in entries {
            let taken = take(self, entry);
            match &taken {
                Err(Fault::Passing(error)) if is_deferral(error) => is_deferred = true,
                taken => bad += usize::from(taken.is_err()),
            }
            self.tolerate(taken)?;
            if bad == MAX_BAD_ENTRIES {
                break;
            }
        }
        if is_deferred || bad == MAX_BAD_ENTRIES {
            self.rest(topic, if bad > 0 { SHUN } else { DEFERRAL });
            return Ok(Reading::Unfinished);
        }
        Ok(if bad > 0 { Reading::Flawed } else { Reading::Clean })
    }

    /// The operator can sign steps without end, and a node with a full disk could not accuse it.
    fn check_room(&self) -> Result<()> {
        if self.is_disk_low { refuse(ErrorKind::Unavailable, Reason::LowDisk) } else { Ok(()) }
    }

    pub(crate) fn measure_disk(&mut self) {
        let reserve = u64::from(self.policy.disk_reserve_mb) * 1_000_000;
        self.is_disk_low = self.store.free_bytes().is_some_and(|free| free < reserve);
    }
}
