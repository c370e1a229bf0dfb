//! Follows Core's chain one block at a time, from a position that survives a crash.

use std::time::{Duration, Instant};

use arktower_protocol::onchain::SeenTx;
use arktower_protocol::units::{Blocks, Height};
use arktower_store::{Batch, Store, Table};
use bitcoin::{BlockHash, Network};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::rpc::{Rpc, Survey};
use crate::sight::{View, unix_time};
use crate::{Alarm, Blind, ChainError, RpcError};

const POSITION: Table<(), Position> = Table::new("position");
const HASHES: Table<Height, BlockHash> = Table::new("hash");
const ALARM: Table<(), Alarm> = Table::new("alarm");
/// When the first address was handed out, in Unix seconds, if the node had no position then.
const FIRST_ADDRESS: Table<(), u64> = Table::new("first_address");

const ONE: Blocks = Blocks::new(1);
/// Hashes that a new node keeps from before its start, to measure a reorg that reaches there.
const LOOK_BACK: Blocks = Blocks::new(144);
/// How far a block's median time may be behind this machine's clock when it is mined.
const CLOCK_MARGIN: Duration = Duration::from_secs(12 * 60 * 60);
/// How often to ask more of Core than its tip while that stays the same.
const SURVEY_INTERVAL: Duration = Duration::from_secs(30);

/// A change of the chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A block has joined the chain.
    Connected(Block),
    /// The last block has left it.
    Disconnected {
        /// The height that the block had.
        height: Height,
        /// Its hash.
        hash: BlockHash,
    },
}

