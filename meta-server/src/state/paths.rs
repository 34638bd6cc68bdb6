//! From stripes to the files that use them, and from files to their names.

use super::keys::{self, Table};
use super::{Shadow, Stamped, Txn};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Name;
use dfs_common::stripe::Layout;
use dfs_common::wire::report::LostFile;
use std::collections::BTreeMap;
use std::io;

const MAX_PATH_DEPTH: usize = 4096;
/// Further ranges of a file are reported as one with the last.
const MAX_RANGES: usize = 256;

impl Txn<'_> {
    /// Visits the inode's names, each with its directory, while `visit` returns true.
    pub fn scan_names(&self, id: InodeId, mut visit: impl FnMut(InodeId, Name) -> io::Result<bool>) -> io::Result<()> {
        if id.is_frozen() {
            return self.scan_frozen_names(id, &mut visit);
        }
        let prefix = Table::Parents.key().inode(id);
        self.scan(&prefix, &prefix, |key, _: Stamped<()>| {
            let (dir, name) = keys::split_entry(key).ok_or_else(|| super::damaged("a name's key"))?;
            visit(InodeId(dir), name)
        })
    }

    /// Where the inode has a name, or last had one.
    pub fn place_of(&self, id: InodeId) -> io::Result<Option<(InodeId, Name)>> {
        let mut first = None;
        self.scan_names(id, |dir, name| Ok(first.replace((dir, name)).is_some()))?;
        if first.is_none()
            && let Some(serial) = self.trash_serial_of(id)?
        {
            first = self.trash_item(serial)?.map(|item| (item.dir, item.name));
        }
        if first.is_none() { self.grave(id) } else { Ok(first) }
    }

    /// One of its paths, with bytes that are not UTF-8 escaped.
    pub fn path_of(&self, mut id: InodeId) -> io::Result<String> {
        let mut path = String::new();
        if let Some(Shadow { of, .. }) = self.shadow(id)? {
            (id, path) = (of, " (in a snapshot)".into());
        } else if self.find_inode(id)?.is_some_and(|inode| inode.links == 0) && self.trash_serial_of(id)?.is_some() {
            path = " (in the trash)".into();
        }
        for _ in 0..MAX_PATH_DEPTH {
            if id == InodeId::ROOT {
                return Ok(if path.is_empty() { "/".into() } else { path });
            }
            let Some((dir, name)) = self.place_of(id)? else { break };
            let text = name
                .as_bytes()
                .utf8_chunks()
                .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()));
            (id, path) = (dir, format!("/{}{path}", text.collect::<String>()));
        }
        Ok(format!("(inode {id}, which has no name){path}"))
    }

    /// Adds what files lose with an unreadable stripe: their parts of the data shards in `out`. No more than `limit`
    /// files are kept.
    pub fn lost_files(
        &self,
        layout: &Layout,
        out: u64,
        limit: usize,
        files: &mut BTreeMap<InodeId, LostFile>,
    ) -> io::Result<()> {
        self.scan_uses(layout.stripe, |used| {
            for (index, part) in layout.locate(used.range.clone()).filter(|(index, _)| out >> index & 1 == 1) {
                if !files.contains_key(&used.inode) && files.len() < limit {
                    let path = self.path_of(used.inode)?;
                    files.insert(used.inode, LostFile { inode: used.inode.0, path, ranges: Vec::new() });
                }
                let Some(file) = files.get_mut(&used.inode) else { break };
                let first =
                    used.offset + u64::from(index as u32 * layout.shard_bytes() + part.start - used.range.start);
                // The frames of a compressed extent may lie anywhere in it.
                let is_in_place = used.range.len() == used.len as usize && used.share == used.len;
                add_range(
                    &mut file.ranges,
                    if is_in_place { (first, first + part.len() as u64) } else { (used.offset, used.end()) },
                );
            }
            Ok(true)
        })
    }
}

fn add_range(ranges: &mut Vec<(u64, u64)>, range: (u64, u64)) {
    ranges.insert(ranges.partition_point(|other| *other < range), range);
    let mut kept = 1;
    ranges.dedup_by(|next, previous| {
        let joins = next.0 <= previous.1 || kept == MAX_RANGES;
        if joins {
            previous.1 = previous.1.max(next.1);
        }
        kept += usize::from(!joins);
        joins
    });
}
