//! Stays with the file when it is renamed, moved or replaced.

use super::Keeper;
use crate::paths::{Encoded, is_hidden};
use crate::problem::{Answer, Problem};
use crate::sheets::audience::Audience;
use crate::sheets::finding::{Asker, dir_of, identify};
use crate::sheets::store::{Head, STAMP_XATTR, SheetId, Store, reading, unless_missing};
use dfs_client::paths::trees::path_of;
use dfs_client::paths::{Kind, Metadata};
use dfs_common::ids::InodeId;
use dfs_common::wire::tree::{TreeReply, TreeRequest};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Editors move a file aside, or remove it, and then write the new one.
const ABSENCE_LIMIT: Duration = Duration::from_secs(1);
const HISTORY_PAGES: usize = 8;

impl Keeper<'_> {
    /// Returns whether the sheet still has a file, or may yet turn out to.
    pub(super) async fn follow(&mut self) -> Answer<bool> {
        let path = self.room.path.lock().clone();
        if self.settle_at(&path).await? {
            self.missing_since = None;
            return Ok(true);
        } else if self.missing_since.get_or_insert_with(Instant::now).elapsed() < ABSENCE_LIMIT {
            return Ok(true);
        }
        let Some(path) = self.search().await? else { return Ok(false) };
        let is_found = self.settle_at(&path).await?;
        if is_found {
            (*self.room.path.lock(), self.missing_since) = (path, None);
        }
        Ok(is_found)
    }

    /// Returns whether the sheet's file is there.
    async fn settle_at(&mut self, path: &Path) -> Answer<bool> {
        let (folder, store) = (&self.room.folder, &self.room.folder.store);
        let Some(mut found) = unless_missing(store.fs.lstat(path).await)?.filter(|found| found.kind == Kind::File)
        else {
            return Ok(false);
        };
        let held = match &self.file {
            Some(file) => Some(file.stat().await?.inode),
            None => None,
        };
        if held != Some(found.inode) {
            let Some(file) = unless_missing(store.fs.open(path, reading()).await)? else { return Ok(false) };
            found = file.stat().await?;
            if let Some(old) = held {
                // Its permissions may have changed just before it was replaced.
                self.write_head(Head { audience: Audience::of(&store.fs, old).await?, ..self.head.clone() }).await?;
            }
            // It was opened as root, and a symlink may have been put in the way just then.
            let inode = store.fs.client().stat(InodeId(found.inode)).await?.inode;
            let is_here = match inode.links {
                1 => inode.parent.0 == self.head.dir,
                _ => unless_missing(store.fs.lstat(path).await)?.is_some_and(|again| again.inode == found.inode),
            };
            if !(is_here || self.head.inodes.contains(&found.inode))
                || identify(store, path, &file, Asker::Keeper).await? != Some(folder.id)
            {
                return Ok(false);
            }
            self.file = Some(file.into());
        }
        self.record(path, &found, held.is_none()).await.map(|()| true)
    }

    async fn record(&mut self, path: &Path, found: &Metadata, is_first: bool) -> Answer<()> {
        let (folder, store) = (&self.room.folder, &self.room.folder.store);
        let (dir, inodes) = (dir_of(store, path).await?, [found.inode; 2]);
        let audience = Audience::of(&store.fs, found.inode).await?;
        let head = Head { path: Encoded(path.into()), dir, inodes, audience, ..self.head.clone() };
        if !self.head.inodes.contains(&found.inode) {
            store.create(&folder.path("lineage")).await?.set_len(0).await?;
        }
        let has_moved = Store::place(dir, path) != Store::place(self.head.dir, &self.head.path.0);
        // While the file was in the trash, another sheet may have had its place.
        if has_moved || is_first {
            let place = store.create(&Store::place(dir, path)).await?;
            if SheetId::parse(&place.read_up_to(64).await?) != Some(folder.id) {
                place.write_at(0, folder.id.to_string().as_bytes()).await?;
                place.close().await?;
            }
        }
        if has_moved {
            store.vacate(&self.head, folder.id).await?;
        }
        self.write_head(head).await
    }

    /// The filesystem's history is the one way from an inode to its path.
    async fn search(&self) -> Answer<Option<PathBuf>> {
        let (fs, inode) = (&self.room.folder.store.fs, self.head.inodes[0]);
        if let Some(file) = &self.file {
            if file.stat().await?.links == 0 {
                return Ok(None);
            }
            // If only a directory above it has moved, this gives it an event of its own.
            let _ = file.set_user_xattr(STAMP_XATTR, &self.head.stamp(self.room.folder.id, self.head.upto)).await;
        }
        let (top, mut before) = (Path::new("/"), Some(u64::MAX));
        fs.ask(top, TreeRequest::Settle).await?;
        for _ in 0..HISTORY_PAGES {
            let Some(start) = before else { break };
            let request = TreeRequest::Log { path: "/.".into(), followed: vec![InodeId(inode)], before: start };
            let TreeReply::Log { events, next, .. } = fs.ask(top, request).await? else {
                return Err(Problem::unexpected());
            };
            for path in
                events.iter().filter_map(|event| event.path.as_deref()).map(path_of).filter(|path| !is_hidden(path))
            {
                if unless_missing(fs.lstat(&path).await)?.is_some_and(|found| found.inode == inode) {
                    return Ok(Some(path));
                }
            }
            before = next;
        }
        Ok(None)
    }
}
