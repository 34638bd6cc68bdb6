//! Removing names and trees. A tree is walked by inode, so no symlink that appears in it is ever followed.

use super::error::{At, Attempt};
use super::resolve::Last;
use super::{Filesystem, Result};
use crate::Stat;
use dfs_common::namespace::{Name, READ, Refusal, SEARCH};
use futures::future::try_join_all;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// A directory that is being emptied.
struct Level {
    name: Name,
    dir: Stat,
    position: u64,
    /// What is left of the last page: its directories that have entries.
    deeper: Vec<Name>,
}

fn part(name: &Name) -> &OsStr {
    OsStr::from_bytes(name.as_bytes())
}

fn has_entries(stat: &Stat) -> bool {
    stat.inode.is_directory() && stat.inode.size > 0
}

impl Filesystem {
    /// Removes a file, a symlink or an empty directory.
    pub async fn remove(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let place = self.resolve(path, Last::Keep).await.at(path)?;
        let (name, named) = (place.name().at(path)?, place.existing().at(path)?);
        self.require_unlink(&place.dir, named).await.at(path)?;
        self.acting(self.client.remove(place.dir.id, name, named.inode.is_directory())).await.at(path)
    }

    /// Removes a file, or a directory with all that is in it. It stops at the first thing that it cannot remove.
    pub async fn remove_all(&self, path: impl AsRef<Path>) -> Result<()> {
        let fs = if self.command == 0 { self.for_one_command() } else { self.clone() };
        fs.remove_tree(path.as_ref().into()).await
    }

    async fn remove_tree(&self, mut path: PathBuf) -> Result<()> {
        let top = self.resolve(&path, Last::Keep).await.at(&path)?;
        let name = top.name().at(&path)?.clone();
        let mut levels =
            Vec::from_iter(self.descend(&top.dir, name, top.existing().at(&path)?.clone()).await.at(&path)?);
        while let Some(mut level) = levels.pop() {
            let mut below = None;
            if let Some(name) = level.deeper.pop() {
                path.push(part(&name));
                // It may have been moved away since it was listed.
                if let Some(named) = self.child(&level.dir, &name).await.at(&path)? {
                    below = self.descend(&level.dir, name, named).await.at(&path)?;
                }
                if below.is_none() {
                    path.pop();
                }
            } else if !self.remove_page(&mut level, &path).await? {
                let parent = levels.last().map_or(&top.dir, |parent| &parent.dir);
                self.unlink(parent, &level.name, &level.dir).await.at(&path)?;
                path.pop();
                continue;
            }
            levels.extend([level].into_iter().chain(below));
        }
        Ok(())
    }

    /// Removes what has no entries at once.
    async fn descend(&self, dir: &Stat, name: Name, named: Stat) -> Attempt<Option<Level>> {
        if !has_entries(&named) {
            return self.unlink(dir, &name, &named).await.map(|()| None);
        }
        self.require_unlink(dir, &named).await?;
        self.require_access(&named, READ | SEARCH).await?;
        Ok(Some(Level { name, dir: named, position: 0, deeper: Vec::new() }))
    }

    /// The removals share their commits. Returns whether there was a page.
    async fn remove_page(&self, level: &mut Level, path: &Path) -> Result<bool> {
        let page = self.page(&level.dir, &mut level.position).await.at(path)?;
        let (dir, mut removals) = (&level.dir, Vec::new());
        for (name, named) in &page {
            match has_entries(named) {
                true => level.deeper.push(name.clone()),
                false => removals.push(async move { self.unlink(dir, name, named).await.at(&path.join(part(name))) }),
            }
        }
        try_join_all(removals).await?;
        Ok(!page.is_empty())
    }

    /// It is no error if someone else was quicker.
    async fn unlink(&self, dir: &Stat, name: &Name, named: &Stat) -> Attempt<()> {
        self.require_unlink(dir, named).await?;
        match self.acting(self.client.remove(dir.id, name, named.inode.is_directory())).await {
            Err(crate::Error::Refused(Refusal::NotFound)) => Ok(()),
            removed => Ok(removed?),
        }
    }
}
