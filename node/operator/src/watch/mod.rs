//! The watchtower. Blocks only change the set of [`Surfaced`] outputs; every duty follows from that
//! set, so it is the same after a restart, a reorg or a failed step.

mod answer;
mod sweep;

use std::time::{Duration, Instant};

use arktower_chain::{Block, CHILD_VBYTES, Event, ReserveNeed};
use arktower_protocol::limits::MAX_TREE_PATH;
use arktower_protocol::units::Height;
use arktower_store::Batch;
use bitcoin::transaction::Version;
use bitcoin::{FeeRate, Network, OutPoint, ScriptBuf, Txid};
use serde::{Deserialize, Serialize};

use crate::fault::{Fault, Result};
use crate::records::{self, Kind, TRACKED, Tracked, VTXOS};
use crate::{Fatal, Operator};

/// Blocks to read in one tick, so that requests are answered during a long replay.
const EVENTS_PER_TICK: usize = 100;
/// How often duties are looked at between blocks, off regtest.
const INTERVAL: Duration = Duration::from_secs(30);
/// The fee reserve survives this rise of the fee rate, as an instance's plan does.
const FEE_RISE: u64 = 20;
/// Unrolled VTXOs that the reserve is ready for before any has appeared.
const ANSWERS: usize = 2;
/// The most that it grows to in a flood. Each answer takes one confirmed coin for a block.
const MAX_ANSWERS: usize = 128;
/// One transaction of an answer, with its fee child.
const STEP_VBYTES: u64 = 300 + CHILD_VBYTES;
/// The deepest connector path and its forfeit.
const ANSWER_VBYTES: u64 = MAX_TREE_PATH as u64 * STEP_VBYTES;

/// An output of the Ark that a block has made.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Surfaced {
    pub(crate) output: Tracked,
    height: Height,
    pub(crate) spent: Option<Height>,
    /// The last sweep that took it, and the tip at which that was made.
    sweep: Option<(Txid, Height)>,
}

#[derive(Default)]
pub(crate) struct Watch {
    /// When to look next, if not at once.
    due: Option<Instant>,
    /// The going fee rate at the last look.
    fee_rate: Option<FeeRate>,
    /// Spent VTXOs on chain whose answer has not confirmed.
    backlog: usize,
    /// Where sweeps pay. One that is rebuilt must not use up the addresses that a restore searches.
    script: Option<ScriptBuf>,
}

impl Watch {
    pub(crate) fn hurry(&mut self) {
        self.due = None;
    }
}

impl Operator {
    /// Reads new blocks, and tells whether none is left to read.
    pub(crate) fn follow(&mut self, now: Instant) -> Result<bool, Fatal> {
        for _ in 0..EVENTS_PER_TICK {
            match self.chain.next_event(now)? {
                None => return Ok(self.chain.height().is_some()),
                Some(Event::Connected(block)) => self.connect(&block)?,
                Some(Event::Disconnected { height, .. }) => self.disconnect(height),
            }
            self.commit(Batch::default())?;
            self.chain.acknowledge()?;
            self.watch.hurry();
        }
        Ok(false)
    }

    fn connect(&mut self, block: &Block) -> Result<(), Fatal> {
        for seen in &block.transactions {
            let (tx, txid) = (&seen.tx, seen.tx.compute_txid());
            for input in &tx.input {
                if let Some(surfaced) = self.surfaced.edit(&input.previous_output) {
                    surfaced.spent = Some(block.height);
                }
            }
            // Only commitments and virtual transactions make the Ark's outputs.
            if tx.version == Version(3) || self.chain.status(txid).is_some() || self.adopt(txid)? {
                for at in (0..tx.output.len() as u32).map(|vout| OutPoint::new(txid, vout)) {
                    let Some(output) = self.recognise(at)? else { continue };
                    let height = block.height;
                    self.surfaced.insert(at, Surfaced { output, height, spent: None, sweep: None });
                }
            }
            self.sight_instances(tx, Some(block.height))?;
        }
        Ok(())
    }

    fn recognise(&self, at: OutPoint) -> Result<Option<Tracked>, Fatal> {
        let Some(record) = self.store.get(&VTXOS, &at)? else {
            return Ok(self.store.get(&TRACKED, &at)?);
        };
        let (amount, expiry) = (record.vtxo.spec.amount, record.vtxo.expiry);
        Ok(Some(Tracked { kind: Kind::Vtxo, amount, expiry }))
    }

    fn disconnect(&mut self, height: Height) {
        let undone = self.surfaced.iter().filter(|(_, it)| it.spent.unwrap_or(it.height) >= height);
        for (at, surfaced) in Vec::from_iter(undone.map(|(at, it)| (*at, *it))) {
            match surfaced.height >= height {
                true => _ = self.surfaced.remove(&at),
                false => self.surfaced.insert(at, Surfaced { spent: None, ..surfaced }),
            }
        }
        self.unsight_instances(height);
    }

