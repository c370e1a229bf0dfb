//! What is stored about a job. The transaction itself is stored apart, as it may be 400 kB.

use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, TxOut, Txid, Wtxid, absolute, relative};
use serde::{Deserialize, Serialize};

use super::{Bump, Job, JobState, Obstacle, Role};
use crate::ChainError;
use crate::error::Result;
use crate::fee::Paid;
use crate::wallet::{Coin, Standing};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(super) txid: Txid,
    pub(super) wtxid: Wtxid,
    /// Counts submissions.
    pub(super) number: u64,
    pub(crate) role: Role,
    pub(super) version: Version,
    pub(super) paid: Paid,
    pub(super) deadline: Option<Height>,
    pub(super) inputs: Vec<Input>,
    pub(super) output_count: u32,
    /// The tip from which it can be relayed.
    not_before: Height,
    /// Its outputs to the wallet.
    ours: Vec<(u32, TxOut)>,
    /// Whether those are change: it spends the wallet's coins, and takes any child.
    has_change: bool,
    pub(crate) hook: Option<Hook>,

    pub(super) is_cancelled: bool,
    pub(crate) in_mempool: bool,
    /// The tip at which it was first in the mempool.
    pub(super) sent: Option<Height>,
    pub(super) confirmed: Option<Height>,
    pub(super) conflict: Option<(Txid, Height)>,
    /// Every fee child that Core may have relayed, as any of them can still confirm.
    pub(super) children: Vec<Child>,
    /// The one of them that is in the mempool or a block.
    pub(super) child: Option<Txid>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Input {
    pub(super) outpoint: OutPoint,
    /// The relative lock.
    pub(super) delay: Blocks,
}

/// The output that a fee child spends.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hook {
    pub(super) kind: Bump,
    pub(crate) outpoint: OutPoint,
    pub(super) output: TxOut,
    /// Where its children pay their change.
    pub(super) change: Option<ScriptBuf>,
    /// The block that spent it.
    pub(super) spent: Option<Height>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Child {
    pub(crate) txid: Txid,
    pub(super) paid: Paid,
    pub(crate) coins: Vec<OutPoint>,
    pub(crate) change: TxOut,
}

impl Record {
    pub(super) fn new(
        job: &Job,
        is_ours: impl Fn(&TxOut) -> bool,
        is_coin: impl Fn(OutPoint) -> bool,
    ) -> Result<Self> {
        let (tx, txid) = (&job.tx, job.tx.compute_txid());
        if tx.input.is_empty() || tx.output.is_empty() {
            return Err(ChainError::Unusable("it has no input or no output"));
        }
        let outputs = || (0u32..).zip(tx.output.iter().cloned());
        let ours: Vec<_> = outputs().filter(|(_, output)| is_ours(output)).collect();
        let hook = match job.bump {
            Bump::Anchor => Some(
                (outputs().find(|(_, output)| output.script_pubkey == ScriptBuf::new_p2a()))
                    .ok_or(ChainError::Unusable("it has no anchor"))?,
            ),
            Bump::Key { vout } => Some(
                (outputs().find(|(at, output)| *at == vout && output.script_pubkey.is_p2tr()))
                    .ok_or(ChainError::Unusable("its fee output is no taproot output"))?,
            ),
            Bump::Wallet => ours.iter().max_by_key(|(_, output)| output.value).cloned(),
            Bump::None => None,
        };
        // Locks by time are left for Core to judge.
        let inputs = tx.input.iter().map(|input| Input {
            outpoint: input.previous_output,
            delay: match input.sequence.to_relative_lock_time() {
                Some(relative::LockTime::Blocks(blocks)) if tx.version >= Version::TWO => {
                    Blocks::new(blocks.value().into())
                }
                _ => Blocks::ZERO,
            },
        });
        Ok(Self {
            txid,
            wtxid: tx.compute_wtxid(),
            number: 0,
            role: job.role,
            version: tx.version,
            paid: Paid { fee: job.fee, vbytes: tx.vsize() as u64 },
            deadline: job.deadline,
            inputs: inputs.collect(),
            output_count: tx.output.len() as u32,
            not_before: match tx.lock_time {
                absolute::LockTime::Blocks(height) if tx.is_lock_time_enabled() => {
                    Height::new(height.to_consensus_u32())
                }
                _ => Height::new(0),
            },
            ours,
            has_change: tx.version == Version::TWO
                && tx.input.iter().any(|input| is_coin(input.previous_output)),
            hook: hook.map(|(vout, output)| Hook {
                kind: job.bump,
                outpoint: OutPoint::new(txid, vout),
                output,
                change: None,
                spent: None,
            }),
            is_cancelled: false,
            in_mempool: false,
            sent: None,
            confirmed: None,
            conflict: None,
            children: Vec::new(),
            child: None,
        })
    }

