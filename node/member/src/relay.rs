//! The node as a member among members: it checks and stores what is gossiped, signs receipts, and
//! catches up.

use std::time::Duration;

use arktower_gossip::{Command, Ticket, Verdict};
use arktower_protocol::bonded::{BondedSignature, DoubleSign};
use arktower_protocol::manifest::{PeerKey, validate_addresses};
use arktower_protocol::messages::member::{Broadcast, MemberRequest};
use arktower_protocol::messages::{Refusal, RefusalKind, Request, Response};
use arktower_protocol::wire::Signed;

use crate::fault::{Fault, Result, invalid};
use crate::intake::{Reading, SHUN, is_deferral};
use crate::node::Node;
use crate::outbox::Topic;

/// A peer refuses until it has stored the manifest, which is a matter of moments.
const CATCH_UP_RETRY: Duration = Duration::from_millis(250);

impl Node {
    pub(crate) fn handle_broadcast(
        &mut self,
        ticket: Ticket,
        author: PeerKey,
        message: Broadcast,
    ) -> Result<()> {
        if matches!(message, Broadcast::Payment { .. }) && self.peers.skips(author, self.now) {
            self.outbox.push(Command::Validate { ticket, verdict: Verdict::Ignore });
            return Ok(());
        }
        let verdict = match self.take_broadcast(author, message) {
            Ok(verdict) => verdict,
            Err(Fault::Passing(error)) if is_deferral(&error) => {
                self.defer(error)?;
                Verdict::Ignore
            }
            Err(Fault::Passing(error)) => {
                tracing::warn!(%error, "a member broadcast something invalid");
                self.peers.shun(author, self.now + SHUN);
                Verdict::Reject
            }
            Err(fatal) => return Err(fatal),
        };
        self.outbox.push(Command::Validate { ticket, verdict });
        Ok(())
    }

    fn take_broadcast(&mut self, author: PeerKey, message: Broadcast) -> Result<Verdict> {
        let is_news = match message {
            Broadcast::Payment { history, wants_receipts } => {
                let (receipt, is_locked) = self.take_payment(&history)?;
                self.outbox.handle_heard(receipt.payment, &history);
                if wants_receipts && is_locked && !self.is_relearning() && self.shares_cover(author)
                {
                    let receipt = MemberRequest::Receipt(Signed::new(self.ark, &self.key, receipt));
                    self.outbox.request(None, author, Request::Member(receipt));
                }
                // Known or not: its recipient's window counts from this broadcast.
                true
            }
            Broadcast::DoubleSign(pair) => self.take_evidence(*pair)?,
            Broadcast::Settled(notice) => self.ledger.settle(&notice)?,
        };
        Ok(if is_news { Verdict::Accept } else { Verdict::Ignore })
    }

    /// Stores a double-sign that a member has broadcast, and tells whether it was unknown.
    fn take_evidence(&mut self, pair: [BondedSignature; 2]) -> Result<bool> {
        let evidence = DoubleSign::verify(self.terms.keys.bonded, pair).map_err(invalid)?;
        let is_news = self.ledger.record_evidence(evidence)?;
        if is_news {
            self.handle_evidence(&evidence)?;
        }
        Ok(is_news)
    }

    /// Stores and broadcasts a double-sign that did not come by broadcast.
    pub(crate) fn spread_evidence(&mut self, evidence: DoubleSign) -> Result<()> {
        let is_news = self.ledger.record_evidence(evidence)?;
        self.found(is_news.then_some(evidence))
    }

    /// Broadcasts and acts on double-signs that the ledger has just stored.
    pub(crate) fn found(&mut self, evidence: impl IntoIterator<Item = DoubleSign>) -> Result<()> {
        for evidence in evidence {
            self.outbox.publish(Broadcast::DoubleSign(Box::new(*evidence.pair())));
            self.handle_evidence(&evidence)?;
        }
        Ok(())
    }

    /// A member has connected. It may have an old address of this node's.
    pub(crate) fn greet(&mut self, peer: PeerKey) {
        self.peers.handle_connected(peer);
        let addresses = MemberRequest::Addresses(self.peer.addresses.clone());
        self.outbox.request(None, peer, Request::Member(addresses));
    }

    pub(crate) fn handle_request(
        &mut self,
        ticket: Ticket,
        from: PeerKey,
        request: Request,
    ) -> Result<()> {
        let response = match request {
            Request::Member(MemberRequest::CatchUp(cursor)) => {
                Response::CatchUp(self.ledger.page(cursor)?)
            }
            Request::Member(MemberRequest::Receipt(receipt)) => match receipt.verify(self.ark) {
                Ok((member, receipt)) => {
                    self.handle_receipt(member, *receipt);
                    Response::Done
                }
                Err(error) => Response::Refused(Refusal::new(RefusalKind::Invalid, error)),
            },
            Request::Member(MemberRequest::Addresses(addresses)) => {
                match validate_addresses(&addresses) {
                    Ok(()) => {
                        self.handle_addresses(from, addresses);
                        Response::Done
                    }
                    Err(error) => Response::Refused(Refusal::new(RefusalKind::Invalid, error)),
                }
            }
            Request::Member(MemberRequest::Payment(history)) => {
                self.handle_delivery(from, &history)?
            }
            Request::Operator(_) => Response::Refused(Refusal::new(
                RefusalKind::Forbidden,
                "this node is a member; set the operator's address in the configuration",
            )),
        };
        self.outbox.push(Command::Respond { ticket, response });
        Ok(())
    }

    pub(crate) fn catch_up(&mut self) {
        for peer in self.peers.behind() {
            if self.outbox.is_due(Topic::CatchUp(peer)) {
                let request = MemberRequest::CatchUp(self.cursors.get(&peer).copied().unwrap_or(0));
                self.outbox.request(Some(Topic::CatchUp(peer)), peer, Request::Member(request));
                self.peers.handle_asked(peer);
            }
        }
    }

    fn take_logged(&mut self, item: Broadcast) -> Result<()> {
        match item {
            Broadcast::Payment { history, .. } => self.take_payment(&history).map(drop),
            Broadcast::DoubleSign(pair) => {
                let evidence = DoubleSign::verify(self.terms.keys.bonded, *pair);
                self.spread_evidence(evidence.map_err(invalid)?)
            }
            Broadcast::Settled(notice) => {
                self.ledger.settle(&notice)?;
                if self.is_relearning() { self.recall_notice(&notice) } else { Ok(()) }
            }
        }
    }

    pub(crate) fn handle_page(&mut self, peer: PeerKey, response: Option<Response>) -> Result<()> {
        self.rest(Topic::CatchUp(peer), CATCH_UP_RETRY);
        let Some(Response::CatchUp(page)) = response else { return Ok(()) };
        let reading = self.read_page(Topic::CatchUp(peer), page.items, Self::take_logged)?;
        if reading == Reading::Unfinished {
            return Ok(());
        }
        if self.cursors.get(&peer).copied().unwrap_or(0) != page.next {
            self.cursors.insert(peer, page.next);
            self.outbox.wake(Topic::CatchUp(peer));
        }
        if reading == Reading::Flawed {
            self.rest(Topic::CatchUp(peer), SHUN);
        }
        if page.complete {
            self.peers.handle_log_end(peer);
            self.finish_relearning();
            self.reconsider();
        }
        Ok(())
    }
}
