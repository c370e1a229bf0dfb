//! A payment's way from its sender to its recipient.
//!
//! A recipient that is a member must broadcast the payment to open its window, so the sender's own
//! broadcast would tell nobody anything. The sender hands it over, and broadcasts only if need be.

use std::collections::BTreeSet;

use arktower_protocol::history::{History, VerifiedHistory};
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::member::{Broadcast, MemberRequest};
use arktower_protocol::messages::{Refusal, RefusalKind, Request, Response};

use crate::fault::{Fault, Result};
use crate::intake::{SHUN, is_deferral};
use crate::node::Node;

impl Node {
    /// Makes this node's payment known to every member, within Δ through its recipient or else itself.
    pub(crate) fn deliver(&mut self, payment: &VerifiedHistory) {
        let history = payment.to_wire();
        match self.sole_recipient(payment).zip(self.delta()) {
            Some((peer, delta)) => {
                let request = Request::Member(MemberRequest::Payment(history.clone()));
                self.outbox.request(None, peer, request);
                self.outbox.publish_later(payment.tip().txid(), history, self.now + delta);
            }
            None => self.outbox.publish(Broadcast::Payment { history, wants_receipts: false }),
        }
    }

    /// The connected member that gets all but the change of a plain payment, if there is one.
    fn sole_recipient(&self, payment: &VerifiedHistory) -> Option<PeerKey> {
        let is_scripted = payment.tip().step().scripted().is_some();
        let owners = payment.tip().outputs().iter().map(|vtxo| vtxo.spec.owner);
        let mut others = BTreeSet::from_iter(owners.filter(|owner| *owner != self.me));
        let owner = others.pop_first().filter(|_| others.is_empty() && !is_scripted)?;
        let peers = self.live_covers().filter_map(|cover| cover.manifest().member(owner));
        peers.map(|(_, member)| member.peer).find(|peer| self.peers.get(*peer).is_some())
    }

    pub(crate) fn handle_delivery(&mut self, from: PeerKey, history: &History) -> Result<Response> {
        let refuse = |kind, reason: &str| Ok(Response::Refused(Refusal::new(kind, reason)));
        let outputs = history.0.last().map_or(&[][..], |step| step.outputs());
        if outputs.iter().all(|spec| spec.owner != self.me) {
            return refuse(RefusalKind::Invalid, "this pays another user; broadcast it");
        }
        if self.peers.skips(from, self.now) {
            return refuse(RefusalKind::NotNow, "an earlier payment of yours was invalid; wait");
        }
        match self.take_payment(history) {
            Ok(_) => Ok(Response::Done),
            Err(Fault::Passing(error)) if is_deferral(&error) => {
                self.defer(error)?;
                refuse(RefusalKind::NotNow, "this node cannot take a payment now; broadcast it")
            }
            Err(Fault::Passing(error)) => {
                self.peers.shun(from, self.now + SHUN);
                refuse(RefusalKind::Invalid, &error.message)
            }
            Err(fatal) => Err(fatal),
        }
    }
}
