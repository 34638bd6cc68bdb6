//! How much room the cluster has, on the block servers' disks and on the metadata servers'.

use super::Leader;
use super::access::Access;
use crate::state::{Limits, Totals};
use dfs_common::MIB;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Rights, SEARCH};
use dfs_common::quota::Account;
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

    /// Mounts refuse new names at once when those are full, so the trash must give way before that.
    pub(super) fn names_are_nearly_full(&self) -> bool {
        self.any_meta_disk(|disk| is_low_for_names(&DiskSpace { free_bytes: disk.free_bytes / 3 * 2, ..*disk }))
    }

    pub(super) fn cluster_map(&self) -> io::Result<ClusterMap> {
        let (servers, totals) = (self.fleet.lock().map(self.now()), self.state().totals()?);
        Ok(ClusterMap {
            code: self.state().settings()?.code(),
            servers,
            metas: crate::membership::addresses(&self.server),
            inline_full: totals.packable_bytes > INLINE_BACKLOG_BYTES || self.any_meta_disk(is_low_for_inline),
            names_full: self.names_are_full(),
            quotas: totals.quotas,
            habits: self.habits()?,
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
        Ok(Usage {
            used_bytes: totals.stripe_bytes + totals.inline_bytes,
            free_bytes,
            inodes: totals.inodes,
            free_inodes: None,
        })
    }

    /// What `df` shows: for bytes and for files, the quota that leaves the least room, or else the cluster.
    pub(super) fn usage_under_quotas(&self, rights: Rights, inode: InodeId, uid: u32) -> io::Result<Usage> {
        let (state, mut usage) = (self.state(), self.usage()?);
        let Totals { trash_bytes, quotas, .. } = state.totals()?;
        // Copies share their bytes, so the trash may have more than the disks do.
        let trash_bytes = trash_bytes.min(usage.used_bytes);
        (usage.used_bytes, usage.free_bytes) = (usage.used_bytes - trash_bytes, usage.free_bytes + trash_bytes);
        if !quotas.exist() {
            return Ok(usage);
        }
        let bits = if state.find_inode(inode)?.is_some_and(|record| record.is_directory()) { SEARCH } else { 0 };
        let trees = match Access::new(&state, rights).open(inode, bits)? {
            Some(record) => Limits::default().of(&state, inode, &record)?,
            None => Limits::default().over(&state, rights.top)?,
        };
        let (cluster_free, mut least_bytes) = (usage.free_bytes, u64::MAX);
        let user = Account::User(rights.person.map_or(uid, |person| person.uid));
        for account in trees.into_iter().map(Account::Tree).chain([user]) {
            let (limit, used) = (state.limit(account)?, state.tally(account)?);
            let left = limit - used;
            if limit.bytes < u64::MAX && left.bytes < least_bytes {
                (usage.used_bytes, usage.free_bytes, least_bytes) =
                    (used.bytes, left.bytes.min(cluster_free), left.bytes);
            }
            if limit.files < u64::MAX && usage.free_inodes.is_none_or(|least| left.files < least) {
                (usage.inodes, usage.free_inodes) = (used.files, Some(left.files));
            }
        }
        Ok(usage)
    }
}
