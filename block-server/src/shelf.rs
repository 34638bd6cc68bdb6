//! The store as tasks use it: nothing here blocks, and every error of the disk is counted.

use crate::disk::Patience;
use crate::measures::MEASURES;
use crate::store::{Excerpt, Store, awaits_rebuild};
use crate::wear::Wear;
use crate::writer::{Job, Writer};
use dfs_common::stripe::ShardId;
use dfs_common::threads::Threads;
use dfs_common::wire::block::{BlockError, BlockReply, BlockResult};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;

pub const MAX_DISK_READS: usize = 64;
/// A read that finds the index damaged waits this long for a new one.
const REBUILD_WAIT: Duration = Duration::from_secs(3);

pub struct Shelf {
    pub store: Arc<Store>,
    pub writer: Writer,
    pub wear: Arc<Wear>,
    pub threads: Threads,
    pub disk_reads: Arc<Semaphore>,
}

impl Shelf {
    async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(&Store) -> io::Result<T> + Clone + Send + 'static,
    ) -> io::Result<T> {
        let attempt = async || {
            let turn = self.disk_reads.clone().acquire_owned().await.map_err(io::Error::other)?;
            let (store, read) = (self.store.clone(), read.clone());
            // The thread holds the turn, so that callers who give up on a hung disk do not pile up threads.
            self.threads.run(move || (read(&store), drop(turn)).0).await
        };
        match attempt().await {
            Err(error) if awaits_rebuild(&error) => {
                let _ = tokio::time::timeout(REBUILD_WAIT, self.writer.submit(Job::Tend)).await;
                attempt().await
            }
            done => done,
        }
    }

    /// What the page cache holds is served without a change of thread.
    pub async fn get(&self, shard: ShardId, range: Range<u32>) -> Result<Excerpt, BlockError> {
        let found = match self.store.read(shard, range.clone(), Patience::CachedOnly) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock || awaits_rebuild(&error) => {
                self.read(move |store| store.read(shard, range.clone(), Patience::Wait)).await
            }
            found => found,
        };
        let found = found.map_err(|error| self.wear.judge(&error, Some(shard)))?.ok_or(BlockError::Missing)?;
        MEASURES.read_bytes.inc_by(found.bytes.len() as u64);
        Ok(found)
    }

    /// A shard that cannot be read intact counts as missing.
    pub async fn verify(&self, shard: ShardId) -> Result<(), BlockError> {
        let intact = self.read(move |store| store.has_intact(shard)).await;
        match intact.map_err(|error| self.wear.judge(&error, Some(shard))) {
            Ok(true) => Ok(()),
            Ok(false) | Err(BlockError::Disk(_)) => Err(BlockError::Missing),
            Err(other) => Err(other),
        }
    }

    pub async fn list(&self, after: Option<ShardId>, limit: usize, verify: bool) -> BlockResult {
        let listing = self.read(move |store| store.list(after, limit, verify)).await;
        let listing = listing.map_err(|error| self.wear.judge(&error, None))?;
        for (shard, error) in &listing.unreadable {
            self.wear.judge(error, Some(*shard));
        }
        MEASURES.damaged_shards.inc_by(listing.shards.iter().filter(|listed| listed.damaged).count() as u64);
        Ok(BlockReply::Listed { shards: listing.shards, ended: listing.ended })
    }
}
