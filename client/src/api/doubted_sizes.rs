//! Keeps a kernel from ending a read at a size that the file has outgrown.
//!
//! The kernel asks for attributes before a read, but discards the answer if the inode was invalidated after it asked,
//! and goes on with the size that it had. So after an invalidation it is also told the size in a way that it cannot
//! discard. That way only raises a size, and makes the kernel discard the answer for certain; so it is not used where
//! the kernel's size may be too large.

use super::Stat;
use crate::cache::REQUEST_LAG;
use crate::{Client, Result};
use dfs_common::ids::InodeId;

/// Settle it with [`Client::vouch_for_size`] once the kernel's size has been raised.
#[derive(Clone, Copy, Debug)]
pub struct SizeDoubt {
    doubts: u32,
    size: u64,
}

impl Client {
    /// As [`Self::stat`], for a kernel that is about to read or seek.
    pub async fn stat_for_reading(&self, inode: InodeId) -> Result<(Stat, Option<SizeDoubt>)> {
        let began = self.now();
        self.core
            .run(|state| {
                let (stat, now) = (state.stat(inode)?, state.now);
                let Some(kernel) = state.cache.node(inode).map(|node| &mut node.kernel) else {
                    return Ok((stat, None));
                };
                if kernel.surrendered_at + REQUEST_LAG < began {
                    kernel.told_size_at.get_or_insert(now);
                }
                let doubt = SizeDoubt { doubts: kernel.doubts, size: stat.inode.size };
                let doubted = kernel.doubts != kernel.vouched && kernel.believed_size <= doubt.size;
                Ok((stat, doubted.then_some(doubt)))
            })
            .await
    }

    /// The kernel has put an append in the wrong place, and so believes that the file ends here.
    pub fn doubt_size(&self, inode: InodeId, believed: u64) {
        let now = self.now();
        if let Some(node) = self.core.state.lock().cache.node(inode) {
            node.kernel.doubt_size(believed, now);
        }
    }

    /// Returns false if a truncation has come in between. The kernel's size is then too large, and its pages must go.
    pub fn vouch_for_size(&self, inode: InodeId, SizeDoubt { doubts, size }: SizeDoubt) -> bool {
        let (now, mut state) = (self.now(), self.core.state.lock());
        let buffered_end = state.dirty.get(inode).map_or(0, |run| run.end());
        let Some(node) = state.cache.node(inode) else { return true };
        let holds = node.cached().is_none_or(|cached| size <= cached.inode.size.max(buffered_end));
        (node.kernel.vouched, node.kernel.believed_size) = (doubts, node.kernel.believed_size.max(size));
        if !holds {
            node.kernel.doubt_size(size, now);
        }
        holds
    }
}
