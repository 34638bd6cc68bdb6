//! Writes the namespace rules' effects, and keeps the reverse indexes and the totals in step with them.

use super::keys::{self, Key, Table};
use super::{Stamped, StripeRecord, Update, damaged};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Effect, Extent, Inode};
use dfs_common::stripe::Layout;
use serde::Serialize;
use std::io;

impl Update<'_> {
    fn put_stamped<T: Serialize>(&mut self, key: Key, value: T) {
        self.txn.put(key, &Stamped { epoch: self.totals.snapshot_epoch, value });
    }

    pub(super) fn write(&mut self, effect: Effect) -> io::Result<()> {
        match effect {
            Effect::AddInode(id, inode) => {
                self.totals.inodes += 1;
                self.put_inode(id, inode, false);
            }
            Effect::PutInode(id, inode) => {
                let was_orphan = self.txn.find_inode(id)?.is_some_and(|old| old.links == 0);
                self.put_inode(id, inode, was_orphan);
            }
            Effect::PutEntry(dir, name, entry) => {
                self.put_stamped(keys::entry(dir, &name), entry);
                self.txn.put(Table::Parents.key().inode(entry.inode).inode(dir).name(&name), &());
            }
            Effect::RemoveEntry(dir, name, entry) => {
                self.txn.delete(keys::entry(dir, &name));
                self.txn.delete(Table::Parents.key().inode(entry.inode).inode(dir).name(&name));
            }
            Effect::PutExtent(id, extent) => {
                self.count_use(id, &extent, true)?;
                self.put_stamped(Table::Extents.key().inode(id).number(extent.end()), extent);
            }
            Effect::RemoveExtent(id, extent) => self.remove_extent(id, &extent)?,
            Effect::RemoveAllExtents(id) => while self.remove_some_extents(id, 1024)? > 0 {},
            Effect::PutXattrs(id, xattrs) if xattrs.is_empty() => self.txn.delete(Table::Xattrs.key().inode(id)),
            Effect::PutXattrs(id, xattrs) => self.put_stamped(Table::Xattrs.key().inode(id), xattrs),
        }
        Ok(())
    }

    fn put_inode(&mut self, id: InodeId, inode: Inode, was_orphan: bool) {
        if inode.links == 0 && !was_orphan {
            self.totals.orphans += 1;
            self.txn.put(Table::Orphans.key().inode(id), &());
        } else if inode.links > 0 && was_orphan {
            self.totals.orphans -= 1;
            self.txn.delete(Table::Orphans.key().inode(id));
        }
        self.put_stamped(keys::inode(id), inode);
    }

    fn remove_extent(&mut self, id: InodeId, extent: &Extent) -> io::Result<()> {
        self.txn.delete(Table::Extents.key().inode(id).number(extent.end()));
        self.count_use(id, extent, false)
    }

    /// Removes up to `limit` of the file's extents, and returns how many.
    pub(super) fn remove_some_extents(&mut self, id: InodeId, limit: usize) -> io::Result<usize> {
        let mut extents = Vec::new();
        self.txn.scan_extents(id, 0, |extent| {
            extents.push(extent);
            extents.len() < limit
        })?;
        extents.iter().try_for_each(|extent| self.remove_extent(id, extent))?;
        Ok(extents.len())
    }

    fn count_use(&mut self, id: InodeId, extent: &Extent, added: bool) -> io::Result<()> {
        let adjust = |total: u64| {
            let len = u64::from(extent.len);
            if added {
                Ok(total + len)
            } else {
                total.checked_sub(len).ok_or_else(|| damaged("a count of bytes in use"))
            }
        };
        let Some(stripe) = extent.stripe() else {
            self.totals.inline_bytes = adjust(self.totals.inline_bytes)?;
            return Ok(());
        };
        let record = self.txn.stripe(stripe)?.ok_or_else(|| damaged("an extent's stripe is missing"))?;
        self.txn.put(
            Table::Stripes.key().stripe(stripe),
            &StripeRecord { used_bytes: adjust(record.used_bytes)?, ..record },
        );
        let use_key = Table::StripeUses.key().stripe(stripe).inode(id).number(extent.end());
        if added {
            self.txn.put(use_key, &());
        } else {
            self.txn.delete(use_key);
            self.doubtful_stripes.insert(stripe);
        }
        Ok(())
    }

    pub(super) fn add_stripe(&mut self, layout: &Layout) {
        self.txn
            .put(Table::Stripes.key().stripe(layout.stripe), &StripeRecord { layout: layout.clone(), used_bytes: 0 });
        for &server in &layout.servers {
            self.txn.put(Table::ServerStripes.key().server(server).stripe(layout.stripe), &layout.stripe);
        }
        self.totals.stripes += 1;
        self.totals.stripe_bytes += u64::from(layout.len);
        self.doubtful_stripes.insert(layout.stripe);
    }
}
