//! How much room the cluster has, on the block servers' disks and on the metadata servers'.

use super::Leader;
use dfs_common::MIB;
use dfs_common::wire::meta::{DiskSpace, HEARTBEAT_INTERVAL, Usage};
use dfs_common::wire::session::ClusterMap;
use std::io;

/// Above this, clients put all but tiny extents in stripes.
const INLINE_BACKLOG_BYTES: u64 = 4 << 30;

/// An inline byte is on a metadata server's disk up to three times: in the log, in the state, and in a compaction.
fn is_low_for_inline(disk: &DiskSpace) -> bool {
    disk.free_bytes < (disk.total_bytes / 10).clamp(192 * MIB as u64, 8 << 30)
}

/// What is left then is for deleting. It is less than a block server on the same disk leaves free.
fn is_low_for_names(disk: &DiskSpace) -> bool {
    disk.free_bytes < (disk.total_bytes / 50).clamp(10 * MIB as u64, 800 * MIB as u64)
}

impl Leader {
    fn any_meta_disk(&self, is_low: fn(&DiskSpace) -> bool) -> bool {
        self.server
            .presences()
            .iter()
            .any(|(presence, _)| is_low(&presence.disk) && !self.server.is_silent(presence.member.id))
    }

    pub(super) fn names_are_full(&self) -> bool {
        self.any_meta_disk(is_low_for_names)
    }

    pub(super) fn cluster_map(&self) -> io::Result<ClusterMap> {
        let servers = self.fleet.lock().map(self.now());
        Ok(ClusterMap {
            code: self.state().settings()?.code(),
            servers,
            metas: crate::membership::addresses(&self.server),
            inline_full: self.state().totals()?.packable_bytes > INLINE_BACKLOG_BYTES
                || self.any_meta_disk(is_low_for_inline),
            names_full: self.names_are_full(),
        })
    }

    /// In file bytes, or `None` while too little is known to say.
    pub(super) fn free_bytes(&self) -> io::Result<Option<u64>> {
        let code = self.state().settings()?.code();
        Ok(if self.names_are_full() { Some(0) } else { self.fleet.lock().free_bytes(code, self.now()) })
    }

    /// A new leader does not know the free space until a round of heartbeats has come.
    pub(super) async fn await_heartbeats(&self) {
        while self.fleet.lock().awaits_heartbeats(self.now()) {
            tokio::time::sleep(HEARTBEAT_INTERVAL / 20).await;
        }
    }

    pub(super) fn usage(&self) -> io::Result<Usage> {
        let (totals, free_bytes) = (self.state().totals()?, self.free_bytes()?.unwrap_or(0));
        Ok(Usage { used_bytes: totals.stripe_bytes + totals.inline_bytes, free_bytes, inodes: totals.inodes })
    }
}
