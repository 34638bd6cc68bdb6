//! Reads the inodes of snapshots, and each `.snapshots`, as if they were in the tables.
//!
//! Every inode number that comes out is in the realm that went in, so a walk stays within its snapshot.

use super::keys::{self, Key, Table};
use super::past::{epoch_of, past, split_past};
use super::{Stamped, Txn, damaged};
use bytes::Bytes;
use dfs_common::ids::{InodeId, Realm};
use dfs_common::namespace::{Entry, Extent, Inode, Kind, Name, Xattrs};
use dfs_common::wire::tree::Snapshot;
use dfs_common::{KIB, codec};
use serde::de::DeserializeOwned;
use std::io;
use std::ops::Range;

/// Of each place in which a file's extents may be, in one read.
const EXTENT_BYTES: usize = 1024 * KIB;
const EXTENT_WEIGHT: usize = 512;

impl Txn<'_> {
    /// Visits the rows under `prefix` that are live and then those that are past, each run from `from` on and while
    /// `visit` returns true. It gets no value for a row that the snapshot does not show.
    fn scan_both<T: DeserializeOwned>(
        &self,
        snapshot: &Snapshot,
        (prefix, from): (&Key, &Key),
        mut visit: impl FnMut(bool, &[u8], Option<T>) -> io::Result<bool>,
    ) -> io::Result<()> {
        let mut row = |is_past, key: &[u8], died, value: &[u8]| {
            let is_shown = (epoch_of(value)?..died).contains(&snapshot.epoch);
            let value = is_shown.then(|| codec::decode::<Stamped<T>>(value)).transpose()?;
            visit(is_past, key, value.map(|stamped| stamped.value))
        };
        self.scan_encoded(prefix, from, &mut |key, value| row(false, key, u64::MAX, value))?;
        self.scan_encoded(&past(prefix), &past(from), &mut |key, value| {
            let (key, died) = split_past(key)?;
            row(true, key, died, value)
        })
    }

    pub(super) fn frozen_inode(&self, id: InodeId) -> io::Result<Option<Inode>> {
        if id.realm() == Realm::SHELF {
            let dir = self.find_inode(id.live())?.filter(|dir| dir.snapshots > 0);
            return Ok(dir.map(|dir| Inode {
                links: 2 + dir.snapshots,
                size: dir.snapshots.into(),
                parent: id.live(),
                ..Inode::new(Kind::Directory, 0o555, 0, 0, dir.btime)
            }));
        }
        let Some(snapshot) = self.snapshot_in(id.realm())? else { return Ok(None) };
        let (key, is_shown) = (keys::inode(id.live()), |stamped: &Stamped<Inode>| stamped.epoch <= snapshot.epoch);
        let mut found = self.get(&key)?.filter(is_shown);
        if found.is_none() {
            found =
                self.first(&past(&key), &past(&key).number(snapshot.epoch + 1))?.map(|(_, row)| row).filter(is_shown);
        }
        let is_top = id.live() == snapshot.dir;
        let inode =
            found.map(|row| row.value).filter(|inode| inode.links > 0 && (is_top || id.live() != InodeId::ROOT));
        Ok(inode.map(|inode| {
            let parent = if is_top { id.in_realm(Realm::SHELF) } else { inode.parent.in_realm(id.realm()) };
            Inode { parent, snapshots: 0, ..inode }
        }))
    }

    pub(super) fn frozen_entry(&self, dir: InodeId, name: &Name) -> io::Result<Option<Entry>> {
        let (entries, _) = self.frozen_entries(dir, name.position(), 1)?;
        Ok(entries.into_iter().find(|(other, _)| other == name).map(|(_, entry)| entry))
    }

    /// All entries from a position up to the one returned, which is further on. It looks at about `limit` live rows
    /// and as many past ones.
    pub fn frozen_entries(&self, dir: InodeId, from: u64, limit: usize) -> io::Result<(Vec<(Name, Entry)>, u64)> {
        if dir.realm() == Realm::SHELF {
            let snapshots = self.snapshots_of(dir.live())?.into_iter().filter(|one| one.name.position() >= from);
            let entry = |one: Snapshot| (one.name, Entry { inode: dir.in_realm(one.realm), kind: Kind::Directory });
            return Ok((snapshots.map(entry).collect(), u64::MAX));
        }
        let (mut entries, mut end, mut visits) = (Vec::new(), u64::MAX, [0; 2]);
        let Some(snapshot) = self.snapshot_in(dir.realm())? else { return Ok((Vec::new(), end)) };
        let prefix = Table::Entries.key().inode(dir.live());
        self.scan_both(&snapshot, (&prefix, &prefix.clone().number(from)), |is_past, key, entry: Option<Entry>| {
            let (position, name) = keys::split_entry(key).ok_or_else(|| damaged("a directory entry's key"))?;
            visits[usize::from(is_past)] += 1;
            if position >= end || (visits[usize::from(is_past)] > limit && position > from) {
                end = end.min(position);
                return Ok(false);
            }
            entries.extend(
                entry.map(|entry| (position, name, Entry { inode: entry.inode.in_realm(dir.realm()), ..entry })),
            );
            Ok(true)
        })?;
        entries.retain(|(position, ..)| *position < end);
        entries.sort_by_key(|(position, ..)| *position);
        Ok((entries.into_iter().map(|(_, name, entry)| (name, entry)).collect(), end))
    }

    pub(super) fn frozen_xattrs(&self, id: InodeId) -> io::Result<Xattrs> {
        let (prefix, mut xattrs) = (keys::xattr(id.live(), b""), Xattrs::new());
        if let Some(snapshot) = self.snapshot_in(id.realm())? {
            self.scan_both(&snapshot, (&prefix, &prefix), |_, key, value: Option<Bytes>| {
                xattrs.extend(value.map(|value| (Bytes::copy_from_slice(&key[prefix.0.len()..]), value)));
                Ok(true)
            })?;
        }
        Ok(xattrs)
    }

    pub(super) fn scan_frozen_names(
        &self,
        id: InodeId,
        visit: &mut dyn FnMut(InodeId, Name) -> io::Result<bool>,
    ) -> io::Result<()> {
        let Some(snapshot) = self.snapshot_in(id.realm())? else { return Ok(()) };
        self.scan_every_name(id.live(), |dir, name, epochs| {
            if epochs.contains(&snapshot.epoch) { visit(dir.in_realm(id.realm()), name) } else { Ok(true) }
        })
    }

    /// Whether an extent that `keeper` has, a live file or a shadow, is one of this snapshot file's.
    pub fn shows_extent(&self, file: InodeId, keeper: InodeId, end: u64) -> io::Result<bool> {
        let Some(Snapshot { epoch, .. }) = self.snapshot_in(file.realm())? else { return Ok(false) };
        let is_its_shadow = self.shadow(keeper)?.is_some_and(|shadow| shadow.of == file.live() && epoch < shadow.died);
        Ok((keeper == file.live() || is_its_shadow)
            && self.get::<Stamped<Extent>>(&keys::extent(keeper, end))?.is_some_and(|extent| extent.epoch <= epoch))
    }

    /// All extents that overlap the range from an offset up to the one returned, which is further on.
    pub fn frozen_extents(&self, id: InodeId, offset: u64) -> io::Result<(Vec<Extent>, u64)> {
        let (mut extents, mut end) = (Vec::<Extent>::new(), u64::MAX);
        let Some(Snapshot { epoch, .. }) = self.snapshot_in(id.realm())? else { return Ok((extents, end)) };
        let shadows = past(&Table::Extents.key().inode(id.live()));
        let shadows = self.list::<InodeId>(&shadows, &shadows.clone().number(epoch + 1), usize::MAX)?;
        let weight = |extent: &Extent| EXTENT_WEIGHT + extent.weight();
        for keeper in shadows.into_iter().map(|(_, shadow)| shadow).chain([id.live()]) {
            let (from, mut bytes) = (keys::extent(keeper, offset.saturating_add(1)), 0);
            self.scan(&Table::Extents.key().inode(keeper), &from, |_, stamped: Stamped<Extent>| {
                if stamped.value.offset >= end || bytes >= EXTENT_BYTES {
                    end = end.min(stamped.value.offset);
                    return Ok(false);
                }
                bytes += weight(&stamped.value);
                extents.extend((stamped.epoch <= epoch).then_some(stamped.value));
                Ok(true)
            })?;
            extents.sort_by_key(|extent| extent.offset);
            let mut total = 0;
            let surplus = extents.iter().find(|extent| {
                total += weight(extent);
                total > 2 * EXTENT_BYTES
            });
            end = surplus.map_or(end, |extent| end.min(extent.offset));
            extents.retain(|extent| extent.offset < end);
        }
        Ok((extents, end))
    }

    pub(super) fn all_frozen_extents(&self, id: InodeId, range: Range<u64>) -> io::Result<Vec<Extent>> {
        let (mut all, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let (extents, end) = self.frozen_extents(id, at)?;
            at = extents.last().map_or(end, |last| last.end().max(end));
            all.extend(extents.into_iter().filter(|extent| extent.offset < range.end));
        }
        Ok(all)
    }
}
