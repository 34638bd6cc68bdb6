//! The way out: an orphan loses its extents, a stripe loses its last use, and its shards queue for erasing.

use super::keys::{self, Table};
use super::{StripeRecord, Txn, Update};
use bytes::Bytes;
use dfs_common::ids::{InodeId, ServerId, SessionId};
use dfs_common::namespace::Inode;
use dfs_common::quota::{Account, Amount};
use dfs_common::stripe::ShardId;

use std::io;

const MAX_EXTENTS_PER_PURGE: usize = 1024;

/// Names the stripes that one leader's jobs make. No mount's session has a number this high.
pub fn job_session(generation: u32, term: u64) -> SessionId {
    SessionId { generation, number: 1 << 63 | term }
}

impl Txn<'_> {
    pub fn awaits_purge(&self, id: InodeId) -> io::Result<bool> {
        Ok(self.get::<()>(&Table::Orphans.key().inode(id))?.is_some())
    }

    /// Whether a shard found on a server is of no use, and is not yet queued for erasing. A job may be about to give it
    /// a use; that is checked when its turn comes.
    pub fn is_garbage(&self, server: ServerId, shard: ShardId) -> io::Result<bool> {
        let totals = self.totals()?;
        let kept_for_operator =
            !totals.collects_other_generations && shard.stripe.session.generation != totals.generation;
        if kept_for_operator || self.get::<()>(&Table::Doomed.key().server(server).shard(shard))?.is_some() {
            return Ok(false);
        }
        if let Some(record) = self.stripe(shard.stripe)? {
            return Ok(!record.layout.places(shard, server));
        }
        Ok(self.session(shard.stripe.session)?.is_none_or(|writer| shard.stripe.number < writer.settled_below))
    }
}

impl Update<'_> {
    /// The inode goes first, so that nobody can open a file that has lost some of its extents. One that is
    /// in the trash only leaves the queue.
    pub(super) fn purge(&mut self, inodes: &[InodeId]) -> io::Result<()> {
        let mut budget = MAX_EXTENTS_PER_PURGE;
        // Extents that move to a snapshot's keeping are new to `pack`, which looks only when this has moved on.
        self.totals.commits += u64::from(self.totals.snapshots > 0);
        for &id in inodes {
            if !self.txn.awaits_purge(id)? {
                continue;
            } else if self.txn.trash_serial_of(id)?.is_some() {
                self.mark_orphan(id, false)?;
                continue;
            }
            let inode = self.txn.find_inode(id)?;
            if let Some(inode) = &inode {
                self.replace::<Inode>(id, keys::inode(id), None)?;
                self.totals.inodes -= 1;
                if inode.has_xattrs() {
                    for name in self.txn.find_xattrs(id)?.keys() {
                        self.replace::<Bytes>(id, keys::xattr(id, name), None)?;
                    }
                }
                if inode.is_directory() && self.totals.quotas.trees > 0 {
                    self.put_limit(Account::Tree(id), Amount::UNLIMITED)?;
                }
            }
            if inode.is_none_or(|inode| inode.allocated > 0) {
                budget -= self.remove_some_extents(id, budget)?;
                if budget == 0 {
                    break;
                }
            }
            self.mark_orphan(id, false)?;
        }
        Ok(())
    }

    pub(super) fn bury_unused_stripes(&mut self) -> io::Result<()> {
        let mut backups = None;
        for stripe in std::mem::take(&mut self.doubtful_stripes) {
            let Some(old) = self.txn.stripe(stripe)? else { continue };
            if old.used_bytes > 0 {
                if old.shared {
                    self.measure(&old)?;
                }
                continue;
            }
            let dead = StripeRecord { died: old.died.or(Some(self.totals.backup_epoch)), ..old.clone() };
            if backups.is_none() {
                backups = Some(self.txn.backups()?);
            }
            if backups.as_ref().is_some_and(|backups| dead.is_pinned_by(backups)) {
                self.replace_stripe(Some(&old), Some(&dead))?;
                continue;
            }
            self.replace_stripe(Some(&old), None)?;
            self.put_bad(stripe, 0);
            for (index, &server) in old.layout.servers.iter().enumerate() {
                self.doom(server, old.layout.shard(index))?;
            }
        }
        Ok(())
    }

    /// Each server has a queue of its own, so one that is down holds up no other.
    pub(super) fn doom(&mut self, server: ServerId, shard: ShardId) -> io::Result<()> {
        if self.txn.block_server(server)?.is_some() {
            self.txn.put(Table::DeadShards.key().server(server).number(self.totals.next_dead_serial), &shard);
            self.txn.put(Table::Doomed.key().server(server).shard(shard), &());
            self.totals.next_dead_serial += 1;
            self.totals.dead_shards += 1;
        }
        Ok(())
    }

    pub(super) fn discard(&mut self, server: ServerId, shards: &[ShardId]) -> io::Result<()> {
        for &shard in shards {
            if self.txn.is_garbage(server, shard)? {
                self.doom(server, shard)?;
            }
        }
        Ok(())
    }

    pub(super) fn forget_erased(&mut self, server: ServerId, below: u64) -> io::Result<()> {
        let queue = Table::DeadShards.key().server(server);
        let mut erased = Vec::new();
        self.txn.scan(&queue, &queue, |key, shard: ShardId| {
            let done = keys::last_number(key) < below;
            erased.extend(done.then(|| (key.into(), shard)));
            Ok(done)
        })?;
        self.totals.dead_shards -= erased.len() as u64;
        for (key, shard) in erased {
            self.txn.delete(key);
            self.txn.delete(Table::Doomed.key().server(server).shard(shard));
        }
        Ok(())
    }
}
