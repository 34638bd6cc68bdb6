//! Listing a directory, a page at a time.

use super::error::{At, Attempt};
use super::resolve::Last;
use super::{Filesystem, Metadata, Result};
use crate::Stat;
use dfs_common::namespace::{Name, READ, SEARCH};
use futures::future::try_join_all;
use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const PAGE_ENTRIES: usize = 256;

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Any bytes but `/` and NUL; see [`escaped`](super::escaped).
    pub name: OsString,
    /// As [`Filesystem::lstat`] gives it.
    pub metadata: Metadata,
}

/// A directory's entries, without `.` and `..`, in no particular order. It holds a few hundred at a time.
///
/// An entry that exists throughout the listing comes exactly once, whatever else changes.
#[derive(Debug)]
pub struct Listing {
    fs: Filesystem,
    path: PathBuf,
    dir: Stat,
    position: u64,
    page: VecDeque<(Name, Stat)>,
}

impl Listing {
    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        if self.page.is_empty() {
            self.page = self.fs.page(&self.dir, &mut self.position).await.at(&self.path)?.into();
        }
        let entry = |(name, stat): (Name, Stat)| Entry {
            name: OsStr::from_bytes(name.as_bytes()).into(),
            metadata: Metadata::of(&stat),
        };
        Ok(self.page.pop_front().map(entry))
    }
}

impl Filesystem {
    /// Starts to list a directory. Since entries come with their attributes, it needs read and search permission.
    pub async fn list(&self, path: impl AsRef<Path>) -> Result<Listing> {
        let path = path.as_ref();
        let dir = self.find(path, Last::Follow).await?;
        dir.inode.require_directory().at(path)?;
        self.require_access(&dir, READ | SEARCH).await.at(path)?;
        Ok(Listing { fs: self.clone(), path: path.into(), dir, position: 0, page: VecDeque::new() })
    }

    /// Empty only at the end. `position` moves on only past what is returned.
    pub(super) async fn page(&self, dir: &Stat, position: &mut u64) -> Attempt<Vec<(Name, Stat)>> {
        loop {
            let listed = self.client.list(dir.id, *position, PAGE_ENTRIES).await?;
            let Some(next) = listed.last().map(|last| last.next) else { return Ok(Vec::new()) };
            listed.iter().for_each(|listed| self.client.forget(listed.entry.inode, 1));
            let completed = listed.into_iter().map(|listed| async move {
                let stat = match listed.found {
                    Some(found) => Some(found.stat),
                    None => self.child(dir, &listed.name).await?,
                };
                Attempt::Ok(stat.map(|stat| (listed.name, stat)))
            });
            let page: Vec<_> = try_join_all(completed).await?.into_iter().flatten().collect();
            *position = next;
            if !page.is_empty() {
                return Ok(page);
            }
        }
    }
}
