//! Requests and responses on a stream: a length of four bytes, big-endian, then the message.

use std::io;
use std::sync::Arc;

use arktower_protocol::limits::{MAX_MESSAGE_BYTES, MAX_RESPONSE_BYTES};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::{BUFFER_BYTES, SMALL_BYTES};

/// An encoded message.
#[derive(Debug)]
pub(crate) struct Body {
    pub(crate) bytes: Vec<u8>,
    /// Its share of [`BUFFER_BYTES`], if a peer made this node hold it.
    _room: Option<OwnedSemaphorePermit>,
}

impl Body {
    /// A request of this node's, or the answer to one.
    pub(crate) fn own(bytes: Vec<u8>) -> Self {
        Self { bytes, _room: None }
    }
}

#[derive(Clone)]
pub(crate) struct Codec {
    buffer: Arc<Semaphore>,
}

impl Codec {
    pub(crate) fn new() -> Self {
        Self { buffer: Arc::new(Semaphore::new(BUFFER_BYTES)) }
    }

    /// An answer to a peer, if there is room to hold it until the peer has read it.
    pub(crate) fn response(&self, bytes: Vec<u8>) -> io::Result<Body> {
        Ok(Body { _room: Some(self.reserve(bytes.len())?), bytes })
    }

    fn reserve(&self, length: usize) -> io::Result<OwnedSemaphorePermit> {
        let share = u32::try_from(length.saturating_sub(SMALL_BYTES)).unwrap_or(u32::MAX);
        let room = Arc::clone(&self.buffer).try_acquire_many_owned(share);
        room.map_err(|_| io::ErrorKind::OutOfMemory.into())
    }
}

impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Body;
    type Response = Body;

    async fn read_request<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Body>
    where
        T: AsyncRead + Unpin + Send,
    {
        let length = read_length(io, MAX_MESSAGE_BYTES).await?;
        let room = self.reserve(length)?;
        Ok(Body { bytes: read_bytes(io, length).await?, _room: Some(room) })
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Body>
    where
        T: AsyncRead + Unpin + Send,
    {
        let length = read_length(io, MAX_RESPONSE_BYTES).await?;
        read_bytes(io, length).await.map(Body::own)
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        body: Body,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        write(io, body).await
    }

    async fn write_response<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        body: Body,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        write(io, body).await
    }
}

async fn read_length(io: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<usize> {
    let mut prefix = [0; 4];
    io.read_exact(&mut prefix).await?;
    let length = usize::try_from(u32::from_be_bytes(prefix)).ok().filter(|length| *length <= limit);
    length.ok_or_else(|| io::ErrorKind::InvalidData.into())
}

async fn read_bytes(io: &mut (impl AsyncRead + Unpin), length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    io.read_exact(&mut bytes).await?;
    Ok(bytes)
}

async fn write(io: &mut (impl AsyncWrite + Unpin), body: Body) -> io::Result<()> {
    let length = u32::try_from(body.bytes.len()).map_err(io::Error::other)?;
    io.write_all(&length.to_be_bytes()).await?;
    io.write_all(&body.bytes).await
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use request_response::Codec as _;

    use super::*;
    use crate::stack::REQUEST_PROTOCOL;

    fn read(codec: &mut Codec, claimed: usize, sent: usize) -> Result<usize, io::ErrorKind> {
        let stream = [&(claimed as u32).to_be_bytes()[..], &vec![1; sent]].concat();
        let body = block_on(codec.read_request(&REQUEST_PROTOCOL, &mut &stream[..]));
        body.map(|body| body.bytes.len()).map_err(|error| error.kind())
    }

    #[test]
    fn a_length_is_checked_before_the_message_is_read() {
        let codec = &mut Codec::new();
        assert_eq!(read(codec, MAX_MESSAGE_BYTES, MAX_MESSAGE_BYTES), Ok(MAX_MESSAGE_BYTES));
        assert_eq!(read(codec, MAX_MESSAGE_BYTES + 1, 0), Err(io::ErrorKind::InvalidData));
        assert_eq!(read(codec, 10, 9), Err(io::ErrorKind::UnexpectedEof));
    }

    #[test]
    fn a_full_buffer_refuses_only_large_messages() {
        let codec = &mut Codec::new();
        let everything = codec.reserve(BUFFER_BYTES + SMALL_BYTES).unwrap();
        let large = SMALL_BYTES + 1;
        assert_eq!(read(codec, SMALL_BYTES, SMALL_BYTES), Ok(SMALL_BYTES));
        assert_eq!(read(codec, large, large), Err(io::ErrorKind::OutOfMemory));
        assert_eq!(codec.response(vec![0; large]).unwrap_err().kind(), io::ErrorKind::OutOfMemory);
        drop(everything);
        assert_eq!(read(codec, large, large), Ok(large));
    }
}
