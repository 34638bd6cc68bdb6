//! Copying a tree: one walk, which hands out files to be copied side by side.
//!
//! A directory gets its mode and times from whichever job is the last to need it.

use super::Transfer;
use super::partial::is_partial;
use super::side::{Attributes, Entries};
use crate::paths::error::Cause;
use crate::paths::{Entry, Kind, Metadata, Result};
use futures::{TryStreamExt, stream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Enough for small files to share their commits. Each holds up to two descriptors and 2 MiB.
const MAX_JOBS: usize = 64;
const SET_GID: u32 = 0o2000;

struct Directory {
    from: PathBuf,
    to: PathBuf,
    source: Metadata,
    /// `None` if a dry run would have made it.
    copy: Option<Metadata>,
    is_new: bool,
    parent: Option<Arc<Directory>>,
}

/// A file to copy, or with `None`, the end of the directory's listing.
struct Job(Arc<Directory>, Option<Entry>);

type Walk = Vec<(Arc<Directory>, Box<dyn Entries>)>;

impl Transfer<'_> {
    pub(super) async fn copy_tree(&self, from: &Path, to: &Path, source: Metadata) -> Result<()> {
        let walk = vec![self.enter(from.into(), to.into(), source, None).await?];
        let jobs = stream::try_unfold(walk, |walk| self.next_job(walk));
        jobs.try_for_each_concurrent(MAX_JOBS, |job| self.work(job)).await
    }

    async fn next_job(&self, mut walk: Walk) -> Result<Option<(Job, Walk)>> {
        let top = walk.first().and_then(|(top, _)| top.copy.as_ref()).map(|top| (top.inode, top.accessed));
        while let Some((directory, entries)) = walk.last_mut() {
            let directory = directory.clone();
            match entries.next_entry().await? {
                Some(entry) if entry.metadata.kind == Kind::Special || is_partial(&entry.name) => {
                    self.count(|tally| tally.skipped += 1);
                }
                Some(Entry { name, metadata }) if metadata.kind == Kind::Directory => {
                    let (from, to) = (directory.from.join(&name), directory.to.join(&name));
                    // The local side may be a mount of the other.
                    if top == Some((metadata.inode, metadata.accessed)) {
                        let text = "this is the destination: a directory cannot be copied into itself";
                        return Err(self.source.error(&from, Cause::new(libc::EINVAL, text)));
                    }
                    walk.push(self.enter(from, to, metadata, Some(directory)).await?);
                }
                entry => {
                    walk.truncate(walk.len() - usize::from(entry.is_none()));
                    return Ok(Some((Job(directory, entry), walk)));
                }
            }
        }
        Ok(None)
    }

    /// What `to` has, in `directory`.
    async fn existing(&self, directory: Option<&Directory>, to: &Path) -> Result<Option<Metadata>> {
        if directory.is_some_and(|directory| directory.is_new) { Ok(None) } else { self.target.probe(to, false).await }
    }

    async fn enter(
        &self,
        from: PathBuf,
        to: PathBuf,
        source: Metadata,
        parent: Option<Arc<Directory>>,
    ) -> Result<(Arc<Directory>, Box<dyn Entries>)> {
        let entries = self.source.entries(&from).await?;
        let mut copy = self.existing(parent.as_deref(), &to).await?;
        let is_new = copy.is_none();
        match &copy {
            Some(old) if old.kind != Kind::Directory => {
                let text = "a file or a symlink is in the way of a directory; move or remove it";
                return Err(self.target.error(&to, Cause::new(libc::ENOTDIR, text)));
            }
            _ if self.options.dry_run => {}
            // An earlier run has given it its source's mode.
            Some(old) if old.mode & 0o700 != 0o700 => {
                self.set_if_owner(&to, Attributes { mode: Some(old.mode | 0o700), ..Attributes::of(old, old) }).await?;
            }
            Some(_) => {}
            None => {
                self.target.make_directory(&to).await?;
                copy = Some(self.target.look(&to, false).await?);
            }
        }
        Ok((Arc::new(Directory { from, to, source, copy, is_new, parent }), entries))
    }

    async fn work(&self, Job(directory, entry): Job) -> Result<()> {
        if let Some(Entry { name, metadata }) = entry {
            let to = directory.to.join(&name);
            let old = self.existing(Some(&directory), &to).await?;
            self.copy_leaf(&directory.from.join(&name), &to, &metadata, old).await?;
        }
        let mut released = Some(directory);
        while let Some(Directory { to, source, copy, parent, .. }) = released.and_then(Arc::into_inner) {
            if let Some(copy) = copy.filter(|_| !self.options.dry_run) {
                let attributes = Attributes::of(&source, &copy);
                // A directory that is shared by a group stays so.
                let mode = attributes.mode.map(|mode| mode | copy.mode & SET_GID);
                self.set_if_owner(&to, Attributes { mode, ..attributes }).await?;
                self.target.settle(&to).await?;
            }
            self.count(|tally| tally.directories += 1);
            released = parent;
        }
        Ok(())
    }

    /// Someone else's directory can be filled, but keeps its mode.
    async fn set_if_owner(&self, directory: &Path, attributes: Attributes) -> Result<()> {
        match self.target.set_attributes(directory, attributes).await {
            Err(error) if error.errno() == libc::EPERM => Ok(()),
            set => set,
        }
    }
}
