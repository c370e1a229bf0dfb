//! Group commit: payments that arrive together share one synced write of the guard's record and one
//! of the operator's tables. Their answers wait for both.

use std::collections::BTreeSet;
use std::mem;

use arktower_gossip::{Command, Ticket};
use arktower_protocol::messages::Response;
use arktower_store::Batch;
use bitcoin::OutPoint;

use crate::fault::Fault;
use crate::guard::Promise;
use crate::{Fatal, Operator};

/// Answers that may wait, which bounds the size of a write.
const MAX_ANSWERS: usize = 256;

pub(crate) enum Answer {
    Ready(Response),
    /// The signatures of a payment, which do not exist before the guard's write.
    Promised(Promise),
}

/// What is not on disk yet. Reads do not see it, so all but other payments must settle it first.
#[derive(Default)]
pub(crate) struct Group {
    pub(crate) batch: Batch,
    /// The VTXOs whose records are in the batch.
    pub(crate) vtxos: BTreeSet<OutPoint>,
    answers: Vec<(Ticket, Answer)>,
}

impl Operator {
    /// Keeps an answer back until all that was done before it is on disk.
    pub(crate) fn hold(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Fatal> {
        self.group.answers.push((ticket, answer));
        if self.group.answers.len() < MAX_ANSWERS { Ok(()) } else { self.settle() }
    }

    /// Makes sure that the records of these VTXOs are the latest.
    pub(crate) fn settle_for(
        &mut self,
        mut vtxos: impl Iterator<Item = OutPoint>,
    ) -> Result<(), Fatal> {
        if vtxos.any(|at| self.group.vtxos.contains(&at)) { self.settle() } else { Ok(()) }
    }

    /// Writes the group, and only then lets its answers out.
    pub(crate) fn settle(&mut self) -> Result<(), Fatal> {
        if self.group.answers.is_empty() {
            return Ok(());
        }
        let Group { batch, answers, .. } = mem::take(&mut self.group);
        let mut commands = Vec::new();
        // The guard writes first. If the operator stops between the two writes, that is the lock.
        for (ticket, answer) in answers {
            let response = match answer {
                Answer::Ready(response) => response,
                Answer::Promised(promise) => match self.guard.redeem(promise) {
                    Ok(signatures) => Response::Signatures(signatures),
                    Err(denied) => Response::Refused(Fault::from(denied).into_refusal()?),
                },
            };
            commands.push(Command::Respond { ticket, response });
        }
        self.commit(batch)?;
        self.commands.extend(commands);
        Ok(())
    }
}