    /// Whether the chain has yet to decide it.
    pub(super) fn is_open(&self) -> bool {
        self.confirmed.is_none() && self.conflict.is_none()
    }

    /// Whether the broadcaster works on it.
    pub(crate) fn is_live(&self) -> bool {
        self.is_open() && !self.is_cancelled
    }

    pub(super) fn state(&self) -> JobState {
        match (self.confirmed, self.conflict) {
            (Some(height), _) => JobState::Confirmed { height },
            _ if self.is_cancelled => JobState::Cancelled,
            (_, Some((by, height))) => JobState::Conflicted { by, height },
            _ if self.in_mempool => JobState::InMempool,
            _ => JobState::Waiting,
        }
    }

    pub(crate) fn spends(&self) -> impl Iterator<Item = OutPoint> {
        self.inputs.iter().map(|input| input.outpoint)
    }

    pub(super) fn is_change(&self, vout: u32) -> bool {
        self.has_change && self.ours.iter().any(|(at, _)| *at == vout)
    }

    pub(crate) fn unconfirmed_coins(&self) -> impl Iterator<Item = Coin> {
        let is_sound = self.has_change && !self.is_cancelled;
        self.ours.iter().map(move |(vout, output)| Coin {
            outpoint: OutPoint::new(self.txid, *vout),
            output: output.clone(),
            standing: if is_sound { Standing::Change } else { Standing::Incoming },
        })
    }

    /// Notes which transaction spends the hook, if any.
    pub(super) fn set_spender(&mut self, spender: Option<Txid>) {
        self.child = spender.filter(|txid| self.children.iter().any(|child| child.txid == *txid));
    }

    pub(super) fn current_child(&self) -> Option<&Child> {
        self.children.iter().find(|child| Some(child.txid) == self.child)
    }

    /// The child that holds fee coins.
    pub(crate) fn pending_child(&self) -> Option<&Child> {
        self.current_child().filter(|_| self.hook.as_ref().is_some_and(|hook| hook.spent.is_none()))
    }

    /// Whether the mempool may hold it or a child of it. Anyone can bring back what was once sent.
    pub(super) fn may_hold_coins(&self) -> bool {
        let has_free_hook = self.hook.as_ref().is_some_and(|hook| hook.spent.is_none());
        self.in_mempool
            || (self.is_open() && self.sent.is_some())
            || (self.conflict.is_none() && has_free_hook && !self.children.is_empty())
    }

    pub(super) fn fee(&self) -> Amount {
        let child = self.current_child().map(|child| child.paid).unwrap_or_default();
        if self.conflict.is_some() { Amount::ZERO } else { (self.paid + child).fee }
    }

    /// Why it cannot go into the next block, given the `states` of its inputs. Only the wallet's
    /// change may be spent unconfirmed: anything else would leave no room for a fee child.
    pub(super) fn unready(
        &self,
        states: &[OutputState],
        tip: Height,
        is_change: impl Fn(OutPoint) -> bool,
    ) -> Option<Obstacle> {
        let blocked = self.inputs.iter().zip(states).find_map(|(input, state)| match state {
            OutputState::Absent => Some(Obstacle::MissingInput),
            OutputState::Unconfirmed { .. } if !is_change(input.outpoint) => Some(Obstacle::Parent),
            _ => (state.confirmations() < input.delay).then_some(Obstacle::LockTime),
        });
        blocked.or((tip < self.not_before).then_some(Obstacle::LockTime))
    }
}
