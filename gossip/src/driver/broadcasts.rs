//! Publishing broadcasts, and screening those that arrive.

use std::collections::{BTreeMap, HashSet};

use arktower_protocol::limits::{MAX_MEMBERS, MAX_MESSAGE_BYTES};
use arktower_protocol::messages::member::Broadcast;
use arktower_protocol::wire::{self, WireError};
use libp2p::PeerId;
use libp2p::gossipsub::{self, MessageAcceptance, MessageId, TopicHash};
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use super::Driver;
use crate::allowance::Allowances;
use crate::envelope::{self, Name};
use crate::limits::{BROADCAST_LIFETIME, INBOUND, MAX_FORWARDS, OUTBOUND, REJECTIONS};
use crate::peer::key_of;
use crate::stack::TOPIC;
use crate::{Event, PublishError, Ticket, Verdict};

pub(super) struct Broadcasts {
    unjudged: BTreeMap<Ticket, Unjudged>,
    heard: u64,
    /// By relay and author. A relay cannot spend an author's allowance on other routes by replaying
    /// it, nor can an author spend that of the others on the same route.
    inbound: Allowances<(PeerId, PeerId)>,
    outbound: Allowances<()>,
    rejections: Allowances<PeerId>,
    /// Authors whose broadcasts were dropped since they are not on the member list, or not yet.
    strangers: HashSet<PeerId>,
}

struct Unjudged {
    id: MessageId,
    relay: PeerId,
    arrived: Instant,
    /// Where it goes if it is accepted.
    onward: Vec<PeerId>,
}

impl Broadcasts {
    pub(super) fn new() -> Self {
        Self {
            unjudged: BTreeMap::new(),
            heard: 0,
            inbound: Allowances::new(INBOUND),
            outbound: Allowances::new(OUTBOUND),
            rejections: Allowances::new(REJECTIONS),
            strangers: HashSet::new(),
        }
    }

    /// How many broadcasts the engine has been given.
    pub(super) fn heard(&self) -> u64 {
        self.heard
    }
}

