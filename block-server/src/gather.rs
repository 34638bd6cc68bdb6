//! Reads ranges of a stripe's shards: from their own servers where it can, else by decoding. No byte is returned, or
//! used for decoding, unless its checksum holds.

use crate::mosaic::{Mosaic, Need, Shards, indexes};
use crate::peers::{Miss, Peers};
use bytes::Bytes;
use dfs_common::KIB;
use dfs_common::grant::SignedGrant;
use dfs_common::stripe::{Layout, ShardId, intact_ranges};
use dfs_common::wire::block::BlockError;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::time::Duration;

/// A server this slow is read around, while its answer may still come.
const HEDGE_AFTER: Duration = Duration::from_millis(500);
/// Ranges no further apart are fetched with one call.
const MAX_GAP_BYTES: u32 = 64 * KIB as u32;

/// The reads for one call.
pub struct Gatherer<'a> {
    peers: &'a Peers,
    grant: &'a SignedGrant,
    bad: Mutex<BTreeSet<ShardId>>,
}

type Fetched = (u32, Bytes, Vec<Range<u32>>);

impl<'a> Gatherer<'a> {
    pub fn new(peers: &'a Peers, grant: &'a SignedGrant) -> Self {
        Self { peers, grant, bad: Mutex::default() }
    }

    /// The shards found missing or damaged so far.
    pub fn bad(&self) -> Vec<ShardId> {
        self.bad.lock().iter().copied().collect()
    }

    /// The bytes of each need, in order. The layout must be well formed, and the needs must lie in its shards.
    pub async fn read(&self, layout: &Layout, needs: &[Need]) -> Result<Vec<Bytes>, BlockError> {
        let mut order: Vec<_> = (0..needs.len()).collect();
        order.sort_by_key(|&at| needs[at].range.start);
        let (mut windows, mut end) = (Vec::<Vec<usize>>::new(), 0);
        for at in order {
            match windows.last_mut().filter(|_| needs[at].range.start <= end + MAX_GAP_BYTES) {
                Some(window) => window.push(at),
                None => windows.push(vec![at]),
            }
            end = end.max(needs[at].range.end);
        }
        let mut found = vec![Bytes::new(); needs.len()];
        for window in windows {
            let parts = self.read_window(layout, window.iter().map(|&at| needs[at].clone()).collect()).await?;
            window.into_iter().zip(parts).for_each(|(at, bytes)| found[at] = bytes);
        }
        Ok(found)
    }

    /// Asks no more servers than it takes, and one more for each that fails or lags.
    async fn read_window(&self, layout: &Layout, needs: Vec<Need>) -> Result<Vec<Bytes>, BlockError> {
        let mut mosaic = Mosaic::new(layout.code, &needs);
        let mut untried = self.best_first(layout, &needs).into_iter();
        let mut running = FuturesUnordered::new();
        let (mut coming, mut lagging, mut expired): (Shards, Shards, _) = (0, 0, false);
        while !mosaic.suffices_with(0) {
            while !mosaic.suffices_with(coming)
                && let Some(index) = untried.next()
            {
                coming |= 1 << index;
                running.push(self.fetch(layout, index, mosaic.window()));
            }
            let (index, fetched) = match tokio::time::timeout(HEDGE_AFTER, running.next()).await {
                Ok(Some(finished)) => finished,
                Ok(None) if expired => return Err(BlockError::GrantExpired),
                Ok(None) => return Err(BlockError::Unreadable(self.bad())),
                Err(_) => {
                    lagging |= std::mem::take(&mut coming);
                    continue;
                }
            };
            (coming, lagging) = (coming & !(1 << index), lagging & !(1 << index));
            match fetched.map(|(start, bytes, intact)| mosaic.add(index, start, &bytes, &intact)) {
                Ok(true) | Err(Miss::NoAnswer) => {}
                Ok(false) | Err(Miss::Bad) => drop(self.bad.lock().insert(layout.shard(index))),
                Err(Miss::GrantExpired) => expired = true,
            }
        }
        drop(running);
        indexes(lagging).for_each(|index| self.peers.shun(layout.servers[index]));
        let decodes = mosaic.needs_decoding();
        let finish = move || mosaic.finish(&needs).map_err(io::Error::other);
        let parts = if decodes { self.peers.shelf.threads.run(finish).await } else { finish() };
        parts.map_err(|error| BlockError::Refused(format!("cannot decode stripe {}: {error}", layout.stripe)))
    }

    fn best_first(&self, layout: &Layout, needs: &[Need]) -> Vec<usize> {
        let wanted: Shards = needs.iter().fold(0, |all, need| all | 1 << need.index);
        let mut order: Vec<_> = (0..layout.code.width()).collect();
        order.sort_by_cached_key(|&index| {
            let (server, bad) = (layout.servers[index], self.bad.lock().contains(&layout.shard(index)));
            (self.peers.is_shunned(server), wanted >> index & 1 == 0, bad, server != self.peers.me)
        });
        order
    }

    async fn fetch(&self, layout: &Layout, index: usize, window: Range<u32>) -> (usize, Result<Fetched, Miss>) {
        let shard = layout.shard(index);
        let fetched = async {
            let found = self.peers.get(layout.servers[index], self.grant, shard, window).await?;
            let check = move || {
                let intact = intact_ranges(shard, found.start, &found.pieces, &found.bytes);
                Ok((found.start, found.bytes, intact))
            };
            self.peers.shelf.threads.run(check).await.or(Err(Miss::NoAnswer))
        };
        (index, fetched.await)
    }
}
