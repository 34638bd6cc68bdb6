//! Reads and stores shards on any block server, this one included, and remembers which have not been answering.

use crate::gate::Gate;
use crate::shelf::Shelf;
use crate::store::{Excerpt, Shard};
use crate::writer::Job;
use bytes::Bytes;
use dfs_common::clock::{Clock, Moment};
use dfs_common::grant::{SignedGrant, Stamp};
use dfs_common::ids::ServerId;
use dfs_common::net::{Frame, Network, Target};
use dfs_common::stripe::ShardId;
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockCall, BlockError, BlockReply, BlockRequest, BlockResult};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// The network gives up on a dead peer sooner; these are for one whose disk hangs.
const GET_LIMIT: Duration = Duration::from_secs(10);
const PUT_LIMIT: Duration = Duration::from_secs(30);
/// A server that did not answer in time is asked last for this long.
const SHUNNED_FOR: Duration = Duration::from_secs(10);

pub struct Peers {
    pub me: ServerId,
    pub shelf: Shelf,
    pub gate: Gate,
    pub network: Arc<dyn Network>,
    pub clock: Arc<dyn Clock>,
    pub shunned_until: Mutex<BTreeMap<ServerId, Moment>>,
}

/// Why a shard could not be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    Bad,
    NoAnswer,
    GrantExpired,
}

impl Peers {
    pub fn is_shunned(&self, server: ServerId) -> bool {
        self.shunned_until.lock().get(&server).is_some_and(|&until| self.clock.now() < until)
    }

    pub fn shun(&self, server: ServerId) {
        let (now, mut shunned) = (self.clock.now(), self.shunned_until.lock());
        shunned.retain(|_, until| now < *until);
        shunned.insert(server, now + SHUNNED_FOR);
    }

    async fn call(
        &self,
        server: ServerId,
        call: BlockCall,
        body: Bytes,
        limit: Duration,
    ) -> Option<(BlockResult, Bytes)> {
        let reply = async {
            let target = Target::server(Role::Block, server, &self.gate.address_of(server).await?);
            let reply = self.network.call(&target, Frame::with_body(&call, body)).await.ok()?;
            Some((reply.message().ok()?, reply.body))
        };
        let reply = tokio::time::timeout(limit, reply).await.ok().flatten();
        if reply.is_none() {
            self.shun(server);
        }
        reply
    }

    /// The bytes are unchecked.
    pub async fn get(
        &self,
        server: ServerId,
        grant: &SignedGrant,
        shard: ShardId,
        range: Range<u32>,
    ) -> Result<Excerpt, Miss> {
        let found = if server == self.me {
            tokio::time::timeout(GET_LIMIT, self.shelf.get(shard, range)).await.or(Err(Miss::NoAnswer))?
        } else {
            let call = BlockCall { grant: Some(grant.clone()), request: BlockRequest::Get { shard, range } };
            match self.call(server, call, Bytes::new(), GET_LIMIT).await {
                Some((Ok(BlockReply::Data { start, pieces }), bytes)) => Ok(Excerpt { start, pieces, bytes }),
                Some((Err(error), _)) => Err(error),
                _ => return Err(Miss::NoAnswer),
            }
        };
        found.map_err(|error| match error {
            BlockError::Missing | BlockError::Disk(_) => Miss::Bad,
            BlockError::GrantExpired => Miss::GrantExpired,
            _ => Miss::NoAnswer,
        })
    }

    /// Whether the shard is now on that server's disk.
    pub async fn put(&self, server: ServerId, grant: &SignedGrant, issued: Stamp, shard: Shard) -> bool {
        let outcome = if server == self.me {
            Some(self.shelf.writer.submit(Job::Put(shard, Some(issued))).await)
        } else {
            let request = BlockRequest::Put { shard: shard.id, pieces: shard.pieces };
            let call = BlockCall { grant: Some(grant.clone()), request };
            self.call(server, call, shard.bytes, PUT_LIMIT).await.map(|(reply, _)| reply.map(drop))
        };
        if let Some(Err(error)) = &outcome {
            tracing::debug!("block server {server} did not store a shard: {error}");
        }
        outcome == Some(Ok(()))
    }
}
