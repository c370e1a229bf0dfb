//! A puppet's place in the gossip network. It says what it is told to, and answers nobody.

use std::collections::BTreeSet;
use std::sync::mpsc::{Receiver, channel};

use anyhow::{Context, Result};
use arktower_gossip::{Command, Config, Event, Network, Peer, Tag};
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::keychain::Keychain;
use arktower_protocol::manifest::{Manifest, PeerKey};
use arktower_protocol::messages::member::Broadcast;
use tokio::runtime::Runtime;

use crate::wait::PATIENCE;

/// A connection to members, under a member's identity. What is still queued when it drops is lost.
pub struct Voice {
    network: Network,
    events: Receiver<Event>,
    _runtime: Runtime,
}

impl Voice {
    /// Connects to `listeners`, and to nobody else.
    pub(crate) fn connect(
        keychain: &Keychain,
        manifest: &Manifest,
        mut listeners: BTreeSet<PeerKey>,
        operator: Peer,
    ) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let (sender, events) = channel();
        let seed = arktower_daemon::network_seed(keychain)?;
        let config = Config { seed, listen: Vec::new(), operator: Some(operator) };
        let network =
            runtime.block_on(arktower_gossip::start(config, move |e| sender.send(e).is_ok()))?;
        let members = manifest.members.iter().filter(|member| listeners.contains(&member.peer));
        let members =
            members.map(|member| Peer { key: member.peer, addresses: member.addresses.clone() });
        network.send(Command::SetMembers(members.collect()));
        while !listeners.is_empty() {
            if let Event::Connected(peer) =
                events.recv_timeout(PATIENCE).context("a member is deaf")?
            {
                listeners.remove(&peer);
            }
        }
        Ok(Self { network, events, _runtime: runtime })
    }

    /// Broadcasts these payments, one straight after the other.
    pub fn announce<'a>(
        &self,
        payments: impl IntoIterator<Item = &'a VerifiedHistory>,
    ) -> Result<()> {
        let payments = payments.into_iter().map(VerifiedHistory::to_wire);
        self.publish(payments.map(|history| Broadcast::Payment { history, wants_receipts: false }))
    }

    /// Broadcasts anything.
    pub fn publish(&self, messages: impl IntoIterator<Item = Broadcast>) -> Result<()> {
        let send = |message| self.network.send(Command::Publish { tag: Tag(0), message });
        let mut unanswered = messages.into_iter().map(send).count();
        while unanswered > 0 {
            if let Event::Published { result, .. } = self.events.recv_timeout(PATIENCE)? {
                result?;
                unanswered -= 1;
            }
        }
        Ok(())
    }
}
