//! Small messages that need no answer. They share one stream, so each costs a single write, where a
//! request negotiates, uses and closes a stream of its own.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::stream::{self, BoxStream};
use futures::{AsyncReadExt, AsyncWrite, StreamExt};
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol};

use crate::limits::MAX_QUEUED_NOTE_BYTES;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/arktower/note/1");
type Upgrade = ReadyUpgrade<StreamProtocol>;
type Note = (PeerId, Vec<u8>);

/// Yields each note with its sender. A note may be lost, and nobody is told.
#[derive(Default)]
pub(crate) struct Notes(VecDeque<ToSwarm<Note, Vec<u8>>>);

impl Notes {
    /// Sends `bytes` after their length in one byte. Returns false if they are too many for that.
    pub(crate) fn send(&mut self, peer_id: PeerId, bytes: &[u8]) -> bool {
        let Ok(length) = u8::try_from(bytes.len()) else { return false };
        let event = [&[length], bytes].concat();
        self.0.push_back(ToSwarm::NotifyHandler { peer_id, handler: NotifyHandler::Any, event });
        true
    }
}

impl NetworkBehaviour for Notes {
    type ConnectionHandler = Handler;
    type ToSwarm = Note;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn on_swarm_event(&mut self, _: FromSwarm<'_>) {}

    fn on_connection_handler_event(&mut self, peer: PeerId, _: ConnectionId, note: Vec<u8>) {
        self.0.push_back(ToSwarm::GenerateEvent((peer, note)));
    }

    /// The driver polls the swarm after everything that it sends, so no waker is kept.
    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Vec<u8>>> {
        self.0.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

/// One connection's two streams. The outbound one opens with the first note.
#[derive(Default)]
pub(crate) struct Handler {
    inbound: Option<BoxStream<'static, Vec<u8>>>,
    outbound: Option<Stream>,
    is_opening: bool,
    unsent: Vec<u8>,
    is_unflushed: bool,
}

async fn read(mut stream: Stream) -> Option<(Vec<u8>, Stream)> {
    let mut length = [0];
    stream.read_exact(&mut length).await.ok()?;
    let mut note = vec![0; u8::from_be_bytes(length).into()];
    stream.read_exact(&mut note).await.ok()?;
    Some((note, stream))
}

impl Handler {
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(stream) = &mut self.outbound else { return Poll::Pending };
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unsent.drain(..written)),
            }
            self.is_unflushed = true;
        }
        if self.is_unflushed {
            ready!(Pin::new(stream).poll_flush(cx))?;
            self.is_unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// What is left may begin in the middle of a note.
    fn give_up(&mut self) {
        *self = Self { inbound: self.inbound.take(), ..Self::default() };
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Vec<u8>;
    type ToBehaviour = Vec<u8>;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = ();

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<Upgrade, (), Vec<u8>>> {
        if self.outbound.is_none() && !self.is_opening && !self.unsent.is_empty() {
            self.is_opening = true;
            let protocol = self.listen_protocol();
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        if let Poll::Ready(Err(_)) = self.poll_write(cx) {
            self.give_up();
        }
        let Some(inbound) = &mut self.inbound else { return Poll::Pending };
        match ready!(inbound.poll_next_unpin(cx)) {
            Some(note) => Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(note)),
            None => {
                self.inbound = None;
                Poll::Pending
            }
        }
    }

    fn on_behaviour_event(&mut self, frame: Vec<u8>) {
        if self.unsent.len() + frame.len() <= MAX_QUEUED_NOTE_BYTES {
            self.unsent.extend(frame);
        }
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<'_, Upgrade, Upgrade>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(new) => {
                self.inbound = Some(stream::unfold(new.protocol, read).boxed());
            }
            ConnectionEvent::FullyNegotiatedOutbound(new) => {
                (self.outbound, self.is_opening) = (Some(new.protocol), false);
            }
            ConnectionEvent::DialUpgradeError(_) => self.give_up(),
            _ => {}
        }
    }
}
