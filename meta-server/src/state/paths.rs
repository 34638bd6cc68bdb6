//! From stripes to the files that use them, and from files to their names.

use super::Txn;
use super::keys::{self, Table};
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
        let prefix = Table::Parents.key().inode(id);
        self.scan(&prefix, &prefix, |key, ()| {
            let (dir, name) = keys::split_entry(key).ok_or_else(|| super::damaged("a name's key"))?;
            visit(InodeId(dir), name)
        })
    }

    /// One of its paths, with bytes that are not UTF-8 escaped.
    pub fn path_of(&self, mut id: InodeId) -> io::Result<String> {
        let mut path = String::new();
        for _ in 0..MAX_PATH_DEPTH {
            if id == InodeId::ROOT {
                return Ok(if path.is_empty() { "/".into() } else { path });
            }
            let mut first = None;
            self.scan_names(id, |dir, name| Ok(first.replace((dir, name)).is_some()))?;
            let Some((dir, name)) = first else { break };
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
                add_range(&mut file.ranges, (first, first + part.len() as u64));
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
