//! Requests to peers and from them.

use std::collections::{HashMap, VecDeque};
use std::io;

use arktower_protocol::limits::{MAX_MESSAGE_BYTES, MAX_RESPONSE_BYTES};
use arktower_protocol::messages::member::MemberRequest;
use arktower_protocol::messages::{Refusal, RefusalKind, Request, Response};
use arktower_protocol::wire;
use libp2p::PeerId;
use libp2p::request_response::{
    self, Message, OutboundFailure, OutboundRequestId, ResponseChannel,
};
use tokio::time::Instant;

use super::Driver;
use crate::allowance::Allowances;
use crate::codec::{Body, Codec};
use crate::limits::{INBOUND, MAX_IN_FLIGHT, MAX_QUEUED_REQUESTS, REQUEST_TIMEOUT};
use crate::peer::key_of;
use crate::{Event, RequestError, Tag, Ticket};

pub(super) struct Requests {
    codec: Codec,
    outgoing: HashMap<PeerId, Outgoing>,
    unanswered: HashMap<Ticket, ResponseChannel<Body>>,
    inbound: Allowances<PeerId>,
}

/// The requests to one peer.
#[derive(Default)]
struct Outgoing {
    /// Those that wait for a connection or for a stream, each with its deadline.
    queued: VecDeque<(Tag, Vec<u8>, Instant)>,
    in_flight: HashMap<OutboundRequestId, Tag>,
}

impl Requests {
    pub(super) fn new(codec: Codec) -> Self {
        let inbound = Allowances::new(INBOUND);
        Self { codec, outgoing: HashMap::new(), unanswered: HashMap::new(), inbound }
    }
}

/// Every member sends one for every payment, and none is worth an answer.
fn is_receipt(request: &Request) -> bool {
    matches!(request, Request::Member(MemberRequest::Receipt(_)))
}

impl Driver {
    pub(super) fn request(&mut self, tag: Tag, to: PeerId, request: &Request, now: Instant) {
        let bytes = wire::encode(request);
        if is_receipt(request)
            && self.swarm.is_connected(&to)
            && self.swarm.behaviour_mut().notes.send(to, &bytes)
        {
            return;
        }
        let queued = &mut self.requests.outgoing.entry(to).or_default().queued;
        let refusal = if bytes.len() > MAX_MESSAGE_BYTES {
            Some(RequestError::TooLarge)
        } else {
            (queued.len() >= MAX_QUEUED_REQUESTS).then_some(RequestError::Busy)
        };
        if let Some(error) = refusal {
            return self.outlet.emit(Event::Response { tag, result: Err(error) });
        }
        queued.push_back((tag, bytes, now + REQUEST_TIMEOUT));
        if self.swarm.is_connected(&to) {
            self.send_queued_requests(to);
        } else if !self.dial(to, now) {
            self.fail_queued_requests(to);
        }
    }

    pub(super) fn send_queued_requests(&mut self, peer: PeerId) {
        let protocol = &mut self.swarm.behaviour_mut().requests;
        let Some(outgoing) = self.requests.outgoing.get_mut(&peer) else { return };
        while protocol.is_connected(&peer)
            && outgoing.in_flight.len() < MAX_IN_FLIGHT
            && let Some((tag, bytes, _)) = outgoing.queued.pop_front()
        {
            outgoing.in_flight.insert(protocol.send_request(&peer, Body::own(bytes)), tag);
        }
    }

    pub(super) fn fail_queued_requests(&mut self, peer: PeerId) {
        let Some(outgoing) = self.requests.outgoing.get_mut(&peer) else { return };
        for (tag, ..) in outgoing.queued.drain(..) {
            self.outlet.emit(Event::Response { tag, result: Err(RequestError::Unreachable) });
        }
    }

