//! The requests on open files that are more than one call to the client.

use crate::Mount;
use crate::caller::Caller;
use bytes::Bytes;
use dfs_client::{Error, Handle, Opened, ReaderHold, Result, ShortRead, WriteAt, WriteMode, Written};
use dfs_common::ids::InodeId;
use dfs_common::locks::{Lock, LockKind};
use dfs_common::namespace::{MAX_FILE_BYTES, Refusal};
use fuser::{FileHandle, FopenFlags, WriteFlags};
use nix::unistd::{SysconfVar, sysconf};
use std::sync::LazyLock;
use std::time::Duration;

/// Set in the kernel's number for a handle that bypasses the page cache.
const DIRECT: u64 = 1 << 63;
/// The kernel lets `close` return before it tells us that a `flock` has gone with the file.
const RELEASE_LAG: Duration = Duration::from_millis(5);

static PAGE_BYTES: LazyLock<usize> =
    LazyLock::new(|| sysconf(SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or(4096) as usize);

pub type OpenReply = (FileHandle, FopenFlags);

pub fn handle(number: FileHandle) -> Handle {
    Handle(number.0 & !DIRECT)
}

/// The flags of `open(2)`.
#[derive(Clone, Copy)]
pub struct OpenMode(pub i32);

impl OpenMode {
    pub fn has(self, flag: i32) -> bool {
        self.0 & flag != 0
    }

    pub fn writable(self) -> bool {
        self.0 & libc::O_ACCMODE != libc::O_RDONLY
    }

    /// An append must arrive whole, and not at the offset that the kernel guesses; and a handle that can only
    /// write has no use for pages.
    pub fn reply(self, opened: Opened) -> OpenReply {
        let direct = self.0 & libc::O_ACCMODE == libc::O_WRONLY || (self.writable() && self.has(libc::O_APPEND));
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, direct);
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keep_pages);
        (FileHandle(opened.handle.0 | if direct { DIRECT } else { 0 }), flags)
    }
}

#[derive(Clone, Copy)]
pub struct Write {
    pub inode: InodeId,
    pub handle: Handle,
    pub at: WriteAt,
    pub mode: WriteMode,
    /// Where the kernel believes it goes.
    offset: u64,
    /// For a write through the page cache the kernel sends an fsync itself.
    sync: bool,
}

impl Write {
    pub fn new(
        mount: &Mount,
        inode: InodeId,
        number: FileHandle,
        offset: u64,
        flags: WriteFlags,
        open: OpenMode,
    ) -> Self {
        let from_mapping = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mode = match number.0 & DIRECT != 0 && !from_mapping {
            false => WriteMode::Plain,
            true if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) => WriteMode::Unprivileged,
            true => WriteMode::Privileged,
        };
        let at = if open.has(libc::O_APPEND) && !from_mapping { WriteAt::End } else { WriteAt::Offset(offset) };
        let sync = mode != WriteMode::Plain && (open.has(libc::O_DSYNC) || mount.sync_writes);
        Self { inode, handle: handle(number), at, mode, offset, sync }
    }
}

impl Mount {
    /// A hold is to be kept until the caller has taken the answer, and may say that the kernel must read again.
    pub async fn read(
        &self,
        number: FileHandle,
        offset: u64,
        len: usize,
        open: OpenMode,
    ) -> Result<(Bytes, Option<ReaderHold>)> {
        let began = self.client.now();
        let bytes = self.client.read(handle(number), offset, len).await?;
        if bytes.len() == len || number.0 & DIRECT != 0 || open.has(libc::O_DIRECT) {
            return Ok((bytes, None));
        }

        let short =
            ShortRead { asked: offset..offset + len as u64, got: bytes.len(), one_page: len <= *PAGE_BYTES, began };
        Ok((bytes, self.client.judge_short_read(handle(number), short)))
    }

    /// Mends what the kernel has cached, and syncs if asked. Returns the count to report.
    pub async fn finish_write(&self, write: Write, written: Written) -> Result<u32> {
        if written.offset != write.offset {
            self.client.doubt_size(write.inode, write.offset + written.len as u64);
        }
        if write.mode == WriteMode::Plain {
            // This request may hold a page lock, so it cannot wait for the pages that it has put in the wrong place.
            if written.offset != write.offset {
                self.kernel.drop_pages(write.inode);
            }
        } else if written.maybe_cached {
            self.kernel.drop_range(write.inode, written.offset..written.offset + written.len as u64).await;
        } else if written.mode_changed {
            self.kernel.drop_range(write.inode, 0..0).await;
        }
        if write.sync {
            self.client.sync(write.handle).await?;
        }
        Ok(written.len as u32)
    }

    /// Locks go even if the data cannot be stored, or the caller is killed while it waits.
    pub async fn flush(&self, handle: Handle, owner: u64) -> Result<()> {
        let (flushed, unlocked) = tokio::join!(self.client.flush(handle), self.client.unlock_owner(handle, owner));
        flushed.and(unlocked)
    }

    pub async fn allocate(&self, handle: Handle, offset: u64, len: u64, mode: i32) -> Result<()> {
        let zero = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return Err(Refusal::Unsupported.into()),
        };
        self.client
            .allocate(handle, offset..offset.saturating_add(len), zero, mode & libc::FALLOC_FL_KEEP_SIZE == 0)
            .await
    }

    pub async fn try_lock(&self, handle: Handle, lock: Lock) -> Result<()> {
        match self.client.try_lock(handle, lock).await {
            Err(Error::Locked) if (lock.first, lock.last) == (0, MAX_FILE_BYTES) => {
                tokio::time::sleep(RELEASE_LAG).await;
                self.client.try_lock(handle, lock).await
            }
            result => result,
        }
    }

    pub async fn wait_for_lock(&self, caller: Caller, handle: Handle, lock: Lock) -> Result<()> {
        loop {
            match self.client.lock(handle, lock, caller.signalled()).await {
                // flock knows no deadlock: it gives up the old lock, and then waits for the new one.
                Err(Error::Deadlock) if caller.is_in_flock() => {
                    self.client.try_lock(handle, Lock { kind: LockKind::Unlock, ..lock }).await?;
                    tokio::time::sleep(RELEASE_LAG).await;
                }
                result => return result,
            }
        }
    }
}
