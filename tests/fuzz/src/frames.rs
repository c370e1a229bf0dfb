//! The framing of requests and responses on a stream, and of broadcasts.

use arktower_protocol::limits::{MAX_MESSAGE_BYTES, MAX_RESPONSE_BYTES};
use arktower_protocol::manifest::PeerKey;
use futures::executor::block_on;
use libp2p::StreamProtocol;
use libp2p::request_response::Codec as _;

use crate::codec::Codec;
use crate::envelope::{open, seal};

const PROTOCOL: StreamProtocol = StreamProtocol::new("/any");

/// The codec reads what the format's plain reading gives, and writes the same bytes back.
pub(crate) fn frame(stream: &[u8]) -> bool {
    let expected = |limit| {
        let (length, rest) = stream.split_first_chunk()?;
        rest.get(..u32::from_be_bytes(*length) as usize).filter(|body| body.len() <= limit)
    };
    let codec = &mut Codec::new();
    let response = block_on(codec.read_response(&PROTOCOL, &mut &*stream)).ok();
    assert_eq!(response.as_ref().map(|body| &body.bytes[..]), expected(MAX_RESPONSE_BYTES));
    let request = block_on(codec.read_request(&PROTOCOL, &mut &*stream)).ok();
    assert_eq!(request.as_ref().map(|body| &body.bytes[..]), expected(MAX_MESSAGE_BYTES));
    let Some(body) = request else { return false };
    let (length, mut written) = (4 + body.bytes.len(), Vec::new());
    assert!(block_on(codec.write_request(&PROTOCOL, &mut written, body)).is_ok());
    assert_eq!(written, stream[..length]);
    true
}

pub(crate) fn seeds() -> anyhow::Result<Vec<Vec<u8>>> {
    let framed = |length: u32| [&length.to_be_bytes()[..], &vec![1; length as usize]].concat();
    Ok([0, 1, 300, 5_000].map(framed).into())
}

pub(crate) fn envelope(bytes: &[u8]) -> bool {
    let Some((names, message)) = open(bytes) else { return false };
    let keys = names.iter().map(|name| PeerKey(std::array::from_fn(|at| name[at % name.len()])));
    assert_eq!(seal(keys, message), bytes);
    true
}

pub(crate) fn envelopes() -> anyhow::Result<Vec<Vec<u8>>> {
    Ok([0, 3].map(|count| seal((0..count).map(|tag| PeerKey([tag; 32])), b"message")).into())
}
