//! What passes between an engine and the network. It is plain data, so that a simulator can stand
//! in for the network.

use std::time::Duration;

use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::member::Broadcast;
use arktower_protocol::messages::{Request, Response};

use crate::Peer;

/// Names an inbound message that awaits the engine's answer. The network chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Names a command that awaits its result. The engine chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

/// The engine's judgement of a broadcast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Forward it.
    Accept,
    /// Drop it. An honest member might have sent it.
    Ignore,
    /// Drop it, and penalise the member that handed it over.
    Reject,
}

/// What the network tells the engine.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "most values are the large ones")]
pub enum Event {
    /// A broadcast. It is not forwarded until [`Command::Validate`] accepts it.
    Broadcast {
        /// For [`Command::Validate`].
        ticket: Ticket,
        /// The member that signed it.
        author: PeerKey,
        /// The message.
        message: Broadcast,
    },
    /// A request. [`Request::Member`] comes only from members.
    Request {
        /// For [`Command::Respond`].
        ticket: Ticket,
        /// The sender.
        from: PeerKey,
        /// The request.
        request: Request,
    },
    /// The one result of a [`Command::Request`]. A receipt, which needs no answer, may have none.
    Response {
        /// The command's tag.
        tag: Tag,
        /// The answer.
        result: Result<Response, RequestError>,
    },
    /// The one result of a [`Command::Publish`].
    Published {
        /// The command's tag.
        tag: Tag,
        /// `Ok` if the message was handed to the connection of at least one member.
        result: Result<(), PublishError>,
    },
    /// The time of a [`Command::Barrier`] has passed. Every message that had arrived by then is
    /// before this event, or else an [`Event::Overflow`] is.
    Barrier {
        /// The command's tag.
        tag: Tag,
    },
    /// A member is connected and subscribed, so broadcasts flow both ways; or the operator is
    /// connected.
    Connected(PeerKey),
    /// A peer is no longer [`Event::Connected`]. What it was sending may be lost.
    Disconnected(PeerKey),
    /// The round trip to a connected peer.
    Latency(PeerKey, Duration),
    /// A member's broadcast may have been dropped here.
    Overflow,
}

/// What the engine asks of the network.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "most values are the large ones")]
pub enum Command {
    /// Sends a message to every member, even if the same content went out before.
    Publish {
        /// For [`Event::Published`].
        tag: Tag,
        /// The message.
        message: Broadcast,
    },
    /// Judges an [`Event::Broadcast`].
    Validate {
        /// The event's ticket.
        ticket: Ticket,
        /// The judgement.
        verdict: Verdict,
    },
    /// Sends a request, dialling the peer if need be.
    Request {
        /// For [`Event::Response`].
        tag: Tag,
        /// The operator or a member.
        to: PeerKey,
        /// The request.
        request: Request,
    },
    /// Answers an [`Event::Request`].
    Respond {
        /// The event's ticket.
        ticket: Ticket,
        /// The answer.
        response: Response,
    },
    /// Asks for an [`Event::Barrier`].
    Barrier {
        /// For the event.
        tag: Tag,
        /// The least time to wait.
        after: Duration,
    },
    /// Replaces the member list, which may include this node. Members are dialled, and redialled
    /// for good.
    SetMembers(Vec<Peer>),
}

/// Why a request has no answer. Unless a variant says otherwise, it may still have taken effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// There is no connection, or it broke.
    #[error("the peer cannot be reached; check that it is running and that its address is right")]
    Unreachable,
    /// No answer came in time.
    #[error("the peer did not answer in time; try again")]
    TimedOut,
    /// The answer is too large, or no message.
    #[error("the peer's answer cannot be read; check that both sides run the same version")]
    Malformed,
    /// The request is over the size limit, and was not sent.
    #[error("the request is over the size limit; send less at once")]
    TooLarge,
    /// Too many requests wait for this peer, so this one was not sent.
    #[error("too many requests are waiting for this peer; try again shortly")]
    Busy,
}

/// Why a broadcast went to nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PublishError {
    /// No member is connected.
    #[error("no other member is connected; check this node's network connection")]
    NoPeers,
    /// The message is over the size limit.
    #[error("the message is over the size limit; swap the VTXOs to shorten their history")]
    TooLarge,
    /// This node is over its rate, or every member's queue is full.
    #[error("this node is broadcasting faster than members can take; try again shortly")]
    Busy,
}
