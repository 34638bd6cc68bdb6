//! Whole shards for streaming readers, fetched or on their way. Stripes never change, so nothing here goes stale.
//!
//! The kernel keeps what has been read, so a shard stays only briefly after its use: for a neighbour's decoding.

use super::Placing;
use super::reader::ReadFailure;
use bytes::Bytes;
use dfs_common::MIB;
use dfs_common::stripe::ShardId;
use futures::future::{BoxFuture, Shared};
use std::collections::{HashMap, VecDeque};
use std::time::Duration;
use tokio::time::Instant;

const AHEAD_BYTES: usize = 64 * MIB;
const USED_BYTES: usize = 24 * MIB;
/// A shard not read by now was read ahead for nobody.
const UNUSED_FOR: Duration = Duration::from_secs(5);

pub type Loading = Shared<BoxFuture<'static, Result<Bytes, ReadFailure>>>;

/// It includes the layout, so that a failure at an old place is not taken for one at the new.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Route {
    Fetched(ShardId, Placing),
    Decoded(ShardId, Placing),
    /// Fetched, but only from one offset to another: a small file's part of the shard.
    Part(ShardId, Placing, u32, u32),
    /// Read from a spool, or decoded from what that has.
    Spooled(ShardId),
}

struct Slot {
    loading: Loading,
    bytes: usize,
    used: bool,
}

#[derive(Default)]
pub(super) struct ShardCache {
    slots: HashMap<Route, Slot>,
    /// Oldest first. Both may name slots that have moved on.
    ahead: VecDeque<(Route, Instant)>,
    used: VecDeque<Route>,
    ahead_bytes: usize,
    used_bytes: usize,
}

impl ShardCache {
    pub fn contains(&self, route: Route) -> bool {
        self.slots.get(&route).is_some_and(|slot| !matches!(slot.loading.peek(), Some(Err(_))))
    }

    /// Starts a load for later, unless too much is waiting to be read.
    pub fn read_ahead(&mut self, route: Route, bytes: usize, start: impl FnOnce() -> Loading) {
        while let Some(&(oldest, since)) = self.ahead.front() {
            let unused = self.slots.get(&oldest).is_some_and(|slot| !slot.used);
            if unused && since.elapsed() < UNUSED_FOR {
                break;
            }
            self.ahead.pop_front();
            if unused {
                self.remove(oldest);
            }
        }
        if !self.slots.contains_key(&route) && self.ahead_bytes + bytes <= AHEAD_BYTES {
            self.slots.insert(route, Slot { loading: start(), bytes, used: false });
            self.ahead.push_back((route, Instant::now()));
            self.ahead_bytes += bytes;
        }
    }

    /// The shard, loaded anew if it is not here or has failed.
    pub fn demand(&mut self, route: Route, bytes: usize, start: impl FnOnce() -> Loading) -> Loading {
        if !self.contains(route) {
            self.remove(route);
        }
        let slot = self.slots.entry(route).or_insert_with(|| {
            self.ahead_bytes += bytes;
            Slot { loading: start(), bytes, used: false }
        });
        let loading = slot.loading.clone();
        self.mark_used(route);
        loading
    }

    /// The load, if it has been started and has not failed.
    pub fn claim(&mut self, route: Route) -> Option<Loading> {
        let loading = self.slots.get(&route).filter(|_| self.contains(route))?.loading.clone();
        self.mark_used(route);
        Some(loading)
    }

    fn mark_used(&mut self, route: Route) {
        let Some(slot) = self.slots.get_mut(&route) else { return };
        if !std::mem::replace(&mut slot.used, true) {
            self.ahead_bytes -= slot.bytes;
            self.used_bytes += slot.bytes;
            self.used.retain(|old| *old != route);
            self.used.push_back(route);
        }
        while self.used_bytes > USED_BYTES
            && let Some(oldest) = self.used.pop_front()
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, route: Route) {
        if let Some(slot) = self.slots.remove(&route) {
            *if slot.used { &mut self.used_bytes } else { &mut self.ahead_bytes } -= slot.bytes;
        }
    }
}
