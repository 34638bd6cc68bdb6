//! Tells a stream from scattered reads.

use dfs_common::{KIB, MIB};
use std::ops::Range;

/// The kernel's own read-ahead arrives a little out of order.
const SLACK_BYTES: u64 = 128 * KIB as u64;
/// Below this, a reader may only be looking at a header.
const STREAM_BYTES: u64 = 192 * KIB as u64;
const MAX_WINDOW_BYTES: u64 = 12 * MIB as u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Fetch just the pieces asked for.
    Scattered,
    /// Fetch whole shards, and keep them for the reads that follow.
    Streaming,
}

#[derive(Default)]
pub struct ReadPattern {
    next: u64,
    streak: u64,
    started_until: u64,
    mapping_from: u64,
}

impl ReadPattern {
    /// Notes a read. For a stream, returns the range after it that should be on its way and is not yet.
    pub fn note(&mut self, read: Range<u64>) -> (Access, Range<u64>) {
        let len = read.end - read.start;
        if read.start.abs_diff(self.next) > SLACK_BYTES + 2 * len {
            *self = Self::default();
        }
        self.streak += len;
        self.next = self.next.max(read.end);
        if self.streak == len || self.streak < STREAM_BYTES {
            return (Access::Scattered, 0..0);
        }
        (Access::Streaming, self.started_until.max(self.next)..self.next + (4 * self.streak).min(MAX_WINDOW_BYTES))
    }

    /// Whether the extents from this offset on have yet to be asked for.
    pub fn should_map(&mut self, from: u64) -> bool {
        std::mem::replace(&mut self.mapping_from, from) != from
    }

    pub fn started(&mut self, until: u64) {
        self.started_until = self.started_until.max(until);
    }
}
