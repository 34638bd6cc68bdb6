//! Stores one stripe. It counts as stored only with every shard on disk, on a server of its own.

use super::{CallError, Stripes};
use crate::error::{Error, Result};
use bytes::Bytes;
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::net::Frame;
use dfs_common::policy::Storage;
use dfs_common::stripe::placement::{Wishes, of_class, place};
use dfs_common::stripe::{Layout, ShardId, checksum_pieces, encode};
use dfs_common::wire::block::{BlockCall, BlockError, BlockRequest};
use futures::future::join_all;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// A server that finds a fresh grant expired has yet to hear from the leader. It gets this long before the stripe is
/// placed without it.
const ORDERS_LIMIT: Duration = Duration::from_secs(5);

pub struct StripeWriter {
    stripes: Arc<Stripes>,
    stripe: StripeId,
    bytes: Bytes,
    stored: HashSet<(ShardId, ServerId)>,
    storage: Storage,
    wishes: Wishes,
    expired_since: Option<Instant>,
}

impl Stripes {
    pub fn writer(self: &Arc<Self>, stripe: StripeId, bytes: Bytes, storage: Storage, wishes: Wishes) -> StripeWriter {
        StripeWriter {
            stripes: self.clone(),
            stripe,
            bytes,
            stored: HashSet::new(),
            storage,
            wishes,
            expired_since: None,
        }
    }

    pub fn place(
        &self,
        stripe: StripeId,
        len: u32,
        storage: Storage,
        wishes: Wishes,
        failed: &[ServerId],
    ) -> Option<Layout> {
        let code = storage.code.unwrap_or(*self.code.lock());
        let servers = self.servers.lock();
        let usable = servers.values().filter(|known| {
            known.server.up && known.server.takes_shards && !known.silent && !failed.contains(&known.server.id)
        });
        let usable = of_class(storage.class, code, usable.map(|known| &known.server).collect());
        let (code, servers) = place(stripe, code, wishes, &usable)?;
        Some(Layout { stripe, code, len, servers })
    }
}

impl StripeWriter {
    /// Places the stripe again after each failure, narrower if need be, until too few servers are left.
    /// Without a grant that the servers take it fails instead, to be tried again.
    pub async fn attempt(&mut self) -> Result<Layout> {
        let (mut failed, mut full) = (Vec::new(), false);
        loop {
            let Some(grant) = self.stripes.grant_to_write(self.stripe) else {
                self.expired_since = None;
                return Err(Error::TimedOut);
            };
            let layout = self.stripes.place(self.stripe, self.bytes.len() as u32, self.storage, self.wishes, &failed);
            let layout = layout.ok_or(if full { Error::NoSpace } else { Error::TimedOut })?;
            let shards = encode(layout.code, &self.bytes).map_err(|error| Error::Cluster(error.to_string()))?;
            let homes = layout.servers.iter().enumerate().map(|(index, &server)| (layout.shard(index), server));
            let puts =
                homes.zip(shards).filter(|(home, _)| !self.stored.contains(home)).map(|((shard, server), bytes)| {
                    let request = BlockRequest::Put { shard, pieces: checksum_pieces(shard, &bytes) };
                    let request = Frame::with_body(&BlockCall { grant: Some(grant.clone()), request }, bytes);
                    let stripes = &self.stripes;
                    async move { (shard, server, stripes.call(server, request).await) }
                });
            let (failed_before, mut expired) = (failed.len(), false);
            for (shard, server, result) in join_all(puts).await {
                match result {
                    Ok(_) => drop(self.stored.insert((shard, server))),
                    Err(error) => {
                        tracing::debug!("block server {server} did not store a shard: {error}");
                        full |= matches!(error, CallError::Answered(BlockError::Full));
                        expired |= matches!(error, CallError::Answered(BlockError::GrantExpired));
                        failed.push(server);
                    }
                }
            }
            if failed.len() == failed_before {
                return Ok(layout);
            }
            if expired && self.expired_since.get_or_insert_with(Instant::now).elapsed() < ORDERS_LIMIT {
                return Err(Error::TimedOut);
            }
        }
    }
}
