//! The way out: an orphan loses its extents, a stripe loses its last use, and its shards queue for erasing.

use super::Update;
use super::keys::{self, Table};
use dfs_common::ids::{InodeId, ServerId};
use dfs_common::stripe::ShardId;
use std::io;

const MAX_EXTENTS_PER_PURGE: usize = 1024;

impl Update<'_> {
    /// The inode goes first, so that nobody can open a file that has lost some of its extents.
    pub(super) fn purge(&mut self, inodes: &[InodeId]) -> io::Result<()> {
        let mut budget = MAX_EXTENTS_PER_PURGE;
        for &id in inodes {
            let orphan = Table::Orphans.key().inode(id);
            if self.txn.get::<()>(&orphan)?.is_none() {
                continue;
            }
            let inode = self.txn.find_inode(id)?;
            if let Some(inode) = &inode {
                self.txn.delete(keys::inode(id));
                self.totals.inodes -= 1;
                if inode.has_xattrs() {
                    self.txn.find_xattrs(id)?.keys().for_each(|name| self.txn.delete(keys::xattr(id, name)));
                }
            }
            if inode.is_none_or(|inode| inode.allocated > 0) {
                budget -= self.remove_some_extents(id, budget)?;
                if budget == 0 {
                    break;
                }
            }
            self.txn.delete(orphan);
            self.totals.orphans -= 1;
        }
        Ok(())
    }

    /// Each server has a queue of its own, so one that is down holds up no other.
    pub(super) fn bury_unused_stripes(&mut self) -> io::Result<()> {
        for stripe in std::mem::take(&mut self.doubtful_stripes) {
            let Some(record) = self.txn.stripe(stripe)?.filter(|record| record.used_bytes == 0) else { continue };
            self.txn.delete(Table::Stripes.key().stripe(stripe));
            self.txn.delete(Table::BadShards.key().stripe(stripe));
            for (index, &server) in record.layout.servers.iter().enumerate() {
                self.txn.delete(Table::ServerStripes.key().server(server).stripe(stripe));
                let key = Table::DeadShards.key().server(server).number(self.totals.next_dead_serial);
                self.txn.put(key, &record.layout.shard(index));
                self.totals.dead_shards += 1;
            }
            self.totals.next_dead_serial += 1;
            self.totals.stripes -= 1;
            self.totals.stripe_bytes -= u64::from(record.layout.len);
        }
        Ok(())
    }

    pub(super) fn forget_erased(&mut self, server: ServerId, below: u64) -> io::Result<()> {
        let queue = Table::DeadShards.key().server(server);
        let mut erased = Vec::new();
        self.txn.scan(&queue, &queue, |key, _: ShardId| {
            let done = keys::last_number(key) < below;
            erased.extend(done.then(|| key.into()));
            Ok(done)
        })?;
        self.totals.dead_shards -= erased.len() as u64;
        erased.into_iter().for_each(|key| self.txn.delete(key));
        Ok(())
    }
}