    pub(super) fn handle_exchange(
        &mut self,
        event: request_response::Event<Body, Body>,
        now: Instant,
    ) {
        match event {
            request_response::Event::Message { peer, message, .. } => match message {
                Message::Request { request, channel, .. } => {
                    match self.screen_request(peer, &request.bytes, now) {
                        Ok((ticket, event)) => {
                            self.requests.unanswered.insert(ticket, channel);
                            self.outlet.emit(event);
                        }
                        Err(refusal) => self.answer(channel, &Response::Refused(refusal)),
                    }
                }
                Message::Response { request_id, response } => {
                    let result = wire::decode(&response.bytes, MAX_RESPONSE_BYTES);
                    self.finish(peer, request_id, result.map_err(|_| RequestError::Malformed));
                }
            },
            request_response::Event::OutboundFailure { peer, request_id, error, .. } => {
                tracing::debug!(%peer, %error, "a request failed");
                let error = match error {
                    OutboundFailure::Timeout => RequestError::TimedOut,
                    OutboundFailure::UnsupportedProtocols => RequestError::Malformed,
                    OutboundFailure::Io(error) if error.kind() == io::ErrorKind::InvalidData => {
                        RequestError::Malformed
                    }
                    _ => RequestError::Unreachable,
                };
                self.finish(peer, request_id, Err(error));
            }
            _ => {}
        }
    }

    pub(super) fn handle_note(&mut self, peer: PeerId, bytes: &[u8], now: Instant) {
        match self.screen_request(peer, bytes, now) {
            Ok((_, event)) => {
                if matches!(&event, Event::Request { request, .. } if is_receipt(request)) {
                    self.outlet.emit(event);
                }
            }
            // A note can be one byte, and no refusal slows its sender down.
            Err(_) if !self.requests.inbound.spend(peer, 0, now) => self.hang_up(peer),
            Err(_) => {}
        }
    }

    fn finish(
        &mut self,
        peer: PeerId,
        id: OutboundRequestId,
        result: Result<Response, RequestError>,
    ) {
        let outgoing = self.requests.outgoing.get_mut(&peer);
        if let Some(tag) = outgoing.and_then(|outgoing| outgoing.in_flight.remove(&id)) {
            self.outlet.emit(Event::Response { tag, result });
        }
        self.send_queued_requests(peer);
    }

    /// The event for a request, or the refusal if it is not for the engine to see.
    pub(super) fn screen_request(
        &mut self,
        peer: PeerId,
        bytes: &[u8],
        now: Instant,
    ) -> Result<(Ticket, Event), Refusal> {
        if !self.requests.inbound.spend(peer, bytes.len(), now) {
            return Err(Refusal::new(RefusalKind::NotNow, "too many requests; slow down"));
        }
        if self.outlet.is_shedding(now) {
            return Err(Refusal::new(RefusalKind::NotNow, "the node is busy; try again shortly"));
        }
        let request = wire::decode(bytes, MAX_MESSAGE_BYTES)
            .map_err(|error| Refusal::new(RefusalKind::Invalid, error))?;
        let allowed = !matches!(request, Request::Member(_)) || self.admission().is_member(&peer);
        let from = key_of(&peer).filter(|_| allowed).ok_or_else(|| {
            Refusal::new(RefusalKind::Forbidden, "only members may ask this; join first")
        })?;
        let ticket = self.outlet.ticket();
        Ok((ticket, Event::Request { ticket, from, request }))
    }

    pub(super) fn respond(&mut self, ticket: Ticket, response: &Response) {
        if let Some(channel) = self.requests.unanswered.remove(&ticket) {
            self.answer(channel, response);
        }
    }

    /// An answer that cannot be sent closes the stream. A refusal in its place would claim that
    /// the request had no effect.
    fn answer(&mut self, channel: ResponseChannel<Body>, response: &Response) {
        let bytes = wire::encode(response);
        let size = bytes.len();
        match self.requests.codec.response(bytes) {
            Ok(body) if size <= MAX_RESPONSE_BYTES => {
                // The only error is that the peer has stopped waiting.
                let _ = self.swarm.behaviour_mut().requests.send_response(channel, body);
            }
            _ => tracing::warn!(size, "dropping an answer for which there is no room"),
        }
    }

    pub(super) fn expire_requests(&mut self, now: Instant) {
        self.requests.outgoing.retain(|_, outgoing| {
            while let Some((tag, ..)) = outgoing.queued.pop_front_if(|(.., until)| *until < now) {
                self.outlet.emit(Event::Response { tag, result: Err(RequestError::TimedOut) });
            }
            !outgoing.queued.is_empty() || !outgoing.in_flight.is_empty()
        });
        self.requests.unanswered.retain(|_, channel| channel.is_open());
        self.requests.inbound.forget_full(now);
    }
}
