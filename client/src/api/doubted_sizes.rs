//! Keeps a kernel from ending a read at a size that the file has outgrown.
//!
//! The kernel asks for attributes before a read, but discards the answer if the inode was invalidated after it asked,
//! and goes on with the size that it had. So after an invalidation it is also told the size in a way that it cannot
//! discard. That way only raises a size, and makes the kernel discard the answer for certain; so it is not used where
//! the kernel's size may be too large.

use super::Stat;
use crate::{Client, Result};
use dfs_common::ids::InodeId;

/// Settle it with [`Client::vouch_for_size`] once the kernel's size has been raised.
#[derive(Clone, Copy, Debug)]
pub struct SizeDoubt(u32);

impl Client {
    /// As [`Self::stat`], for a kernel that is about to read or seek.
    pub async fn stat_for_reading(&self, inode: InodeId) -> Result<(Stat, Option<SizeDoubt>)> {
        self.core
            .run(|state| {
                let stat = state.stat(inode)?;
                let doubt = state.cache.node(inode).map(|node| &node.kernel).and_then(|kernel| {
                    let doubted = kernel.doubts != kernel.vouched && kernel.believed_size <= stat.inode.size;
                    doubted.then_some(SizeDoubt(kernel.doubts))
                });
                Ok((stat, doubt))
            })
            .await
    }

    /// The kernel has put an append in the wrong place, and so has the wrong size.
    pub fn doubt_size(&self, inode: InodeId) {
        if let Some(node) = self.core.state.lock().cache.node(inode) {
            node.kernel.doubts = node.kernel.doubts.wrapping_add(1);
        }
    }

    pub fn vouch_for_size(&self, inode: InodeId, SizeDoubt(doubts): SizeDoubt) {
        if let Some(node) = self.core.state.lock().cache.node(inode) {
            node.kernel.vouched = doubts;
        }
    }
}
