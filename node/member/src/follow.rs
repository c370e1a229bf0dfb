//! The chain follower: blocks in, evidence out, and the rounds of the watchtower.

use std::time::Duration;

use arktower_api::ErrorKind;
use arktower_chain::{Block, Event};
use arktower_protocol::onchain::{OutputState, PathState};
use arktower_protocol::units::Height;
use bitcoin::{Network, OutPoint};

use crate::fault::{Result, refuse};
use crate::node::Node;
use crate::outbox::Topic;

/// Blocks read in one turn, so that a long replay leaves room for the API and the network.
const BLOCKS_AT_ONCE: usize = 32;
/// The time between looks at a quiet chain. A payment's verdict takes a look of its own.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// For so long after a block the node looks at every tick, as more may be on their way.
const RESTLESS: Duration = Duration::from_secs(2);

impl Node {
    /// The last block that the node has processed.
    pub(crate) fn height(&self) -> Height {
        self.chain.height().unwrap_or_default()
    }

    /// Reads any new blocks, and returns the tip if the node can vouch for it.
    pub(crate) fn look(&mut self) -> Result<Height> {
        for _ in 0..BLOCKS_AT_ONCE {
            match self.chain.next_event(self.now)? {
                None => break,
                Some(Event::Connected(block)) => self.handle_block(&block)?,
                Some(Event::Disconnected { height, .. }) => {
                    self.unsight_commitments(height);
                    self.unsight_disputes(height);
                }
            }
            self.commit()?;
            self.chain.acknowledge()?;
            self.watch_soon();
            self.rest(Topic::Block, RESTLESS);
        }
        self.chain.sight(self.now).or_else(|blind| refuse(ErrorKind::Unavailable, blind))
    }

    fn handle_block(&mut self, block: &Block) -> Result<()> {
        let mut signatures = Vec::new();
        for seen in &block.transactions {
            self.sight_commitment(&seen.tx, block.height);
            self.sight_contracts(&seen.tx);
            self.sight_bonds(&seen.tx, block.height);
            self.sight_dispute(&seen.tx, block.height)?;
            let before = signatures.len();
            signatures.extend(seen.bonded_signatures(self.terms.keys.bonded));
            if signatures.len() > before {
                self.guard_outputs(&seen.tx)?;
            }
        }
        let evidence = self.ledger.observe(signatures)?;
        self.found(evidence)
    }

    /// Reads the operator's signatures from mempool transactions that spend a path otherwise.
    pub(crate) fn take_mempool_evidence(&mut self, path: &PathState) -> Result<()> {
        for (_, txid) in &path.contested {
            if let Some(seen) = self.chain.mempool_transaction(*txid)? {
                let evidence =
                    self.ledger.observe(seen.bonded_signatures(self.terms.keys.bonded))?;
                self.found(evidence)?;
            }
        }
        Ok(())
    }

    pub(crate) fn output(&self, outpoint: OutPoint) -> Result<OutputState> {
        Ok(self.chain.outputs(&[outpoint])?.pop().unwrap_or(OutputState::Absent))
    }

    pub(crate) fn watch_soon(&mut self) {
        self.next_watch = self.now;
    }

    /// Follows the chain. After each block, and now and then for the mempool's sake, it goes over
    /// everything that the node has at stake.
    pub(crate) fn keep_watch(&mut self) -> Result<()> {
        if !self.outbox.is_due(Topic::Tip) && self.now < self.next_watch {
            return Ok(self.chain.tick(self.now)?);
        }
        self.measure_disk();
        let tip = self.look();
        self.report_alarm();
        let tip = tip?;
        if self.outbox.is_due(Topic::Block) {
            self.rest(Topic::Tip, LOOK_EVERY);
        }
        if self.now >= self.next_watch {
            let seconds = if self.terms.network == Network::Regtest { 1 } else { 10 };
            self.next_watch = self.now + Duration::from_secs(seconds);
            self.ledger.advance(tip)?;
            for duty in [
                Self::watch_instances,
                Self::pursue_disputes,
                Self::redeem_pledges,
                Self::time_out_swaps,
                Self::watch_contracts,
                Self::watch_coins,
                Self::watch_deposits,
                Self::watch_bonds,
                Self::watch_withdrawals,
                Self::watch_for_others,
                Self::watch_reserve,
                Self::recover,
            ] {
                let done = duty(self, tip);
                self.tolerate(done)?;
            }
            self.reconsider();
        }
        self.commit()?;
        Ok(self.chain.tick(self.now)?)
    }

    fn report_alarm(&mut self) {
        let alarm = self.chain.alarm();
        if let Some(alarm) = alarm.filter(|_| !self.alarm_told) {
            self.journal.tell("chain.alarm", alarm);
        }
        self.alarm_told = alarm.is_some();
    }
}
