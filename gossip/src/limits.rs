//! The network's bounds and timings. `docs/network.md` lists them.

use std::time::Duration;

use arktower_protocol::limits::MAX_MESSAGE_BYTES;

use crate::allowance::Rate;

/// Inbound connections that have not yet proved who they are.
pub(crate) const MAX_HANDSHAKES: usize = 256;
/// Connections to an operator from users that it does not know as members.
pub(crate) const MAX_OUTSIDERS: usize = 2048;
/// Handshakes, and likewise outsiders, from one IPv4 address or IPv6 /64 other than loopback.
pub(crate) const MAX_PER_HOST: usize = 32;
/// Connections with one peer. Two arise when both sides dial at once.
pub(crate) const MAX_PER_PEER: usize = 4;

/// Requests to one peer that are on the wire.
pub(crate) const MAX_IN_FLIGHT: usize = 64;
/// Requests to one peer that wait behind those.
pub(crate) const MAX_QUEUED_REQUESTS: usize = 4096;
/// Request streams of a connection: both directions, and some that are still closing.
pub(crate) const MAX_REQUEST_STREAMS: usize = 2 * MAX_IN_FLIGHT + 32;
/// Streams of any kind. One more ends the connection.
pub(crate) const MAX_STREAMS: usize = 256;
/// Bytes of a request or response that need no room in [`BUFFER_BYTES`], so that large
/// messages cannot crowd out ordinary ones.
pub(crate) const SMALL_BYTES: usize = 4 << 10;
/// Room for all peers' requests being read and responses being written.
pub(crate) const BUFFER_BYTES: usize = 256 << 20;

/// Bytes of receipts that wait to be written to one member: about 2,000 receipts.
pub(crate) const MAX_QUEUED_NOTE_BYTES: usize = 256 << 10;
/// Members to which one member forwards a broadcast at once, which bounds what an author can make
/// the others send.
pub(crate) const MAX_FORWARDS: usize = 6;
/// Broadcasts that wait to be written to one member.
pub(crate) const MAX_QUEUED_BROADCASTS: usize = 2048;
/// Gossipsub applies its limit to its read buffer, which holds a message, its envelope and the
/// start of the next, and drops the stream when that is over.
pub(crate) const MAX_FRAME_BYTES: usize = MAX_MESSAGE_BYTES + (64 << 10);
/// Message ids that one control message offers or asks for.
pub(crate) const MAX_CONTROL_IDS: usize = 4096;
/// Room for that many ids of 32 bytes with their framing. Gossipsub's default holds under 500.
pub(crate) const MAX_CONTROL_BYTES: usize = 64 * MAX_CONTROL_IDS;

/// One peer's requests, and likewise one author's broadcasts through one member.
pub(crate) const INBOUND: Rate = Rate { per_second: 1000, burst: 2000 };
/// This node's broadcasts: far enough below [`INBOUND`] to allow for bunching on the way.
pub(crate) const OUTBOUND: Rate = Rate { per_second: 800, burst: 1000 };
/// A message counts against a rate once, and once more for each time that it holds this many bytes.
pub(crate) const BYTES_PER_UNIT: usize = 16 << 10;
/// Rejected broadcasts from one member.
pub(crate) const REJECTIONS: Rate = Rate { per_second: 1, burst: 16 };
/// How long a member is shut out for a flood, or for too many rejected broadcasts.
pub(crate) const BAN: Duration = Duration::from_secs(10);
/// How long inbound messages are shed after the engine says that its queue is too long.
pub(crate) const SHED: Duration = Duration::from_millis(100);

/// Name lookup, connection and handshake with one address.
pub(crate) const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// The first wait before a redial. It doubles up to [`MAX_BACKOFF`].
pub(crate) const MIN_BACKOFF: Duration = Duration::from_millis(50);
/// The longest wait before a redial.
pub(crate) const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// Of two members, the one with the higher name dials this much later. If both dialled at once they
/// would keep two connections, and ping and poll both.
pub(crate) const RIGHT_OF_WAY: Duration = Duration::from_millis(300);
/// The time between pings.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(2);
/// The second ping in a row to take this long ends the connection.
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a request may wait for its turn, and then again for its answer.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a broadcast may wait for its verdict, and then again in a member's queue.
pub(crate) const BROADCAST_LIFETIME: Duration = Duration::from_secs(10);
/// The time between Gossipsub's offers of recent messages.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(250);
