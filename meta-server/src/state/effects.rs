//! Writes the namespace rules' effects, and keeps the reverse indexes and the totals in step with them.

use super::keys::{self, Key, Table};
use super::{Packable, Stamped, Update, Use, chunks, damaged};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Effect, Entry, Extent, Inode};
use serde::Serialize;
use serde::de::DeserializeOwned;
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

    /// Changes or deletes a row that `owner` has, and keeps what a snapshot needs of it.
    pub(super) fn replace<T: Serialize + DeserializeOwned>(
        &mut self,
        owner: InodeId,
        key: Key,
        new: Option<T>,
    ) -> io::Result<()> {
        if self.totals.snapshots > 0
            && let Some(old) = self.txn.get::<Stamped<T>>(&key)?
        {
            self.set_aside(owner, &key, &old)?;
        }
        match new {
            Some(value) => self.put_stamped(key, value),
            None => self.txn.delete(key),
        }
        Ok(())
    }

    /// Writes the effects of one change.
    pub(super) fn write_all(&mut self, effects: Vec<Effect>) -> io::Result<()> {
        let renamed: Vec<_> = effects
            .iter()
            .filter_map(|effect| match effect {
                Effect::PutEntry(dir, _, entry) => Some((entry.inode, Some(*dir))),
                Effect::RemoveEntry(_, _, entry) => Some((entry.inode, None)),
                _ => None,
            })
            .collect();
        let keeps_a_name = |effect: &Effect| match effect {
            Effect::PutInode(_, inode) => !inode.is_directory() && inode.links > 0,
            _ => false,
        };
        let may_move = !renamed.is_empty() && effects.iter().any(keeps_a_name);
        effects.into_iter().try_for_each(|effect| self.write(effect))?;
        renamed.into_iter().filter(|_| may_move).try_for_each(|(id, gained)| self.rehome(id, gained))
    }

    pub(super) fn write(&mut self, effect: Effect) -> io::Result<()> {
        match effect {
            Effect::AddInode(id, inode) => {
                self.totals.inodes += 1;
                self.put_inode(id, None, inode)?;
            }
            Effect::PutInode(id, inode) => self.put_inode(id, self.txn.get(&keys::inode(id))?, inode)?,
            Effect::PutEntry(dir, name, entry) => {
                self.put_stamped(keys::entry(dir, &name), entry);
                self.put_stamped(keys::parent(entry.inode, dir, &name), ());
            }
            Effect::RemoveEntry(dir, name, entry) => {
                self.replace::<Entry>(dir, keys::entry(dir, &name), None)?;
                self.replace::<()>(dir, keys::parent(entry.inode, dir, &name), None)?;
            }
            Effect::PutExtent(id, extent) => {
                let extent = self.join_to_previous(id, extent)?;
                self.put_extent(id, extent, self.totals.snapshot_epoch)?;
            }
            Effect::RemoveExtent(id, extent) => self.retire_extent(id, extent)?,
            Effect::RemoveAllExtents(id) => drop(self.remove_some_extents(id, usize::MAX)?),
            Effect::PutXattr(id, name, value) => self.replace::<Bytes>(id, keys::xattr(id, &name), value)?,
        }
        Ok(())
    }

    fn put_inode(&mut self, id: InodeId, old: Option<Stamped<Inode>>, inode: Inode) -> io::Result<()> {
        if let Some(old) = &old {
            self.set_aside(id, &keys::inode(id), old)?;
        }
        let old = old.map(|old| old.value);
        if (inode.links == 0) != old.as_ref().is_some_and(|old| old.links == 0) {
            self.mark_orphan(id, inode.links == 0)?;
        }
        if old.as_ref().is_some_and(|old| old.policy != inode.policy) {
            self.note_new_policy(id, &inode)?;
        }
        self.count_inode(id, old.as_ref(), &inode)?;
        self.put_stamped(keys::inode(id), inode);
        Ok(())
    }

    pub(super) fn mark_orphan(&mut self, id: InodeId, is_orphan: bool) -> io::Result<()> {
        if self.txn.awaits_purge(id)? != is_orphan {
            self.totals.orphans = if is_orphan { self.totals.orphans + 1 } else { self.totals.orphans - 1 };
            self.txn.set(Table::Orphans.key().inode(id), is_orphan.then_some(&()));
        }
        Ok(())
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
            Some((joined, previous)) => self.retire_extent(id, previous).map(|()| joined),
            None => Ok(extent),
        }
    }

    pub(super) fn put_extent(&mut self, id: InodeId, extent: Extent, epoch: u64) -> io::Result<()> {
        self.count_use(id, &extent, true)?;
        self.txn.put(keys::extent(id, extent.end()), &Stamped { epoch, value: extent });
        Ok(())
    }

    /// The file no longer has these bytes, though a snapshot may.
    fn retire_extent(&mut self, id: InodeId, extent: Extent) -> io::Result<()> {
        let stored: Option<Stamped<Extent>> = match self.totals.snapshots {
            0 => None,
            _ => self.txn.get(&keys::extent(id, extent.end()))?,
        };
        self.remove_extent(id, &extent)?;
        stored.map_or(Ok(()), |stored| self.set_extent_aside(id, stored))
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
            extents.into_iter().try_for_each(|extent| self.retire_extent(id, extent))?;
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
        let Some((stripe, used)) = Use::of(id, extent) else {
            self.totals.inline_bytes = adjust(self.totals.inline_bytes)?;
            if extent.inline_len() > TINY_BYTES {
                self.totals.packable_bytes = adjust(self.totals.packable_bytes)?;
                let packable = Packable { inode: id, len: extent.len, commit: self.totals.commits };
                self.txn.set(Table::Packable.key().inode(id).number(extent.end()), added.then_some(&packable));
            }
            return Ok(());
        };
        let record = self.count_bytes(stripe, used.share, added)?;
        self.txn.set(Table::StripeUses.key().stripe(stripe).inode(id).number(extent.end()), added.then_some(&used));
        chunks::keys_of(id, extent).into_iter().for_each(|key| self.txn.set(key, added.then_some(&())));
        if added { self.note_extent(id, extent, record.shape.storage) } else { Ok(()) }
    }
}
