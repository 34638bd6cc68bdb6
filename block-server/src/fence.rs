//! Keeps a late `Delete` from undoing what a job has stored since the leader decided on it.

use dfs_common::grant::Stamp;
use dfs_common::stripe::ShardId;
use std::collections::BTreeMap;

const MAX_REMEMBERED: usize = 1 << 14;

#[derive(Default)]
pub struct Fence {
    /// The grant under which a job last stored each shard.
    stored: BTreeMap<ShardId, Stamp>,
    /// Stands for those that are no longer remembered, or were stored before this process started.
    floor: Option<Stamp>,
}

fn is_later(stamp: Stamp, than: Stamp) -> bool {
    stamp.generation == than.generation && stamp > than
}

impl Fence {
    pub fn raise(&mut self, stamp: Stamp) {
        self.floor = self.floor.filter(|&floor| is_later(floor, stamp)).or(Some(stamp));
    }

    pub fn note(&mut self, shard: ShardId, stamp: Stamp) {
        if self.stored.len() >= MAX_REMEMBERED {
            let mut stamps: Vec<_> = self.stored.values().filter(|old| old.generation == stamp.generation).collect();
            stamps.sort_unstable();
            let middle = stamps.get(stamps.len() / 2).map_or(stamp, |&&middle| middle);
            self.stored.retain(|_, old| is_later(*old, middle));
            self.raise(middle);
        }
        let latest = self.stored.entry(shard).or_insert(stamp);
        if !is_later(*latest, stamp) {
            *latest = stamp;
        }
    }

    pub fn lets_delete(&self, shards: &[ShardId], issued: Stamp) -> bool {
        !shards
            .iter()
            .filter_map(|shard| self.stored.get(shard))
            .chain(&self.floor)
            .any(|&stamp| is_later(stamp, issued))
    }
}
