//! An open file: its bytes and its lock.

use super::error::{At, Attempt, Cause};
use super::{Filesystem, Metadata, OpenOptions, Result};
use crate::{Handle, WriteAt, WriteMode};
use bytes::Bytes;
use dfs_common::MIB;
use dfs_common::ids::InodeId;
use dfs_common::locks::{self, LockKind};
use dfs_common::namespace::{AttrPatch, MAX_FILE_BYTES, Refusal};
use std::path::{Path, PathBuf};

const MAX_APPEND_BYTES: usize = 4 * MIB;

/// An advisory lock on a whole file. It conflicts with `flock` and `fcntl` locks on every mount, and with the lock of
/// every other [`File`], in this process too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lock {
    /// Shared with other readers.
    Read,
    /// Exclusive.
    Write,
}

/// An open file. It has no position, so tasks can share it.
///
/// Dropping it releases its lock and still sends its writes, but only [`Self::close`] says whether they arrived. Once
/// a write or a lock has been lost, as after a long outage, every later write, sync and close of a file that is open for
/// writing fails with `EIO`.
#[derive(Debug)]
pub struct File {
    pub(super) fs: Filesystem,
    pub(super) path: PathBuf,
    pub(super) inode: InodeId,
    pub(super) handle: Handle,
    readable: bool,
    writable: bool,
}

impl File {
    pub(super) fn new(fs: &Filesystem, path: &Path, inode: InodeId, handle: Handle, options: &OpenOptions) -> Self {
        // The handle has just been opened.
        let _ = fs.client.read_from_spool(handle, fs.spool.clone());
        Self { fs: fs.clone(), path: path.into(), inode, handle, readable: options.read, writable: options.write }
    }

    /// Its attributes now.
    pub async fn stat(&self) -> Result<Metadata> {
        self.fs.client.stat(self.inode).await.map(|stat| Metadata::of(&stat)).at(&self.path)
    }

    /// Returns `len` bytes; fewer at the end of the file, or if `len` is over 4 MiB.
    pub async fn read_at(&self, offset: u64, len: usize) -> Result<Bytes> {
        self.require_readable().at(&self.path)?;
        self.fs.client.read(self.handle, offset, len).await.at(&self.path)
    }

    /// Writes all of `data`. A gap before `offset` becomes a hole.
    pub async fn write_at(&self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let len = self.write(WriteAt::Offset(offset), data).await.at(&self.path)?.len;
            (offset, data) = (offset + len as u64, &data[len..]);
        }
        Ok(())
    }

    /// Adds up to 4 MiB at the end, in one piece whoever else appends, and returns the offset at which they begin.
    pub async fn append(&self, data: &[u8]) -> Result<u64> {
        if data.len() > MAX_APPEND_BYTES {
            let text = "one append is atomic only up to 4 MiB; split it, under a lock if it must stay whole";
            return Err(Cause::new(libc::EINVAL, text)).at(&self.path);
        }
        let written = self.write(WriteAt::End, data).await.at(&self.path)?;
        if written.len == data.len() { Ok(written.offset) } else { Err(Refusal::TooLarge).at(&self.path) }
    }

    /// Cuts the file short, or extends it with a hole.
    pub async fn set_len(&self, len: u64) -> Result<()> {
        self.resize(len).await.at(&self.path)
    }

    /// Returns once all that has been written is durable.
    pub async fn sync(&self) -> Result<()> {
        self.fs.client.sync(self.handle).await.at(&self.path)
    }

    /// Takes the lock, or changes its kind, waiting in line for as long as that takes. Drop the future to give up.
    pub async fn lock(&self, lock: Lock) -> Result<()> {
        self.fs.client.lock(self.handle, self.whole(lock), std::future::pending()).await.at(&self.path)
    }

    /// As [`Self::lock`], but returns `false` instead of waiting.
    pub async fn try_lock(&self, lock: Lock) -> Result<bool> {
        match self.fs.client.try_lock(self.handle, self.whole(lock)).await {
            Err(crate::Error::Locked) => Ok(false),
            taken => taken.map(|()| true).at(&self.path),
        }
    }

    /// Releases the lock, if it holds one.
    pub async fn unlock(&self) -> Result<()> {
        self.fs.client.unlock_owner(self.handle, self.handle.0).await.at(&self.path)
    }

    /// Makes its writes durable, and then releases its lock.
    pub async fn close(self) -> Result<()> {
        self.fs.client.flush(self.handle).await.at(&self.path)?;
        self.unlock().await
    }

    pub(super) fn whole(&self, lock: Lock) -> locks::Lock {
        let kind = if lock == Lock::Read { LockKind::Read } else { LockKind::Write };
        locks::Lock { owner: self.handle.0, kind, first: 0, last: MAX_FILE_BYTES, pid: std::process::id() }
    }

    pub(super) fn require_readable(&self) -> Attempt<()> {
        if self.readable { Ok(()) } else { Err(Cause::new(libc::EBADF, "the file is not open for reading")) }
    }

    pub(super) fn write_mode(&self) -> WriteMode {
        if self.fs.identity.uid == 0 { WriteMode::Privileged } else { WriteMode::Unprivileged }
    }

    fn require_writable(&self) -> Attempt<()> {
        if self.writable { Ok(()) } else { Err(Cause::new(libc::EBADF, "the file is not open for writing")) }
    }

    async fn write(&self, at: WriteAt, data: &[u8]) -> Attempt<crate::Written> {
        self.require_writable()?;
        Ok(self.fs.client.write(self.handle, at, data, self.write_mode()).await?)
    }

    /// As a write does, it clears set-id bits unless root does it.
    pub(super) async fn resize(&self, len: u64) -> Attempt<()> {
        self.require_writable()?;
        let inode = self.fs.client.stat(self.inode).await?.inode;
        let disarms = self.fs.identity.uid != 0 && inode.set_id_bits() != 0;
        let mode = disarms.then(|| inode.mode & !inode.set_id_bits());
        let patch = AttrPatch { size: Some(len), mode, ..AttrPatch::default() };
        Ok(self.fs.acting(self.fs.client.set_attributes(self.inode, &patch, Some(self.handle))).await.map(drop)?)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.fs.client.close(self.handle);
    }
}