/// A block with the outputs that it spends.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// Its height.
    pub height: Height,
    /// Its hash.
    pub hash: BlockHash,
    /// All its transactions, in order.
    pub transactions: Vec<SeenTx>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Position {
    height: Height,
    hash: BlockHash,
    /// Blocks disconnected since the last one was connected.
    undone: Blocks,
    /// The step that the engine may have handled already. It is offered again whatever the chain
    /// has done since, or the engine could keep a block that it is never told to undo.
    offered: Option<Step>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Step {
    Forward { to: BlockHash },
    Back { to: BlockHash },
}

pub(crate) struct Follower {
    store: Store,
    network: Network,
    birthday: Option<Height>,
    position: Option<Position>,
    event: Option<Event>,
    view: Result<View, Blind>,
    pub(crate) depth: Blocks,
    pub(crate) alarm: Option<Alarm>,
}

impl Follower {
    pub(crate) fn load(store: &Store, network: Network, birthday: Option<Height>) -> Result<Self> {
        Ok(Self {
            store: store.clone(),
            network,
            birthday,
            position: store.get(&POSITION, &())?,
            event: None,
            view: Err(Blind::Starting),
            depth: Blocks::new(6),
            alarm: store.get(&ALARM, &())?,
        })
    }

    pub(crate) fn height(&self) -> Option<Height> {
        self.position.map(|position| position.height)
    }

    /// The last block read, if that was Core's tip at the last look.
    pub(crate) fn tip(&self) -> Option<(Height, BlockHash)> {
        self.position.filter(|_| self.view.is_ok()).map(|at| (at.height, at.hash))
    }

    pub(crate) fn sight(&self, now: Instant) -> Result<Height, Blind> {
        self.view.as_ref().map_err(Blind::clone)?.check(now)?;
        self.height().ok_or(Blind::Starting)
    }

    /// Fails if Core is known to answer about another chain, or an old state of this one.
    pub(crate) fn check_core(&self) -> Result<(), Blind> {
        match &self.view {
            Err(blind @ (Blind::WrongNetwork { .. } | Blind::Syncing { .. })) => Err(blind.clone()),
            _ => Ok(()),
        }
    }

    /// An address can be paid while Core is still down or syncing, so the start must lie before it.
    pub(crate) fn note_address(&self) -> Result<()> {
        if self.position.is_none() && self.store.get(&FIRST_ADDRESS, &())?.is_none() {
            self.store.put(&FIRST_ADDRESS, &(), &unix_time().as_secs())?;
        }
        Ok(())
    }

    pub(crate) fn clear_alarm(&mut self) -> Result<()> {
        self.store.delete(&ALARM, &())?;
        self.alarm = None;
        Ok(())
    }

    pub(crate) fn next_event(&mut self, rpc: &Rpc, now: Instant) -> Result<Option<Event>> {
        if self.event.is_none() {
            match self.look(rpc, now) {
                Ok(event) => self.event = event,
                Err(ChainError::Rpc(error)) => self.go_blind(error.into()),
                Err(ChainError::Blind(blind)) => self.go_blind(blind),
                Err(fatal) => return Err(fatal),
            }
        }
        Ok(self.event.clone())
    }

    fn go_blind(&mut self, blind: Blind) {
        let kind = std::mem::discriminant;
        if self.view.as_ref().err().map(kind) != Some(kind(&blind)) {
            tracing::warn!(cause = %blind, "the node is blind");
        }
        self.view = Err(blind);
    }

    fn look(&mut self, rpc: &Rpc, now: Instant) -> Result<Option<Event>> {
        if let (Ok(view), Some(position)) = (&mut self.view, self.position)
            && now.saturating_duration_since(view.surveyed) < SURVEY_INTERVAL
            && rpc.tip()? == position.hash
        {
            view.heard = now;
            return Ok(None);
        }
        let survey = rpc.survey()?;
        survey.check_fit(self.network)?;
        let position = match self.position {
            Some(position) => position,
            None => self.start(rpc, &survey)?,
        };
        if position.offered.is_none() && position.hash == survey.tip {
            survey.check_synced(self.network)?;
            self.view = Ok(View::new(&survey, self.network, now));
            return Ok(None);
        }
        let step = match position.offered {
            Some(step) => step,
            None => self.choose_step(rpc, &survey, position)?,
        };
        let event = self.describe(rpc, &survey, position, step)?;
        let position = Position { offered: Some(step), ..position };
        self.store.put(&POSITION, &(), &position)?;
        self.position = Some(position);
        let replaying = Blind::Replaying { height: position.height, tip: survey.blocks };
        self.view = survey.check_synced(self.network).and(Err(replaying));
        Ok(Some(event))
    }

    /// The first block that a new node must read, if it is to read any old one.
    fn first_block(&self, rpc: &Rpc, survey: &Survey) -> Result<Option<Height>> {
        let (None, Some(time)) = (self.birthday, self.store.get(&FIRST_ADDRESS, &())?) else {
            return Ok(self.birthday);
        };
        let first = rpc.first_since(time.saturating_sub(CLOCK_MARGIN.as_secs()), survey.blocks)?;
        if let Some(kept) = survey.first_kept.filter(|kept| *kept > first) {
            tracing::warn!(
                "Core has pruned the blocks below {kept}; if one of them paid this node, restore it \
                 with birthday {first} on a Core that has them"
            );
        }
        Ok(survey.first_kept.max(Some(first)))
    }

    fn start(&mut self, rpc: &Rpc, survey: &Survey) -> Result<Position> {
        survey.check_synced(self.network)?;
        let birthday = self.first_block(rpc, survey)?;
        let height = birthday.map_or(survey.blocks, |first| survey.blocks.min(first - ONE));
        let first = height - LOOK_BACK;
        let mut batch = Batch::default();
        let mut last = None;
        for (at, hash) in (first.get()..).map(Height::new).zip(rpc.hashes(first, height)?) {
            batch.put(&HASHES, &at, &hash)?;
            last = Some(Position { height: at, hash, undone: Blocks::ZERO, offered: None });
        }
        let position = last.ok_or(RpcError::TipMoving)?;
        batch.put(&POSITION, &(), &position)?;
        self.store.write(batch)?;
        self.position = Some(position);
        Ok(position)
    }

    fn choose_step(&self, rpc: &Rpc, survey: &Survey, at: Position) -> Result<Step> {
        match rpc.hashes(at.height, at.height + ONE)?[..] {
            [own, to] if own == at.hash => return Ok(Step::Forward { to }),
            [own] if own == at.hash => return Err(RpcError::TipMoving.into()),
            // A Core that is rebuilding its chain is behind, and has undone nothing.
            [] => survey.check_synced(self.network)?,
            _ if at.height == Height::new(0) => {
                let found = format!("another {}", survey.chain);
                return Err(Blind::WrongNetwork { found, expected: self.network }.into());
            }
            _ => {}
        }
        let below = at.height - ONE;
        let to = match self.store.get(&HASHES, &below)? {
            Some(hash) => Some(hash),
            // The node has read nothing so low, so Core's block there will do.
            None => rpc.hashes(below, below)?.pop(),
        };
        Ok(Step::Back { to: to.ok_or(Blind::Syncing { blocks: survey.blocks, headers: below })? })
    }

    fn describe(&self, rpc: &Rpc, survey: &Survey, at: Position, step: Step) -> Result<Event> {
        let Step::Forward { to: hash } = step else {
            return Ok(Event::Disconnected { height: at.height, hash: at.hash });
        };
        let height = at.height + ONE;
        match rpc.block(hash) {
            Ok(Some((block, parent))) if parent == at.hash && block.height == height => {
                Ok(Event::Connected(block))
            }
            // The block was offered before a crash, and the Core that had it is gone.
            Ok(None) if at.offered.is_some() => Ok(Event::Disconnected { height, hash }),
            Ok(_) => Err(RpcError::TipMoving.into()),
            Err(RpcError::Refused { .. }) if survey.first_kept > Some(height) => {
                Err(Blind::Pruned { needed: height }.into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Moves past the offered event, and returns it. The move is durable once `batch` is written.
    pub(crate) fn acknowledge(&mut self, batch: &mut Batch) -> Result<Option<Event>> {
        let (Some(event), Some(at)) = (self.event.take(), &mut self.position) else {
            return Ok(None);
        };
        match (&event, at.offered.take()) {
            (Event::Connected(block), _) => {
                (at.height, at.hash, at.undone) = (block.height, block.hash, Blocks::ZERO);
                batch.put(&HASHES, &at.height, &at.hash)?;
            }
            (Event::Disconnected { height, .. }, Some(Step::Back { to })) => {
                (at.height, at.hash, at.undone) = (*height - ONE, to, at.undone + ONE);
                if at.undone > self.depth {
                    let alarm = Alarm { depth: at.undone, height: *height };
                    tracing::error!("{alarm}");
                    batch.put(&ALARM, &(), self.alarm.insert(alarm))?;
                }
            }
            (Event::Disconnected { .. }, _) => {}
        }
        batch.put(&POSITION, &(), at)?;
        Ok(Some(event))
    }
}
