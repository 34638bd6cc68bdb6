//! Frames on a QUIC stream: the lengths of the head and the body as little-endian `u32`, then both.

use super::{Frame, FrameSink, FrameSource, NetError, Stream};
use crate::codec::MAX_ENCODED_BYTES;
use crate::stripe::MAX_STRIPE_BYTES;
use crate::{KIB, MIB};
use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Smaller frames are copied into one piece for sending, and do not count against the budget.
const SMALL_FRAME_BYTES: usize = 32 * KIB;
/// For a larger frame, the work on its bytes outweighs the wait for it.
const BULK_BYTES: usize = 128 * KIB;
const BUDGET_BYTES: usize = 96 * MIB;
/// A sender that stalls in the middle of a frame holds part of the budget for at most this long.
const STALL_LIMIT: Duration = Duration::from_secs(30);

/// Bounds the bytes of large requests that a server holds, from their arrival until they are dropped.
#[derive(Clone)]
pub(super) struct Budget(Arc<Semaphore>);

impl Default for Budget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)))
    }
}

/// What a stream may receive.
#[derive(Clone)]
pub(super) enum Limit {
    /// Replies, which the caller has asked for.
    None,
    Shared(Budget),
    /// From a caller without a valid certificate.
    Small,
}

pub(super) fn framed((send, receive): (quinn::SendStream, quinn::RecvStream), limit: Limit) -> Stream {
    Stream { sink: Box::new(Sink(send)), source: Box::new(Source { stream: receive, limit }) }
}

fn broken(error: impl std::error::Error) -> NetError {
    match error.source().and_then(|cause| cause.downcast_ref()) {
        Some(cause) => super::quic::describe(cause),
        None => NetError::Unreachable(error.to_string()),
    }
}

fn check_lengths(head: usize, body: usize) -> Result<(), NetError> {
    if head > MAX_ENCODED_BYTES || body > MAX_STRIPE_BYTES {
        return Err(NetError::Malformed(format!("a message of {head} + {body} bytes is over the limit")));
    }
    Ok(())
}

/// Of the head and of the body, from the bytes that begin a frame.
pub fn frame_lengths(prefix: [[u8; 4]; 2]) -> Result<[usize; 2], NetError> {
    let [head, body] = prefix.map(|len| u32::from_le_bytes(len) as usize);
    check_lengths(head, body).map(|()| [head, body])
}

struct Sink(quinn::SendStream);

#[async_trait]
impl FrameSink for Sink {
    async fn send(&mut self, Frame { head, body }: Frame) -> Result<(), NetError> {
        check_lengths(head.len(), body.len())?;
        super::vigil::note(head.len() + body.len() <= BULK_BYTES);
        let lengths = [(head.len() as u32).to_le_bytes(), (body.len() as u32).to_le_bytes()];
        let lengths = lengths.as_flattened();
        let sent = if head.len() + body.len() <= SMALL_FRAME_BYTES {
            self.0.write_chunk([lengths, &head, &body].concat().into()).await
        } else {
            self.0.write_all_chunks(&mut [Bytes::copy_from_slice(lengths), head, body]).await
        };
        sent.map_err(broken)
    }
}

struct Source {
    stream: quinn::RecvStream,
    limit: Limit,
}

impl Drop for Source {
    /// quinn asks the peer to stop sending on any stream that was not read to its end, which would cost every call
    /// another packet.
    fn drop(&mut self) {
        let _ = self.stream.read_chunk(1, true).now_or_never();
    }
}

struct Charged {
    bytes: Vec<u8>,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Source {
    async fn read(&mut self, len: usize) -> Result<Vec<u8>, NetError> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let chunk = tokio::time::timeout(STALL_LIMIT, self.stream.read_chunk(len - bytes.len(), true)).await;
            let chunk = chunk.map_err(broken)?.map_err(broken)?;
            // A cancelled call also ends this way, so it is no reason to close the connection.
            bytes.extend_from_slice(&chunk.ok_or_else(|| NetError::Unreachable("the stream ended".into()))?.bytes);
        }
        Ok(bytes)
    }
}

#[async_trait]
impl FrameSource for Source {
    async fn receive(&mut self) -> Result<Frame, NetError> {
        let mut lengths = [[0; 4]; 2];
        self.stream.read_exact(lengths.as_flattened_mut()).await.map_err(|error| match error {
            quinn::ReadExactError::ReadError(error) => broken(error),
            ended => broken(ended),
        })?;
        let [head, body] = frame_lengths(lengths)?;
        let len = head + body;
        super::vigil::note(len <= BULK_BYTES);
        let mut bytes = match self.limit.clone() {
            Limit::Small if len > SMALL_FRAME_BYTES => {
                return Err(NetError::Malformed(format!("a message of {len} bytes needs a valid certificate")));
            }
            Limit::Shared(Budget(budget)) if len > SMALL_FRAME_BYTES => {
                let _permit = budget.acquire_many_owned(len as u32).await.map_err(broken)?;
                Bytes::from_owner(Charged { bytes: self.read(len).await?, _permit })
            }
            _ => self.read(len).await?.into(),
        };
        Ok(Frame { head: bytes.split_to(head), body: bytes })
    }
}
