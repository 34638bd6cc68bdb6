//! Comparing two trees, and making one like the other.

use super::clone::Copies;
use super::joined;
use crate::Stat;
use crate::paths::error::{At, Attempt, Cause};
use crate::paths::resolve::Last;
use crate::paths::{Filesystem, OpenOptions, Result};
use dfs_common::MIB;
use dfs_common::namespace::{Inode, Kind, READ, RenameMode, SEARCH};
use std::path::{Path, PathBuf};

const MAX_DIFFERENCES: usize = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// These two stand for all that is below, too.
    Added,
    Removed,
    Changed,
    /// A directory whose time differs, or that has differences in it.
    Touched,
}

#[derive(Clone, Debug)]
pub struct Difference {
    /// From the tops of the trees.
    pub path: PathBuf,
    pub mark: Mark,
    pub is_directory: bool,
}

impl Filesystem {
    /// In order of path. A name that has become a directory, or ceased to be one, is both added and removed.
    #[doc(hidden)]
    pub async fn diff(&self, old_top: &Path, new_top: &Path) -> Result<Vec<Difference>> {
        let tops = (self.find(old_top, Last::Follow).await?, self.find(new_top, Last::Follow).await?);
        let (mut found, mut pending) = (Vec::new(), vec![(PathBuf::new(), tops)]);
        while let Some((path, (old, new))) = pending.pop() {
            let (before, place) = (found.len(), new_top.join(&path));
            let mut note = |path, mark, stat: &Stat| {
                found.push(Difference { path, mark, is_directory: stat.inode.is_directory() })
            };
            for (mark, dir, other_dir) in [(Mark::Added, &new, &old), (Mark::Removed, &old, &new)] {
                self.require_access(dir, READ | SEARCH).await.at(&place)?;
                let mut position = 0;
                while let Some(page) =
                    Some(self.page(dir, &mut position).await.at(&place)?).filter(|page| !page.is_empty())
                {
                    for (name, stat) in page {
                        let (path, is_directory) = (joined(&path, &name), stat.inode.is_directory());
                        let other = self.child(other_dir, &name).await.at(&place)?;
                        match other.filter(|other| other.inode.is_directory() == is_directory) {
                            None => note(path, mark, &stat),
                            Some(_) if mark == Mark::Added => {}
                            Some(other) if is_directory => pending.push((path, (stat, other))),
                            Some(other) if self.are_alike(&stat, &other).await.at(&new_top.join(&path))? => {}
                            Some(_) => note(path, Mark::Changed, &stat),
                        }
                    }
                }
            }
            if !self.are_alike(&old, &new).await.at(&place)? {
                found.push(Difference { path, mark: Mark::Changed, is_directory: true });
            } else if found.len() > before || old.inode.mtime != new.inode.mtime {
                found.push(Difference { path, mark: Mark::Touched, is_directory: true });
            }
            if found.len() > MAX_DIFFERENCES {
                return Err(Cause::new(libc::E2BIG, "there are over two million differences; use `dfs clone` instead"))
                    .at(new_top);
            }
        }
        found.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(found)
    }

    /// Directories are compared without their entries and times.
    async fn are_alike(&self, old: &Stat, new: &Stat) -> Attempt<bool> {
        let looks = |inode: &Inode| {
            let contents =
                (!inode.is_directory()).then(|| (inode.size, inode.mtime, inode.device, inode.target.clone()));
            (inode.kind, inode.mode, inode.uid, inode.gid, inode.has_xattrs(), contents)
        };
        if looks(&old.inode) != looks(&new.inode) {
            return Ok(false);
        } else if (old.id.live(), old.inode.ctime) == (new.id.live(), new.inode.ctime) {
            return Ok(true);
        } else if old.inode.has_xattrs()
            && self.client.with_xattrs(old.id, Clone::clone).await?
                != self.client.with_xattrs(new.id, Clone::clone).await?
        {
            return Ok(false);
        }
        Ok(old.inode.kind != Kind::File
            || self.share_extents(old, new).await?
            || self.have_same_bytes(old, new).await?)
    }

    async fn share_extents(&self, old: &Stat, new: &Stat) -> Attempt<bool> {
        self.require_access(old, READ).await?;
        let mut offset = 0;
        loop {
            let (ours, theirs) =
                (self.client.extents(old.id, offset).await?, self.client.extents(new.id, offset).await?);
            match ours.iter().zip(&theirs).take_while(|(one, other)| one.extent == other.extent).last() {
                Some((last, _)) => offset = last.extent.end(),
                None => return Ok(ours.is_empty() && theirs.is_empty()),
            }
        }
    }

    async fn have_same_bytes(&self, old: &Stat, new: &Stat) -> Attempt<bool> {
        let (unnamed, options) = (Path::new(""), OpenOptions::new());
        let (ours, theirs) =
            (self.open_unchecked(unnamed, old, &options).await?, self.open_unchecked(unnamed, new, &options).await?);
        for offset in (0..old.inode.size).step_by(MIB) {
            if self.client.read(ours.handle, offset, MIB).await? != self.client.read(theirs.handle, offset, MIB).await?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Undoes what [`Self::diff`] found. Each file is replaced atomically, but not the tree.
    #[doc(hidden)]
    pub async fn revert(&self, old_top: &Path, new_top: &Path, differences: &[Difference]) -> Result<()> {
        let (fs, mut copies) = (self.for_one_command(), Copies::new());
        for added in differences.iter().filter(|one| one.mark == Mark::Added) {
            fs.remove_all(new_top.join(&added.path)).await?;
        }
        // A directory comes after all that is in it.
        for Difference { path, mark, is_directory } in differences.iter().rev().filter(|one| one.mark != Mark::Added) {
            let (from, to) = (old_top.join(path), new_top.join(path));
            let source = fs.find(&from, Last::Keep).await?;
            if *is_directory && *mark != Mark::Removed {
                let dir = fs.find(&to, Last::Follow).await?;
                if *mark == Mark::Changed || fs.identity.acts_as_owner(&dir.inode) {
                    fs.copy_attributes(&source, dir.id).await.at(&to)?;
                }
            } else {
                let mode = if *mark == Mark::Removed { RenameMode::NoReplace } else { RenameMode::Replace };
                fs.copy_beside((&from, source), &to, mode, &mut copies).await?;
            }
        }
        Ok(())
    }
}
