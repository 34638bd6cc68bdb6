//! Writes the namespace rules' effects, and keeps the reverse indexes and the totals in step with them.

use super::keys::{self, Key, Table};
use super::{Packable, Stamped, StripeRecord, Update, Use, damaged};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Effect, Extent, Inode, Source};
use serde::Serialize;
use std::io;

/// Bounds the inline bytes held while a file is emptied.
const EXTENTS_AT_ONCE: usize = 256;
const JOINED_BYTES: usize = 2048;
/// An inline extent up to this size is never packed: pointing into a stripe would save next to nothing.
pub const TINY_BYTES: usize = 1024;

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
                let extent = self.join_to_previous(id, extent)?;
                self.put_extent(id, extent)?;
            }
            Effect::RemoveExtent(id, extent) => self.remove_extent(id, &extent)?,
            Effect::RemoveAllExtents(id) => drop(self.remove_some_extents(id, usize::MAX)?),
            Effect::PutXattr(id, name, None) => self.txn.delete(keys::xattr(id, &name)),
            Effect::PutXattr(id, name, Some(value)) => self.put_stamped(keys::xattr(id, &name), value),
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

    /// A log written line by line would otherwise have an extent for each. Clients need not do the same: the rules
    /// give the same bytes however a range is cut into extents.
    fn join_to_previous(&mut self, id: InodeId, extent: Extent) -> io::Result<Extent> {
        if !(1..JOINED_BYTES).contains(&extent.inline_len()) || extent.offset == 0 {
            return Ok(extent);
        }
        let previous: Option<Stamped<Extent>> = self.txn.get(&Table::Extents.key().inode(id).number(extent.offset))?;
        let small = previous
            .map(|stamped| stamped.value)
            .filter(|previous| previous.inline_len() + extent.inline_len() <= JOINED_BYTES);
        match small.and_then(|previous| Some((previous.join(&extent)?, previous))) {
            Some((joined, previous)) => self.remove_extent(id, &previous).map(|()| joined),
            None => Ok(extent),
        }
    }

    pub(super) fn put_extent(&mut self, id: InodeId, extent: Extent) -> io::Result<()> {
        self.count_use(id, &extent, true)?;
        self.put_stamped(Table::Extents.key().inode(id).number(extent.end()), extent);
        Ok(())
    }

    pub(super) fn remove_extent(&mut self, id: InodeId, extent: &Extent) -> io::Result<()> {
        self.txn.delete(Table::Extents.key().inode(id).number(extent.end()));
        self.count_use(id, extent, false)
    }

    /// Removes up to `limit` of the file's extents, and returns how many.
    pub(super) fn remove_some_extents(&mut self, id: InodeId, limit: usize) -> io::Result<usize> {
        let (mut removed, mut offset) = (0, 0);
        while removed < limit {
            let mut extents = Vec::new();
            self.txn.scan_extents(id, offset, |extent| {
                extents.push(extent);
                extents.len() < EXTENTS_AT_ONCE.min(limit - removed)
            })?;
            let Some(last) = extents.last() else { break };
            (removed, offset) = (removed + extents.len(), last.end());
            extents.iter().try_for_each(|extent| self.remove_extent(id, extent))?;
        }
        Ok(removed)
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
        let Source::Stripe { stripe, start, stored_len } = extent.source else {
            self.totals.inline_bytes = adjust(self.totals.inline_bytes)?;
            if extent.inline_len() > TINY_BYTES {
                self.totals.packable_bytes = adjust(self.totals.packable_bytes)?;
                let packable = Packable { inode: id, len: extent.len, commit: self.totals.commits };
                self.txn.set(Table::Packable.key().inode(id).number(extent.end()), added.then_some(&packable));
            }
            return Ok(());
        };
        let old = self.txn.stripe(stripe)?.ok_or_else(|| damaged("an extent's stripe is missing"))?;
        let new = StripeRecord {
            used_bytes: adjust(old.used_bytes)?,
            shared: old.shared || (added && self.sharing),
            ..old.clone()
        };
        let used = Use { inode: id, offset: extent.offset, range: start..start + stored_len };
        self.txn.set(Table::StripeUses.key().stripe(stripe).inode(id).number(extent.end()), added.then_some(&used));
        self.doubtful_stripes.extend((!added).then_some(stripe));
        self.replace_stripe(Some(&old), Some(&new))
    }
}
