//! Shortens the list of the trash, so that a build's thousands of files do not bury the one that matters.

use bytes::Bytes;
use dfs_client::paths::trees::Removed;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Kind;
use dfs_common::wire::tree::TrashItem;
use std::collections::{BTreeMap, HashMap};

/// More rows than this in one place become one.
const CROWD: usize = 10;
/// While the list is longer than this, crowds are also sought further up.
const SCREEN: usize = 40;

pub struct Row<'a> {
    /// Of a summary, it ends in a pattern.
    pub path: Bytes,
    pub latest: &'a TrashItem,
    pub items: u64,
    pub bytes: u64,
    pub is_summary: bool,
}

impl<'a> Row<'a> {
    pub fn of((path, item): &'a Removed) -> Self {
        Self { path: path.clone(), latest: item, items: 1, bytes: item.bytes, is_summary: false }
    }

    fn slashes(&self) -> impl Iterator<Item = usize> {
        self.path.iter().enumerate().filter(|(_, byte)| **byte == b'/').map(|(at, _)| at)
    }

    /// For all below the directory at this depth.
    fn pattern(&self, depth: usize) -> Option<Vec<u8>> {
        self.slashes().nth(depth).map(|slash| [&self.path[..slash], b"/*"].concat())
    }
}

/// Each row that has a pattern joins the same user's others with it, if they are a crowd.
fn gather<'a>(rows: Vec<Row<'a>>, pattern: impl Fn(&Row<'a>) -> Option<Vec<u8>>) -> Vec<Row<'a>> {
    let (mut groups, mut kept) = (BTreeMap::<_, Vec<Row<'a>>>::new(), Vec::new());
    for row in rows {
        match pattern(&row) {
            Some(pattern) => groups.entry((pattern, row.latest.by.uid)).or_default().push(row),
            None => kept.push(row),
        }
    }
    for ((pattern, _), group) in groups {
        match group.iter().map(|row| row.latest).max_by_key(|item| item.serial).filter(|_| group.len() > CROWD) {
            Some(latest) => {
                let (items, bytes) =
                    group.iter().fold((0, 0), |(items, bytes), row| (items + row.items, bytes + row.bytes));
                kept.push(Row { path: pattern.into(), latest, items, bytes, is_summary: true });
            }
            None => kept.extend(group),
        }
    }
    kept
}

pub fn fold(items: &[Removed]) -> Vec<Row<'_>> {
    // A directory is removed after all that was in it, so from the end each item finds its tree's row.
    let (mut rows, mut row_of) = (Vec::<Row<'_>>::new(), HashMap::<InodeId, usize>::new());
    for one @ (_, item) in items.iter().rev() {
        let index = row_of.get(&item.dir).copied().unwrap_or(rows.len());
        match rows.get_mut(index) {
            Some(row) => (row.items, row.bytes) = (row.items + 1, row.bytes + item.bytes),
            None => rows.push(Row::of(one)),
        }
        row_of.extend((item.kind == Kind::Directory).then_some((item.inode, index)));
    }
    let siblings = |row: &Row<'_>| row.pattern(row.slashes().count().saturating_sub(1));
    rows = gather(rows, |row| {
        let name = row.latest.name.as_bytes();
        Some([&siblings(row)?, &name[name.iter().rposition(|&byte| byte == b'.').unwrap_or(name.len())..]].concat())
    });
    rows = gather(rows, siblings);
    for depth in (1..rows.iter().map(|row| row.slashes().count()).max().unwrap_or(0)).rev() {
        if rows.len() > SCREEN {
            rows = gather(rows, |row| row.pattern(depth));
        }
    }
    rows.sort_by_key(|row| row.latest.serial);
    rows
}
