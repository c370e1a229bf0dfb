//! Commands for the network, and what each answer will be for.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use arktower_gossip::{Command, Tag};
use arktower_protocol::history::History;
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
    /// Core, about its tip.
    Tip,
    /// Rests for a while after each block.
    Block,
}

#[derive(Default)]
pub(crate) struct Outbox {
    commands: VecDeque<Command>,
    tags: u64,
    awaited: BTreeMap<Tag, Topic>,
    busy: BTreeSet<Topic>,
    resting: BTreeMap<Topic, Instant>,
    /// This node's payments that their recipients have yet to broadcast, and until when they may.
    unannounced: BTreeMap<Txid, (History, Instant)>,
}

impl Outbox {
    pub(crate) fn push(&mut self, command: Command) {
        self.commands.push_back(command);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.commands.is_empty()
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

    /// Broadcasts a payment at that time, unless another member has by then.
    pub(crate) fn publish_later(&mut self, payment: Txid, history: History, at: Instant) {
        self.unannounced.insert(payment, (history, at));
    }

    /// A member has broadcast `history`. Only the very same one will do: the operator can forge others.
    pub(crate) fn handle_heard(&mut self, payment: Txid, history: &History) {
        if self.unannounced.get(&payment).is_some_and(|(own, _)| own == history) {
            self.unannounced.remove(&payment);
        }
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
        let due = Vec::from_iter(self.unannounced.extract_if(.., |_, (_, at)| *at <= now));
        for (_, (history, _)) in due {
            self.publish(Broadcast::Payment { history, wants_receipts: false });
        }
    }

    pub(crate) fn is_due(&self, topic: Topic) -> bool {
        !self.busy.contains(&topic) && !self.resting.contains_key(&topic)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use arktower_protocol::history::Step;
    use arktower_protocol::transfer::Transfer;
    use bitcoin::hashes::Hash;

    use super::*;

    #[test]
    fn a_payment_goes_out_once_and_on_time_unless_that_very_history_was_heard() {
        let step = Step::Transfer(Transfer { inputs: vec![], outputs: vec![], scripted: None });
        let (own, other, payment) = (History(vec![step]), History(vec![]), Txid::all_zeros());
        let (now, delta) = (Instant::now(), Duration::from_secs(1));
        for (heard, expected) in [(&own, [0, 0, 0]), (&other, [0, 1, 0])] {
            let mut outbox = Outbox::default();
            outbox.publish_later(payment, own.clone(), now + delta);
            outbox.handle_heard(payment, heard);
            let sent = [now, now + delta, now + 2 * delta].map(|at| {
                outbox.handle_tick(at);
                std::iter::from_fn(|| outbox.pop()).count()
            });
            assert_eq!(sent, expected);
        }
    }
}
