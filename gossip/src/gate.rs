//! Gossipsub behind the door. Gossipsub would serve anyone who connects, so it learns only of
//! connections with fellow members: on any other, its protocol is not even offered.

use std::io;
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::gossipsub::{self, DataTransform, Message, RawMessage, TopicHash};
use libp2p::swarm::derive_prelude::Either;
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
    THandlerOutEvent, ToSwarm, dummy,
};
use libp2p::{Multiaddr, PeerId};
use tokio::time::Instant;

use crate::admission::{Admission, Role};
use crate::stack::TOPIC;

pub(crate) type Gossipsub = gossipsub::Behaviour<OneTopic, gossipsub::WhitelistSubscriptionFilter>;

/// Drops messages on other topics, which Gossipsub would cache without reporting them.
pub(crate) struct OneTopic;

impl DataTransform for OneTopic {
    fn inbound_transform(&self, raw: RawMessage) -> io::Result<Message> {
        let RawMessage { source, data, sequence_number, topic, .. } = raw;
        if topic.as_str() != TOPIC {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(Message { source, data, sequence_number, topic })
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(data)
    }
}

pub(crate) struct Gate {
    pub(crate) admission: Admission,
    pub(crate) gossipsub: Gossipsub,
}

impl Gate {
    fn admit(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        join: impl FnOnce(&mut Gossipsub) -> Result<THandler<Gossipsub>, ConnectionDenied>,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        match self.admission.establish(id, peer, remote, Instant::now()) {
            Ok(Role::Fellow) => join(&mut self.gossipsub).map(Either::Left),
            Ok(_) => Ok(Either::Right(dummy::ConnectionHandler)),
            Err(denied) => Err(ConnectionDenied::new(denied)),
        }
    }
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = Either<THandler<Gossipsub>, dummy::ConnectionHandler>;
    type ToSwarm = gossipsub::Event;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        self.admission.begin(id, remote).map_err(ConnectionDenied::new)
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.admit(id, peer, remote, |gossipsub| {
            gossipsub.handle_established_inbound_connection(id, peer, local, remote)
        })
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        endpoint: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.admit(id, peer, remote, |gossipsub| {
            gossipsub.handle_established_outbound_connection(id, peer, remote, endpoint, port)
        })
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        let (id, ended) = match &event {
            FromSwarm::ConnectionEstablished(event) => (event.connection_id, false),
            FromSwarm::AddressChange(event) => (event.connection_id, false),
            FromSwarm::ConnectionClosed(event) => (event.connection_id, true),
            FromSwarm::ListenFailure(event) => (event.connection_id, true),
            FromSwarm::DialFailure(event) => (event.connection_id, true),
            _ => return,
        };
        if self.admission.admitted_as(id) == Some(Role::Fellow) {
            self.gossipsub.on_swarm_event(event);
        }
        if ended {
            self.admission.end(id);
        }
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        let Either::Left(event) = event;
        self.gossipsub.on_connection_handler_event(peer, id, event);
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ToSwarm<Self::ToSwarm, THandlerInEvent<Self>>> {
        self.gossipsub.poll(cx).map(|action| action.map_in(Either::Left))
    }
}