impl Driver {
    pub(super) fn publish(
        &mut self,
        message: &Broadcast,
        now: Instant,
    ) -> Result<(), PublishError> {
        let bytes = wire::encode(message);
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Err(PublishError::TooLarge);
        }
        let bytes = envelope::seal(self.links.members(false).map(|(_, key)| key), &bytes);
        if !self.broadcasts.outbound.spend((), bytes.len(), now) {
            return Err(PublishError::Busy);
        }
        match self.swarm.behaviour_mut().gate.gossipsub.publish(TopicHash::from_raw(TOPIC), bytes) {
            Ok(_) => Ok(()),
            Err(gossipsub::PublishError::NoPeersSubscribedToTopic) => Err(PublishError::NoPeers),
            Err(_) => Err(PublishError::Busy),
        }
    }

    pub(super) fn handle_gossip(&mut self, event: gossipsub::Event, now: Instant) {
        match event {
            gossipsub::Event::Message { propagation_source: relay, message_id: id, message } => {
                let (unreached, _) = envelope::open(&message.data).unwrap_or_default();
                let onward = self.onward(relay, unreached);
                let unjudged = Unjudged { id, relay, arrived: now, onward };
                match self.screen(relay, &message, now) {
                    Ok((ticket, event)) => {
                        self.broadcasts.unjudged.insert(ticket, unjudged);
                        self.broadcasts.heard += 1;
                        self.outlet.emit(event);
                    }
                    Err(verdict) => self.judge(&unjudged, verdict, now),
                }
            }
            gossipsub::Event::Subscribed { peer_id, .. } => self.link_up(peer_id),
            gossipsub::Event::Unsubscribed { peer_id, .. } => self.link_down(peer_id),
            gossipsub::Event::SlowPeer { peer_id, .. } => {
                // It has missed broadcasts and cannot know. Losing the link makes it catch up.
                tracing::warn!(peer = %peer_id, "a member reads too slowly; disconnecting it");
                self.hang_up(peer_id);
            }
            _ => {}
        }
    }

    /// Some of the `unreached` members that this node can reach.
    fn onward(&self, relay: PeerId, unreached: &[Name]) -> Vec<PeerId> {
        let needs = |key| unreached.contains(&envelope::name(key));
        let members = self.links.members(true).filter(|(id, key)| *id != relay && needs(*key));
        members.map(|(id, _)| id).choose_multiple(&mut rand::rng(), MAX_FORWARDS)
    }

    /// The event for a message whose signature Gossipsub has checked, or the verdict if it is not
    /// for the engine to see.
    fn screen(
        &mut self,
        relay: PeerId,
        message: &gossipsub::Message,
        now: Instant,
    ) -> Result<(Ticket, Event), Verdict> {
        let author = message.source.ok_or(Verdict::Reject)?;
        let key = key_of(&author).ok_or(Verdict::Reject)?;
        let is_member = self.admission().is_member(&author);
        // Keys cost nothing, so a relay answers for unknown authors as for itself.
        let payer = if is_member { author } else { relay };
        if !self.broadcasts.inbound.spend((relay, payer), message.data.len(), now) {
            self.outlet.note_loss();
            if payer == relay {
                self.ban(relay, "it floods", now);
            }
            return Err(Verdict::Ignore);
        }
        if !is_member {
            // The relay may have a newer member list.
            if self.broadcasts.strangers.len() < MAX_MEMBERS {
                self.broadcasts.strangers.insert(author);
            }
            return Err(Verdict::Ignore);
        }
        if self.outlet.is_shedding(now) {
            self.outlet.note_loss();
            return Err(Verdict::Ignore);
        }
        let (_, bytes) = envelope::open(&message.data).ok_or(Verdict::Ignore)?;
        let message = wire::decode(bytes, MAX_MESSAGE_BYTES).map_err(|error| {
            tracing::debug!(%author, %error, "dropping a broadcast");
            // What looks like junk may be a kind of message that a later release has added.
            match error {
                WireError::TooLarge { .. } => Verdict::Reject,
                _ => Verdict::Ignore,
            }
        })?;
        let ticket = self.outlet.ticket();
        Ok((ticket, Event::Broadcast { ticket, author: key, message }))
    }

    /// Owns up to broadcasts that were dropped before their authors were known as `members`.
    pub(super) fn recall_strangers(&mut self, members: &HashSet<PeerId>) {
        let strangers = &mut self.broadcasts.strangers;
        if strangers.len() >= MAX_MEMBERS || !strangers.is_disjoint(members) {
            strangers.clear();
            self.outlet.note_loss();
        }
    }

    pub(super) fn validate(&mut self, ticket: Ticket, verdict: Verdict, now: Instant) {
        if let Some(unjudged) = self.broadcasts.unjudged.remove(&ticket) {
            self.judge(&unjudged, verdict, now);
        }
    }

    fn judge(&mut self, unjudged: &Unjudged, verdict: Verdict, now: Instant) {
        let Unjudged { id, relay, onward, .. } = unjudged;
        let onward = Vec::from_iter(onward.iter().filter(|peer| self.swarm.is_connected(peer)));
        let acceptance = match verdict {
            Verdict::Accept => MessageAcceptance::Accept,
            Verdict::Ignore => MessageAcceptance::Ignore,
            Verdict::Reject => MessageAcceptance::Reject,
        };
        let gossipsub = &mut self.swarm.behaviour_mut().gate.gossipsub;
        // With no mesh, Gossipsub forwards to its explicit peers alone.
        onward.iter().for_each(|peer| gossipsub.add_explicit_peer(peer));
        gossipsub.report_message_validation_result(id, relay, acceptance);
        onward.iter().for_each(|peer| gossipsub.remove_explicit_peer(peer));
        if verdict == Verdict::Reject && !self.broadcasts.rejections.spend(*relay, 0, now) {
            self.ban(*relay, "it sends invalid broadcasts", now);
        }
    }

    pub(super) fn expire_broadcasts(&mut self, now: Instant) {
        let broadcasts = &mut self.broadcasts;
        while let Some(oldest) = broadcasts.unjudged.first_entry()
            && oldest.get().arrived + BROADCAST_LIFETIME < now
        {
            oldest.remove();
        }
        broadcasts.inbound.forget_full(now);
        broadcasts.rejections.forget_full(now);
    }
}
