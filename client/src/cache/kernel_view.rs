//! What the kernel above may have of a node.

use dfs_common::clock::Moment;
use std::time::Duration;

/// The longest that a request or its answer is taken to spend between the kernel and this client.
pub const REQUEST_LAG: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct KernelView {
    /// Too low if the node was evicted since the kernel first saw it, so only a hint.
    pub lookups: u64,
    pub attributes_until: Moment,
    pub introduced_until: Moment,
    /// Of a directory: until when the kernel may have its names.
    pub names_until: Moment,
    /// Until when it keeps no more names of a directory, or attributes of a closed file, as another mount changes it.
    pub contended_until: Moment,
    /// Its pages have been dropped since it last went without a lease.
    pub pages_fresh: bool,
    /// Something has been read, and written through the page cache.
    pub has_pages: bool,
    pub wrote_pages: bool,
    /// When its size last came into doubt, and the largest size that the kernel may have kept from before.
    pub surrendered_at: Moment,
    pub believed_size: u64,
    /// Since when it has had an answer about the size that no invalidation can have overtaken.
    pub told_size_at: Option<Moment>,
    /// How often its size has come into doubt, and the count at which it was last put right.
    pub doubts: u32,
    pub vouched: u32,
    /// Reads that were failed for the kernel to repeat, and until when a recall waits for that.
    pub failed_reads: rangemap::RangeSet<u64>,
    pub keep_until: Moment,
    pub reader_holds: u32,
}

impl KernelView {
    /// The kernel's size may be wrong from now on, and as large as this.
    pub fn doubt_size(&mut self, believed: u64, now: Moment) {
        let has_dropped_older = self.told_size_at.take().is_some_and(|told| told + REQUEST_LAG < now);
        self.believed_size = if has_dropped_older { believed } else { self.believed_size.max(believed) };
        (self.surrendered_at, self.doubts) = (now, self.doubts.wrapping_add(1));
    }
}
