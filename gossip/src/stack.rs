//! The libp2p stack and its settings.

use std::num::NonZeroU8;
use std::time::Duration;

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic, MessageAuthenticity, MessageId};
use libp2p::identity::Keypair;
use libp2p::request_response::{self, ProtocolSupport};
use libp2p::swarm::{self, NetworkBehaviour};
use libp2p::{PeerId, StreamProtocol, Swarm, Transport, dns, noise, ping, tcp, yamux};
use sha2::{Digest, Sha256};

use crate::admission::Admission;
use crate::codec::Codec;
use crate::gate::{Gate, Gossipsub, OneTopic};
use crate::limits::{
    BROADCAST_LIFETIME, DIAL_TIMEOUT, HEARTBEAT, MAX_CONTROL_BYTES, MAX_CONTROL_IDS,
    MAX_FRAME_BYTES, MAX_QUEUED_BROADCASTS, MAX_REQUEST_STREAMS, MAX_STREAMS, PING_INTERVAL,
    PING_TIMEOUT, REQUEST_TIMEOUT,
};
use crate::notes::Notes;

pub(crate) const REQUEST_PROTOCOL: StreamProtocol = StreamProtocol::new("/arktower/request/1");
const GOSSIP_PROTOCOL: &str = "/arktower/gossip/1";
pub(crate) const TOPIC: &str = "arktower/broadcast/1";

/// Ping decides when a connection ends, not idleness.
const NEVER_IDLE: Duration = Duration::from_secs(u32::MAX as u64);

#[derive(NetworkBehaviour)]
pub(crate) struct Stack {
    /// First, so that the others never prepare for a connection that it denies.
    pub(crate) gate: Gate,
    pub(crate) requests: request_response::Behaviour<Codec>,
    pub(crate) notes: Notes,
    ping: ping::Behaviour,
}

pub(crate) fn swarm(keypair: &Keypair, admission: Admission, codec: Codec) -> Swarm<Stack> {
    let requests = request_response::Config::default()
        .with_request_timeout(REQUEST_TIMEOUT)
        .with_max_concurrent_streams(MAX_REQUEST_STREAMS);
    let stack = Stack {
        gate: Gate { admission, gossipsub: gossip(keypair) },
        requests: request_response::Behaviour::with_codec(
            codec,
            [(REQUEST_PROTOCOL, ProtocolSupport::Full)],
            requests,
        ),
        notes: Notes::default(),
        ping: ping::Behaviour::new(
            ping::Config::new().with_interval(PING_INTERVAL).with_timeout(PING_TIMEOUT),
        ),
    };
    // Without an executor the connections run inside the driver's task. A barrier relies on it: no
    // message can sit in some other task that the scheduler has yet to run.
    let config = swarm::Config::without_executor()
        .with_idle_connection_timeout(NEVER_IDLE)
        // Saves each request a round trip.
        .with_substream_upgrade_protocol_override(Version::V1Lazy)
        // The loser of a race between two addresses would look to the peer like a broken link.
        .with_dial_concurrency_factor(NonZeroU8::MIN);
    Swarm::new(transport(keypair), stack, keypair.public().to_peer_id(), config)
}

fn transport(keypair: &Keypair) -> Boxed<(PeerId, StreamMuxerBox)> {
    let tcp = || tcp::tokio::Transport::new(tcp::Config::new().nodelay(true));
    let resolving = dns::tokio::Transport::system(tcp()).unwrap_or_else(|error| {
        tracing::warn!(%error, "the system's DNS settings cannot be read, so use IP addresses");
        let no_servers = dns::ResolverConfig::from_parts(None, Vec::new(), Vec::new());
        dns::tokio::Transport::custom(tcp(), no_servers, dns::ResolverOpts::default())
    });
    let mut streams = yamux::Config::default();
    streams.set_max_num_streams(MAX_STREAMS);
    #[expect(clippy::expect_used, reason = "signing with Ed25519 cannot fail")]
    let noise = noise::Config::new(keypair).expect("a signed Noise key");
    resolving
        .upgrade(Version::V1Lazy)
        .authenticate(noise)
        .multiplex(streams)
        .timeout(DIAL_TIMEOUT)
        .boxed()
}

#[expect(clippy::expect_used, reason = "the settings are constants")]
fn gossip(keypair: &Keypair) -> Gossipsub {
    let config = gossipsub::ConfigBuilder::default()
        .protocol_id(GOSSIP_PROTOCOL, gossipsub::Version::V1_1)
        .validation_mode(gossipsub::ValidationMode::Strict)
        .validate_messages()
        .message_id_fn(message_id)
        .flood_publish(true)
        // A mesh would send each member six more copies of what its author has just sent it. The
        // driver forwards to those who need it, and the heartbeat's offers cover a link that is dead.
        .mesh_outbound_min(0)
        .mesh_n_low(0)
        .mesh_n(0)
        .mesh_n_high(0)
        // Offers go to six members, and not to a share of all.
        .gossip_factor(0.0)
        .max_transmit_size(MAX_FRAME_BYTES)
        .max_publish_messages(1)
        .max_control_messages_sent(MAX_CONTROL_IDS)
        .max_control_message_size(MAX_CONTROL_BYTES)
        .heartbeat_initial_delay(Duration::ZERO)
        .heartbeat_interval(HEARTBEAT)
        .history_length((BROADCAST_LIFETIME.as_millis() / HEARTBEAT.as_millis()) as usize)
        .connection_handler_queue_len(MAX_QUEUED_BROADCASTS)
        .publish_queue_duration(BROADCAST_LIFETIME)
        .forward_queue_duration(BROADCAST_LIFETIME)
        .build()
        .expect("consistent settings");
    let topic = IdentTopic::new(TOPIC);
    let mut gossipsub = Gossipsub::new_with_subscription_filter_and_transform(
        MessageAuthenticity::Signed(keypair.clone()),
        config,
        gossipsub::WhitelistSubscriptionFilter([topic.hash()].into()),
        OneTopic,
    )
    .expect("signed messages suit strict validation");
    gossipsub.subscribe(&topic).expect("the filter lists the topic");
    gossipsub
}

/// Covers the content, so that junk cannot pass as a copy of a payment, and the author and its
/// sequence number, so that a payment can be announced again.
fn message_id(message: &gossipsub::Message) -> MessageId {
    let author = message.source.map(PeerId::to_bytes).unwrap_or_default();
    let hash = Sha256::new()
        .chain_update((author.len() as u64).to_be_bytes())
        .chain_update(author)
        .chain_update(message.sequence_number.unwrap_or_default().to_be_bytes())
        .chain_update(&message.data);
    MessageId::new(&hash.finalize())
}
