//! Commands for the network, and what each answer will be for.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use arktower_gossip::{Command, Tag};
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::Request;
use arktower_protocol::messages::member::Broadcast;
use bitcoin::Txid;

use crate::journal::ActivityId;

/// A conversation. Each has at most one message in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    Terms,
    Fees,
    Prospect,
    Inbox,
    Holdings,
    Setup,
    Pay(Txid),
    Round(ActivityId),
    CatchUp(PeerKey),
    /// The broadcast that opens a payment's window, and then the wait.
    Window(Txid),
}

#[derive(Default)]
pub(crate) struct Outbox {
    commands: VecDeque<Command>,
    tags: u64,
    awaited: BTreeMap<Tag, Topic>,
    busy: BTreeSet<Topic>,
    resting: BTreeMap<Topic, Instant>,
}

impl Outbox {
    pub(crate) fn push(&mut self, command: Command) {
        self.commands.push_back(command);
    }

    pub(crate) fn pop(&mut self) -> Option<Command> {
        self.commands.pop_front()
    }

    /// A tag whose answer comes back to `topic`, or is dropped if there is none.
    pub(crate) fn tag(&mut self, topic: Option<Topic>) -> Tag {
        self.tags += 1;
        if let Some(topic) = topic {
            self.awaited.insert(Tag(self.tags), topic);
            self.busy.insert(topic);
        }
        Tag(self.tags)
    }

    pub(crate) fn request(&mut self, topic: Option<Topic>, to: PeerKey, request: Request) {
        let tag = self.tag(topic);
        self.push(Command::Request { tag, to, request });
    }

    /// Broadcasts once. A member that misses it gets it by catching up.
    pub(crate) fn publish(&mut self, message: Broadcast) {
        let tag = self.tag(None);
        self.push(Command::Publish { tag, message });
    }

    /// The topic of an answer, which may speak again.
    pub(crate) fn answered(&mut self, tag: Tag) -> Option<Topic> {
        let topic = self.awaited.remove(&tag)?;
        self.busy.remove(&topic);
        Some(topic)
    }

    /// Keeps `topic` quiet until then.
    pub(crate) fn rest(&mut self, topic: Topic, until: Instant) {
        self.resting.insert(topic, until);
    }

    pub(crate) fn wake(&mut self, topic: Topic) {
        self.resting.remove(&topic);
    }

    pub(crate) fn handle_tick(&mut self, now: Instant) {
        self.resting.retain(|_, until| *until > now);
    }

    pub(crate) fn is_due(&self, topic: Topic) -> bool {
        !self.busy.contains(&topic) && !self.resting.contains_key(&topic)
    }
}
