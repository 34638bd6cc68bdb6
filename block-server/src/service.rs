//! Answers calls: who may ask what, and whether it makes sense.

use crate::disk::Patience;
use crate::record::MAX_PIECES;
use crate::store::{Excerpt, Shard, Store};
use crate::writer::{Job, Writer, failure};
use async_trait::async_trait;
use bytes::Bytes;
use dfs_common::net::{Frame, NetError, Service, Stream};
use dfs_common::stripe::{Piece, ShardId};
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::block::{BlockError, BlockReply, BlockRequest, BlockResult, MAX_DELETES_PER_CALL};
use std::io;
use std::ops::Range;
use std::sync::Arc;

pub struct BlockService {
    pub store: Arc<Store>,
    pub writer: Writer,
}

#[async_trait]
impl Service for BlockService {
    async fn serve(&self, peer: &Identity, mut stream: Stream) -> Result<(), NetError> {
        let frame = stream.source.receive().await?;
        let (reply, body): (BlockResult, _) = match self.answer(peer, frame.message()?, frame.body).await {
            Ok(Some(Excerpt { start, pieces, bytes })) => (Ok(BlockReply::Data { start, pieces }), bytes),
            other => (other.map(|_| BlockReply::Done), Bytes::new()),
        };
        stream.sink.send(Frame::with_body(&reply, body)).await
    }
}

impl BlockService {
    async fn answer(&self, peer: &Identity, request: BlockRequest, body: Bytes) -> Result<Option<Excerpt>, BlockError> {
        let job = match request {
            BlockRequest::Ping => return Ok(None),
            BlockRequest::Get { shard, range } if peer.role.may_mount() => {
                return self.get(shard, range).await.map(Some);
            }
            BlockRequest::Put { shard, pieces } if peer.role.may_mount() => {
                if !pieces_fit(&pieces, body.len()) {
                    return Err(BlockError::Refused("the checksums do not cover the shard".into()));
                }
                Job::Put(Shard { id: shard, pieces, bytes: body })
            }
            BlockRequest::Delete { shards } if peer.role == Role::Meta => {
                if shards.len() > MAX_DELETES_PER_CALL {
                    return Err(BlockError::Refused(format!("more than {MAX_DELETES_PER_CALL} shards in one call")));
                }
                Job::Delete(shards)
            }
            _ => return Err(BlockError::Refused(format!("the role `{}` may not ask that", peer.role.label()))),
        };
        self.writer.submit(job).await.map(|()| None)
    }

    /// What the page cache holds is served without a change of thread.
    async fn get(&self, shard: ShardId, range: Range<u32>) -> Result<Excerpt, BlockError> {
        let found = match self.store.read(shard, range.clone(), Patience::CachedOnly) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let store = self.store.clone();
                let read = tokio::task::spawn_blocking(move || store.read(shard, range, Patience::Wait));
                read.await.unwrap_or_else(|stopped| Err(stopped.into()))
            }
            found => found,
        };
        found.map_err(failure)?.ok_or(BlockError::Missing)
    }
}

fn pieces_fit(pieces: &[Piece], len: usize) -> bool {
    let end = pieces.iter().try_fold(0, |before, piece| (piece.end > before).then_some(piece.end));
    (1..=MAX_PIECES).contains(&pieces.len()) && end == Some(len as u32)
}
