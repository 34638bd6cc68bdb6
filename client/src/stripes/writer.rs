//! Stores one stripe. It counts as stored only with every shard on disk, on a server of its own.

use super::{CallError, Stripes};
use crate::error::{Error, Result};
use bytes::Bytes;
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::net::Frame;
use dfs_common::stripe::placement::place;
use dfs_common::stripe::{Layout, ShardId, checksum_pieces, encode};
use dfs_common::wire::block::{BlockError, BlockRequest};
use futures::future::join_all;
use std::collections::HashSet;
use std::sync::Arc;

pub struct StripeWriter {
    stripes: Arc<Stripes>,
    stripe: StripeId,
    bytes: Bytes,
    stored: HashSet<(ShardId, ServerId)>,
}

impl Stripes {
    pub fn writer(self: &Arc<Self>, stripe: StripeId, bytes: Bytes) -> StripeWriter {
        StripeWriter { stripes: self.clone(), stripe, bytes, stored: HashSet::new() }
    }
}

impl StripeWriter {
    /// Places the stripe again after each failure, narrower if need be, until too few servers are left.
    pub async fn attempt(&mut self) -> Result<Layout> {
        let (mut failed, mut full) = (Vec::new(), false);
        loop {
            let layout = self.place(&failed).ok_or(if full { Error::NoSpace } else { Error::TimedOut })?;
            let shards = encode(layout.code, &self.bytes).map_err(|error| Error::Cluster(error.to_string()))?;
            let homes = layout.servers.iter().enumerate().map(|(index, &server)| (layout.shard(index), server));
            let puts =
                homes.zip(shards).filter(|(home, _)| !self.stored.contains(home)).map(|((shard, server), bytes)| {
                    let request =
                        Frame::with_body(&BlockRequest::Put { shard, pieces: checksum_pieces(shard, &bytes) }, bytes);
                    let stripes = &self.stripes;
                    async move { (shard, server, stripes.call(server, request).await) }
                });
            let failed_before = failed.len();
            for (shard, server, result) in join_all(puts).await {
                match result {
                    Ok(_) => drop(self.stored.insert((shard, server))),
                    Err(error) => {
                        tracing::debug!("block server {server} did not store a shard: {error}");
                        full |= matches!(error, CallError::Answered(BlockError::Full));
                        failed.push(server);
                    }
                }
            }
            if failed.len() == failed_before {
                return Ok(layout);
            }
        }
    }

    fn place(&self, failed: &[ServerId]) -> Option<Layout> {
        let code = *self.stripes.code.lock();
        let servers = self.stripes.servers.lock();
        let usable =
            servers.values().filter(|known| known.server.up && !known.silent && !failed.contains(&known.server.id));
        let (code, servers) = place(self.stripe, code, &usable.map(|known| &known.server).collect::<Vec<_>>())?;
        Some(Layout { stripe: self.stripe, code, len: self.bytes.len() as u32, servers })
    }
}
