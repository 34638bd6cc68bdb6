//! Inodes, with their names, entries, extents and xattrs.

use super::MAX_LISTED;
use super::audit::{Audit, Subject};
use crate::state::keys::{self, Table};
use crate::state::{Packable, Stamped, TINY_BYTES, Use, chunks, damaged};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Entry, Extent, Inode, Kind, Source};
use dfs_common::quota::{Account, Amount};
use dfs_common::stripe::Checksum;
use dfs_common::wire::report::LostFile;
use std::io;

const MAX_KNOWN_REACHABLE: usize = 1 << 18;
/// Further ranges of a file are reported as one with the last.
const MAX_RANGES: usize = 256;

impl Audit<'_> {
    pub fn check_namespace(&mut self) -> io::Result<()> {
        let mut rooted = false;
        self.rows(&Table::Inodes.key(), |audit, key, Stamped::<Inode> { value: inode, .. }| {
            let id = InodeId(keys::last_number(key));
            rooted |= id == InodeId::ROOT && inode.is_directory() && inode.links > 0;
            audit.counted.inodes += 1;
            audit.show_progress()?;
            audit.check_inode(id, &inode)
        })?;
        if !rooted {
            self.fault(Subject::Inode(InodeId::ROOT), "the root directory is missing");
        }
        // Purging a large orphan takes several commands, of which the first removes the inode.
        self.rows(&Table::Orphans.key(), |audit, key, ()| {
            let id = InodeId(keys::last_number(key));
            audit.counted.orphans += 1;
            if audit.state.find_inode(id)?.is_none() {
                audit.claim(Table::Orphans);
                audit.check_extents(id, u64::MAX)?;
            }
            Ok(())
        })
    }

    fn check_inode(&mut self, id: InodeId, inode: &Inode) -> io::Result<()> {
        let subject = Subject::Inode(id);
        if id.0 >= self.stated.next_inode {
            self.fault(subject, "has a number that was never issued");
        }
        if inode.links == 0 && (self.state.awaits_purge(id)? || self.state.trash_serial_of(id)?.is_none()) {
            self.expect(subject, &Table::Orphans.key().inode(id), |()| true)?;
        }
        self.count_for_owner(inode);
        let (mut names, mut home) = (0, None);
        self.state.scan_names(id, |dir, _| {
            (names, home) = (names + 1, home.filter(|&home| home == inode.parent).or(Some(dir)));
            Ok(true)
        })?;
        if home.is_some_and(|home| home != inode.parent) {
            self.fault(subject, format_args!("its parent is given as inode {}, where it has no name", inode.parent));
        }
        if inode.is_directory() {
            self.compare(subject, "the count of its names", names, (inode.links > 0 && id != InodeId::ROOT).into());
            self.check_directory(id, inode)?;
        } else {
            self.compare(subject, "its link count", inode.links, names);
        }
        let allocated = if inode.kind == Kind::File { self.check_extents(id, inode.size)? } else { 0 };
        self.compare(subject, "its count of allocated bytes", inode.allocated, allocated);
        if inode.kind == Kind::Symlink {
            self.compare(subject, "its size", inode.size, inode.target.len() as u64);
        }
        if inode.has_xattrs() { self.check_xattrs(id, inode) } else { Ok(()) }
    }

    fn check_directory(&mut self, id: InodeId, dir: &Inode) -> io::Result<()> {
        let (subject, mut entries, mut subdirectories) = (Subject::Inode(id), 0, 0);
        let mut tally = Amount::ZERO;
        self.rows(&Table::Entries.key().inode(id), |audit, key, Stamped::<Entry> { value: entry, .. }| {
            audit.claim(Table::Entries);
            entries += 1;
            subdirectories += u64::from(entry.kind == Kind::Directory);
            let (position, name) = keys::split_entry(key).ok_or_else(|| damaged("a directory entry's key"))?;
            if position != name.position() {
                audit.fault(subject, format_args!("the entry {name:?} is where no lookup finds it"));
            }
            let named = audit.state.find_inode(entry.inode)?;
            if let Some(inode) = &named {
                tally = tally + audit.share_of((id, &name), entry.inode, inode)?;
            }
            if named.is_none_or(|inode| inode.kind != entry.kind) {
                let Entry { inode, kind } = entry;
                audit.fault(
                    subject,
                    format_args!("the entry {name:?} names inode {inode}, which is missing or no {kind:?}"),
                );
            }
            let indexed = Table::Parents.key().inode(entry.inode).inode(id).name(&name);
            audit.expect(Subject::Inode(entry.inode), &indexed, |_: Stamped<()>| true)
        })?;
        self.expect_tally(subject, Account::Tree(id), tally)?;
        self.compare(subject, "its count of entries", dir.size, entries);
        if dir.links > 0 {
            self.compare(subject, "its link count", dir.links, 2 + subdirectories);
            if !self.hangs_from_root(id)? {
                self.fault(subject, "cannot be reached from the root");
            }
        } else if entries > 0 {
            self.fault(subject, "has been removed, but is not empty");
        }
        Ok(())
    }

    /// A loop is found by comparing each step with the one at the last power of two.
    fn hangs_from_root(&mut self, id: InodeId) -> io::Result<bool> {
        let (mut at, mut mark, mut steps) = (id, id, 0_u64);
        while at != InodeId::ROOT && !self.reachable.contains(&at) {
            match self.state.find_inode(at)?.filter(|dir| dir.is_directory() && dir.links > 0) {
                Some(dir) if dir.parent != mark => (at, steps) = (dir.parent, steps + 1),
                _ => return Ok(false),
            }
            mark = if steps.is_power_of_two() { at } else { mark };
        }
        if self.reachable.len() >= MAX_KNOWN_REACHABLE {
            self.reachable.clear();
        }
        self.reachable.insert(id);
        Ok(true)
    }

    /// Returns the bytes that they cover.
    pub fn check_extents(&mut self, id: InodeId, size: u64) -> io::Result<u64> {
        let (subject, mut covered, mut end) = (Subject::Inode(id), 0, 0);
        self.rows(&Table::Extents.key().inode(id), |audit, key, Stamped::<Extent> { value: extent, .. }| {
            audit.claim(Table::Extents);
            let offset = extent.offset;
            if !extent.is_well_formed() || extent.end() != keys::last_number(key) {
                audit.fault(subject, format_args!("the extent at {offset} is malformed"));
                return Ok(());
            } else if offset < end {
                audit.fault(subject, format_args!("the extent at {offset} overlaps the one before"));
            } else if extent.end() > size {
                audit.fault(subject, format_args!("the extent at {offset} passes the end of the file"));
            }
            (covered, end) = (covered + u64::from(extent.len), extent.end());
            audit.check_source(id, &extent)
        })?;
        Ok(covered)
    }

    fn check_source(&mut self, id: InodeId, extent: &Extent) -> io::Result<()> {
        let (subject, &Extent { len, .. }) = (Subject::Inode(id), extent);
        match extent.source {
            Source::Inline { ref bytes, checksum } => {
                self.counted.inline_bytes += u64::from(len);
                if Checksum::of_inline(bytes) != checksum {
                    self.lose(id, extent, "fails its checksum");
                }
                if bytes.len() <= TINY_BYTES {
                    return Ok(());
                }
                self.counted.packable_bytes += u64::from(len);
                let key = Table::Packable.key().inode(id).number(extent.end());
                self.expect(subject, &key, |found: Packable| (found.inode, found.len) == (id, len))
            }
            Source::Stripe { stripe, start, stored_len } => {
                let range = start..start + stored_len;
                if self.state.stripe(stripe)?.is_none_or(|record| range.end > record.layout.len) {
                    self.lose(id, extent, &format!("is in stripe {stripe}, which is missing or too short"));
                }
                let key = Table::StripeUses.key().stripe(stripe).inode(id).number(extent.end());
                self.expect(subject, &key, |found: Use| Some((stripe, found)) == Use::of(id, extent))?;
                chunks::keys_of(id, extent).iter().try_for_each(|key| self.expect(subject, key, |()| true))
            }
        }
    }

    fn lose(&mut self, id: InodeId, extent: &Extent, why: &str) {
        self.fault(Subject::Inode(id), format_args!("the extent at {} {why}", extent.offset));
        let files = &mut self.report.lost_files;
        if files.len() < MAX_LISTED && files.last().is_none_or(|last| last.inode != id.0) {
            files.push(LostFile { inode: id.0, path: self.state.path_of(id).unwrap_or_default(), ranges: Vec::new() });
        }
        let Some(LostFile { ranges, .. }) = files.last_mut().filter(|last| last.inode == id.0) else { return };
        let full = ranges.len() == MAX_RANGES;
        match ranges.last_mut().filter(|last| full || last.1 == extent.offset) {
            Some(last) => last.1 = extent.end(),
            None => ranges.push((extent.offset, extent.end())),
        }
    }

    fn check_xattrs(&mut self, id: InodeId, inode: &Inode) -> io::Result<()> {
        let (prefix, mut name_bytes, mut value_bytes) = (keys::xattr(id, b""), 0, 0);
        self.rows(&prefix, |audit, key, Stamped::<Bytes> { value, .. }| {
            audit.claim(Table::Xattrs);
            name_bytes += (key.len() - prefix.0.len()) as u64 + 1;
            value_bytes += value.len() as u64;
            Ok(())
        })?;
        self.compare(Subject::Inode(id), "the length of its xattrs' names", inode.xattr_name_bytes, name_bytes);
        self.compare(Subject::Inode(id), "the length of its xattrs' values", inode.xattr_value_bytes, value_bytes);
        Ok(())
    }
}
