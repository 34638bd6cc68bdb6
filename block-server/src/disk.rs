//! Segment files: all that the store asks of a disk.

use dfs_common::data_folder::sync_parent;
use dfs_common::wire::meta::DiskSpace;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::unistd::{Whence, lseek};
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Wait,
    /// Fail with [`io::ErrorKind::WouldBlock`] unless the bytes are in memory.
    CachedOnly,
}

pub trait Disk: Send + Sync {
    fn segments(&self) -> io::Result<Vec<u32>>;
    /// The name is durable when this returns.
    fn create(&self, number: u32) -> io::Result<Arc<dyn Segment>>;
    fn open(&self, number: u32) -> io::Result<Arc<dyn Segment>>;
    fn remove(&self, number: u32) -> io::Result<()>;
    fn space(&self) -> io::Result<DiskSpace>;
}

pub trait Segment: Send + Sync {
    /// Exactly `len` bytes, or [`io::ErrorKind::UnexpectedEof`].
    fn read(&self, offset: u64, len: usize, patience: Patience) -> io::Result<Vec<u8>>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn punch(&self, offset: u64, len: u64) -> io::Result<()>;
    /// The first offset from here on that is not in a hole.
    fn next_data(&self, offset: u64) -> io::Result<Option<u64>>;
    /// Has the next read of this range come from the disk itself, as far as that can be done.
    fn forget_cached(&self, _offset: u64, _len: u64) {}
}

pub struct LocalDisk {
    folder: PathBuf,
}

impl LocalDisk {
    pub fn open(folder: &Path) -> io::Result<Self> {
        if !folder.try_exists()? {
            fs::create_dir_all(folder)?;
            sync_parent(folder)?;
        }
        Ok(Self { folder: folder.into() })
    }

    fn path(&self, number: u32) -> PathBuf {
        self.folder.join(format!("{number:08}.segment"))
    }
}

impl Disk for LocalDisk {
    fn segments(&self) -> io::Result<Vec<u32>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let name = entry?.file_name();
            numbers.extend(name.to_str().and_then(|name| name.strip_suffix(".segment")?.parse::<u32>().ok()));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    fn create(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(self.path(number))?;
        sync_parent(&self.path(number))?;
        Ok(Arc::new(file))
    }

    fn open(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        Ok(Arc::new(OpenOptions::new().read(true).write(true).open(self.path(number))?))
    }

    fn remove(&self, number: u32) -> io::Result<()> {
        fs::remove_file(self.path(number))
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let stat = nix::sys::statvfs::statvfs(&self.folder)?;
        Ok(DiskSpace {
            device: fs::metadata(&self.folder)?.dev(),
            total_bytes: stat.blocks() * stat.fragment_size(),
            free_bytes: stat.blocks_available() * stat.fragment_size(),
        })
    }
}

impl Segment for File {
    fn read(&self, offset: u64, len: usize, patience: Patience) -> io::Result<Vec<u8>> {
        let flags = if patience == Patience::CachedOnly { libc::RWF_NOWAIT } else { 0 };
        let mut bytes = Vec::<u8>::with_capacity(len);
        while bytes.len() < len {
            let done = bytes.len();
            let rest = libc::iovec { iov_base: bytes.spare_capacity_mut().as_mut_ptr().cast(), iov_len: len - done };
            // SAFETY: `rest` lies within the vector's spare capacity.
            let count = unsafe { libc::preadv2(self.as_raw_fd(), &rest, 1, (offset + done as u64) as i64, flags) };
            match Errno::result(count) {
                // SAFETY: the kernel has filled `count` more bytes, no more than were spare.
                Ok(1..) => unsafe { bytes.set_len(done + count as usize) },
                Err(Errno::EINTR) => {}
                // Some filesystems refuse the flag, and some kernels return 0 for it before the end of the file.
                _ if patience == Patience::CachedOnly => return Err(io::ErrorKind::WouldBlock.into()),
                Ok(_) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()?;
        // A file without a name keeps its bytes only as long as this process lives.
        if self.metadata()?.nlink() == 0 { Err(io::ErrorKind::NotFound.into()) } else { Ok(()) }
    }

    fn forget_cached(&self, offset: u64, len: u64) {
        let _ = posix_fadvise(self, offset as i64, len as i64, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        Ok(fallocate(self, mode, offset as i64, len as i64)?)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        match lseek(self, offset as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => Ok(None),
            found => Ok(Some(found? as u64)),
        }
    }
}
