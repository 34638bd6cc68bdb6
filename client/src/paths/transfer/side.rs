//! What a transfer needs of the filesystem at either end.

use crate::paths::error::Cause;
use crate::paths::{Entry, Error, Metadata, Result};
use async_trait::async_trait;
use bytes::Bytes;
use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

#[derive(Clone, Copy)]
pub struct Attributes {
    /// `None` for a symlink.
    pub mode: Option<u32>,
    pub accessed: SystemTime,
    pub modified: SystemTime,
}

impl Attributes {
    /// Those of `source`, for its `copy`. A set-id bit is kept only where it would lend the same user's rights.
    pub fn of(source: &Metadata, copy: &Metadata) -> Self {
        let foreign = if source.uid == copy.uid { 0 } else { 0o4000 } | if source.gid == copy.gid { 0 } else { 0o2000 };
        let mode = source.target.is_none().then_some(source.mode & !foreign);
        Self { mode, accessed: source.accessed, modified: source.modified }
    }
}

#[async_trait]
pub trait Side: Send + Sync {
    fn error(&self, path: &Path, cause: Cause) -> Error;
    async fn look(&self, path: &Path, follow: bool) -> Result<Metadata>;
    async fn entries(&self, path: &Path) -> Result<Box<dyn Entries>>;
    async fn open_source(&self, path: &Path) -> Result<Box<dyn Stream>>;
    /// Opens or makes a file of this user's that nobody else can read, and locks it. It follows no symlink. `None` if
    /// another holds the lock. The name may have moved on by the time that the lock is granted.
    async fn open_partial(&self, path: &Path) -> Result<Option<Box<dyn Stream>>>;
    /// For its owner alone.
    async fn make_directory(&self, path: &Path) -> Result<()>;
    async fn make_symlink(&self, target: &Path, path: &Path) -> Result<()>;
    /// Of a directory or a symlink.
    async fn set_attributes(&self, path: &Path, attributes: Attributes) -> Result<()>;
    async fn move_name(&self, from: &Path, to: &Path, replace: bool) -> Result<()>;
    /// Of a file, a symlink or an empty directory.
    async fn remove_name(&self, path: &Path) -> Result<()>;
    /// Makes a file, or a directory with its names, durable.
    async fn settle(&self, path: &Path) -> Result<()>;

    /// `None` if there is no such name.
    async fn probe(&self, path: &Path, follow: bool) -> Result<Option<Metadata>> {
        match self.look(path, follow).await {
            Err(error) if error.errno() == libc::ENOENT => Ok(None),
            found => found.map(Some),
        }
    }
}

#[async_trait]
pub trait Entries: Send {
    async fn next_entry(&mut self) -> Result<Option<Entry>>;
}

/// An open file.
#[async_trait]
pub trait Stream: Send + Sync {
    async fn metadata(&self) -> Result<Metadata>;
    /// The first stretch from `offset` on that is no hole.
    async fn data_from(&self, offset: u64) -> Result<Option<Range<u64>>>;
    /// Fewer bytes only at the end.
    async fn get(&self, offset: u64, len: usize) -> Result<Bytes>;
    async fn put(&self, offset: u64, bytes: Bytes) -> Result<()>;
    async fn truncate(&self, len: u64) -> Result<()>;
    async fn make_durable(&self) -> Result<()>;
    /// Gives it these attributes, makes it durable, and only then renames it.
    async fn publish(&self, attributes: Attributes, to: &Path, replace: bool) -> Result<()>;
}

pub fn foreign_partial() -> Cause {
    Cause::new(libc::EEXIST, "this is no partial file of this user's, and is in the way of one; remove it")
}
