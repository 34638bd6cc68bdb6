//! The cache above this one.
//!
//! Attributes and pages are invalidated before their lease is released. Names are not: invalidating one takes the
//! directory's kernel lock, which a call that waits for this very release may hold. They get a short life instead,
//! and a recall waits it out.

use async_trait::async_trait;
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;

/// An inode whose lease is about to go.
#[derive(Clone, Copy, Debug)]
pub struct Stale {
    pub inode: InodeId,
    /// The file is open, so its pages must go too. Otherwise the next open drops them.
    pub pages: bool,
    /// Until then, a reply that introduces the inode may still be on its way into the kernel.
    pub introduced_until: Moment,
}

#[async_trait]
pub trait KernelCache: Send + Sync + 'static {
    /// Returns once no later call can see the old state. It must not wait for any call that waits for a lease.
    async fn invalidate(&self, stale: Stale);
    /// These left the cache after their attributes had expired; only what never expires, the ACLs, is left to drop.
    fn evicted(&self, inodes: Vec<InodeId>);
}