    /// Does every duty that is due. One that fails holds up no other, and is tried again.
    pub(crate) fn keep_watch(&mut self, now: Instant) -> Result<(), Fatal> {
        if self.watch.due.is_some_and(|due| now < due) {
            return Ok(());
        }
        let is_regtest = self.terms.network == Network::Regtest;
        self.watch.due = Some(now + if is_regtest { crate::RETRY } else { INTERVAL });
        let duties: [fn(&mut Self) -> Result<()>; 8] = [
            Self::decide_commitments,
            Self::answer_unrolled,
            Self::void_commitments,
            Self::find_asserts,
            Self::release_collateral,
            Self::prune,
            Self::sweep,
            Self::update_reserve,
        ];
        for duty in duties {
            match duty(self) {
                Ok(()) => {}
                Err(Fault::Fatal(fatal)) => return Err(fatal),
                Err(fault) if fault.is_passing() => tracing::debug!(%fault, "a duty is put off"),
                Err(fault) => tracing::warn!(%fault, "a duty has failed"),
            }
        }
        self.roll_over(now)
    }

    /// No VTXO that expires before this height can appear on chain any more.
    ///
    /// A VTXO descends from a batch of its own expiry, through outputs that all have that expiry.
    /// It can appear only while one of those is unspent.
    fn horizon(&self) -> Result<Height> {
        if self.chain.alarm().is_some() {
            return Ok(Height::default());
        }
        let unconfirmed = self.commitments.values().map(|commitment| commitment.expiry());
        let mut horizon = unconfirmed.fold(self.height(), Height::min);
        for (at, surfaced) in self.surfaced.iter() {
            let Tracked { kind, expiry, .. } = surfaced.output;
            if expiry < horizon && kind != Kind::Connector && !self.is_users(*at, kind)? {
                horizon = expiry;
            }
        }
        Ok(horizon)
    }

    /// Whether this is a VTXO that its owner has every right to take.
    fn is_users(&self, at: OutPoint, kind: Kind) -> Result<bool> {
        Ok(kind == Kind::Vtxo
            && self.queue.claim(at).is_none()
            && self.store.get(&VTXOS, &at)?.is_none_or(|record| record.fate.is_owed()))
    }

    fn prune(&mut self) -> Result<()> {
        let (horizon, mut batch) = (self.horizon()?, Batch::default());
        for (at, surfaced) in Vec::from_iter(self.surfaced.iter().map(|(at, it)| (*at, *it))) {
            let Tracked { kind, expiry, .. } = surfaced.output;
            // One block more than k, as a reorg of k blocks raises no alarm.
            let is_gone =
                surfaced.spent.is_some_and(|spent| self.is_deep(spent + crate::ONE_BLOCK));
            if is_gone || (kind == Kind::Vtxo && expiry < horizon) {
                self.surfaced.remove(&at);
                let record = self.store.get(&VTXOS, &at)?;
                if record.is_some_and(|record| matches!(record.fate, records::Fate::Unspent)) {
                    batch.delete(&VTXOS, &at)?;
                }
            }
        }
        if records::prune(&self.store, &mut batch, horizon)? {
            self.watch.hurry();
        }
        Ok(self.commit(batch)?)
    }

    fn update_reserve(&mut self) -> Result<()> {
        self.watch.fee_rate = Some(self.chain.fee_rate(self.terms.timing.margin)?);
        self.set_reserve();
        Ok(())
    }

    /// Keeps fee coins for every member's false accusation at once, and for unrolled VTXOs.
    pub(crate) fn set_reserve(&mut self) {
        let is_wound_down = self.totals().is_winding_down
            && self.commitments.is_empty()
            && self.surfaced.values().all(|surfaced| surfaced.output.kind == Kind::Connector);
        let answers =
            if is_wound_down { 0 } else { self.watch.backlog.clamp(ANSWERS, MAX_ANSWERS) };
        let (accusers, base_rate) = self.accusers();
        let disprove = || self.blueprint().weights().disprove.to_vbytes_ceil();
        let disproves = if accusers == 0 { 0 } else { disprove() * accusers as u64 };
        let going = self.watch.fee_rate.unwrap_or(FeeRate::BROADCAST_MIN);
        let times = |rate: FeeRate, factor| rate.checked_mul(factor).unwrap_or(FeeRate::MAX);
        self.chain.set_reserve(ReserveNeed {
            vbytes: ANSWER_VBYTES * answers as u64 + disproves,
            claims: answers + accusers,
            fee_rate: times(base_rate.unwrap_or(going), FEE_RISE).max(times(going, 2)),
        });
    }
}
