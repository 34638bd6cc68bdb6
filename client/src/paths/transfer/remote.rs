//! The cluster as a side of a transfer.

use super::side::{Attributes, Entries, Side, Stream, foreign_partial};
use crate::Seek;
use crate::paths::error::{At, Cause};
use crate::paths::resolve::Last;
use crate::paths::{Entry, Error, File, Filesystem, Listing, Lock, Metadata, OpenOptions, Result};
use async_trait::async_trait;
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{AttrPatch, Kind};
use std::ops::Range;
use std::path::Path;

const SET_GID: u32 = 0o2000;

impl Filesystem {
    async fn apply(&self, path: &Path, id: InodeId, attributes: Attributes) -> Result<()> {
        let inode = self.client.stat(id).await.at(path)?.inode;
        if !self.identity.acts_as_owner(&inode) {
            return Err(Cause::new(libc::EPERM, "only its owner may set its mode and times")).at(path);
        }
        let allowed = if self.identity.acts_in_group(&inode) { 0o7777 } else { 0o7777 & !SET_GID };
        let patch = AttrPatch {
            mode: attributes.mode.map(|mode| (mode & allowed) as u16),
            atime: Some(attributes.accessed.into()),
            mtime: Some(attributes.modified.into()),
            ..AttrPatch::default()
        };
        self.acting(self.client.set_attributes(id, &patch, None)).await.map(drop).at(path)
    }
}

#[async_trait]
impl Side for Filesystem {
    fn error(&self, path: &Path, cause: Cause) -> Error {
        Error::remote(path, cause)
    }

    async fn look(&self, path: &Path, follow: bool) -> Result<Metadata> {
        if follow { self.stat(path).await } else { self.lstat(path).await }
    }

    async fn entries(&self, path: &Path) -> Result<Box<dyn Entries>> {
        Ok(Box::new(self.list(path).await?))
    }

    async fn open_source(&self, path: &Path) -> Result<Box<dyn Stream>> {
        Ok(Box::new(self.open(path, OpenOptions::new().read(true)).await?))
    }

    async fn open_partial(&self, path: &Path) -> Result<Option<Box<dyn Stream>>> {
        let options = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600);
        let file = match self.open(path, options.clone()).await {
            Err(error) if error.errno() == libc::EEXIST => {
                let found = self.find(path, Last::Keep).await?;
                if found.inode.kind != Kind::File || found.inode.uid != self.identity.uid || found.inode.links > 1 {
                    return Err(foreign_partial()).at(path);
                }
                // It may have been given a mode that forbids writing, which its owner could undo.
                self.open_unchecked(path, &found, &options).await.at(path)?
            }
            made => made?,
        };
        Ok(file.try_lock(Lock::Write).await?.then(|| Box::new(file) as _))
    }

    async fn make_directory(&self, path: &Path) -> Result<()> {
        self.make(path, self.identity.new_inode(Kind::Directory, 0o700)).await.at(path)
    }

    async fn make_symlink(&self, target: &Path, path: &Path) -> Result<()> {
        self.symlink(target, path).await
    }

    async fn set_attributes(&self, path: &Path, attributes: Attributes) -> Result<()> {
        self.apply(path, self.find(path, Last::Inspect).await?.id, attributes).await
    }

    async fn move_name(&self, from: &Path, to: &Path, replace: bool) -> Result<()> {
        if replace { self.rename(from, to).await } else { self.rename_new(from, to).await }
    }

    async fn remove_name(&self, path: &Path) -> Result<()> {
        self.remove(path).await
    }

    /// Another client commits before this one can see its changes, so only this one's own may be pending.
    async fn settle(&self, path: &Path) -> Result<()> {
        let (found, options) = (self.find(path, Last::Follow).await?, OpenOptions::new());
        self.open_unchecked(path, &found, &options).await.at(path)?.sync().await
    }
}

#[async_trait]
impl Entries for Listing {
    async fn next_entry(&mut self) -> Result<Option<Entry>> {
        self.next().await
    }
}

#[async_trait]
impl Stream for File {
    async fn metadata(&self) -> Result<Metadata> {
        self.stat().await
    }

    async fn data_from(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let seek = |offset, seek| self.fs.client.seek(self.handle, offset, seek);
        match seek(offset, Seek::Data).await {
            Err(crate::Error::PastEnd) => Ok(None),
            start => {
                let start = start.at(&self.path)?;
                Ok(Some(start..seek(start, Seek::Hole).await.at(&self.path)?))
            }
        }
    }

    async fn get(&self, offset: u64, len: usize) -> Result<Bytes> {
        self.read_at(offset, len).await
    }

    async fn put(&self, offset: u64, bytes: Bytes) -> Result<()> {
        self.write_at(offset, &bytes).await
    }

    async fn truncate(&self, len: u64) -> Result<()> {
        self.set_len(len).await
    }

    async fn make_durable(&self) -> Result<()> {
        self.sync().await
    }

    async fn publish(&self, attributes: Attributes, to: &Path, replace: bool) -> Result<()> {
        self.fs.apply(&self.path, self.inode, attributes).await?;
        self.sync().await?;
        self.fs.move_name(&self.path, to, replace).await
    }
}
