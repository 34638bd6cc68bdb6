//! This machine as a side of a transfer. Every system call runs on a thread that may block.

mod opened;

use super::side::{Attributes, Entries, Side, Stream};
use crate::paths::error::Cause;
use crate::paths::{Entry, Error, Kind, Metadata, Result};
use async_trait::async_trait;
use dfs_common::clock::Timestamp;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use opened::Opened;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::fs::{self, File, Permissions, ReadDir};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

const PAGE_ENTRIES: usize = 256;

pub struct Local;

async fn blocking<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let owned = path.to_owned();
    let done = tokio::task::spawn_blocking(move || work(&owned)).await;
    done.unwrap_or_else(|error| Err(io::Error::other(error))).map_err(|error| Error::local(path, error))
}

fn describe(path: &Path, found: fs::Metadata) -> io::Result<Metadata> {
    let time = |seconds, nanos: i64| Timestamp { seconds, nanos: nanos as u32 }.into();
    let kinds = [(found.is_file(), Kind::File), (found.is_dir(), Kind::Directory), (found.is_symlink(), Kind::Symlink)];
    Ok(Metadata {
        kind: kinds.into_iter().find(|&(is, _)| is).map_or(Kind::Special, |(_, kind)| kind),
        inode: found.ino(),
        size: found.size(),
        allocated: found.blocks().saturating_mul(512),
        mode: found.mode() & 0o7777,
        uid: found.uid(),
        gid: found.gid(),
        links: found.nlink(),
        accessed: time(found.atime(), found.atime_nsec()),
        modified: time(found.mtime(), found.mtime_nsec()),
        changed: time(found.ctime(), found.ctime_nsec()),
        target: found.is_symlink().then(|| fs::read_link(path)).transpose()?,
    })
}

fn timespec(time: SystemTime) -> TimeSpec {
    let Timestamp { seconds, nanos } = time.into();
    TimeSpec::new(seconds, nanos.into())
}

fn rename(from: &Path, to: &Path, replace: bool) -> io::Result<()> {
    let flags = if replace { RenameFlags::empty() } else { RenameFlags::RENAME_NOREPLACE };
    match renameat2(AT_FDCWD, from, AT_FDCWD, to, flags) {
        // NFS, for one, knows no flags.
        Err(Errno::EINVAL) if to.symlink_metadata().is_ok() => Err(Errno::EEXIST.into()),
        Err(Errno::EINVAL) => fs::rename(from, to),
        renamed => Ok(renamed?),
    }
}

#[async_trait]
impl Side for Local {
    fn error(&self, path: &Path, cause: Cause) -> Error {
        Error::local(path, cause)
    }

    async fn look(&self, path: &Path, follow: bool) -> Result<Metadata> {
        blocking(path, move |path| describe(path, if follow { path.metadata() } else { path.symlink_metadata() }?))
            .await
    }

    async fn entries(&self, path: &Path) -> Result<Box<dyn Entries>> {
        let rest = Arc::new(Mutex::new(blocking(path, Path::read_dir).await?));
        Ok(Box::new(Folder { path: path.into(), rest, page: VecDeque::new() }))
    }

    async fn open_source(&self, path: &Path) -> Result<Box<dyn Stream>> {
        // What was a file a moment ago may now be a FIFO, which must not be waited for.
        let file = blocking(path, |path| File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)).await?;
        Ok(Box::new(Opened::new(path, file)))
    }

    async fn open_partial(&self, path: &Path) -> Result<Option<Box<dyn Stream>>> {
        Ok(Opened::partial(path).await?.map(|opened| Box::new(opened) as _))
    }

    async fn make_directory(&self, path: &Path) -> Result<()> {
        blocking(path, |path| fs::DirBuilder::new().mode(0o700).create(path)).await
    }

    async fn make_symlink(&self, target: &Path, path: &Path) -> Result<()> {
        let target = target.to_owned();
        blocking(path, |path| std::os::unix::fs::symlink(target, path)).await
    }

    async fn set_attributes(&self, path: &Path, attributes: Attributes) -> Result<()> {
        blocking(path, move |path| {
            let (accessed, modified) = (timespec(attributes.accessed), timespec(attributes.modified));
            utimensat(AT_FDCWD, path, &accessed, &modified, UtimensatFlags::NoFollowSymlink)?;
            let Some(mode) = attributes.mode else { return Ok(()) };
            let directory = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY).open(path)?;
            directory.set_permissions(Permissions::from_mode(mode))
        })
        .await
    }

    async fn move_name(&self, from: &Path, to: &Path, replace: bool) -> Result<()> {
        let from = from.to_owned();
        blocking(to, move |to| rename(&from, to, replace)).await
    }

    async fn remove_name(&self, path: &Path) -> Result<()> {
        blocking(path, |path| match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(path),
            removed => removed,
        })
        .await
    }

    async fn settle(&self, path: &Path) -> Result<()> {
        blocking(path, |path| match File::open(path) {
            // A directory that may be written but not read can be synced only along with everything else.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                nix::unistd::sync();
                Ok(())
            }
            opened => opened?.sync_all(),
        })
        .await
    }
}

struct Folder {
    path: PathBuf,
    rest: Arc<Mutex<ReadDir>>,
    page: VecDeque<Entry>,
}

#[async_trait]
impl Entries for Folder {
    async fn next_entry(&mut self) -> Result<Option<Entry>> {
        if self.page.is_empty() {
            let rest = self.rest.clone();
            let read = |entry: io::Result<fs::DirEntry>| {
                let entry = entry?;
                Ok(Entry { name: entry.file_name(), metadata: describe(&entry.path(), entry.metadata()?)? })
            };
            let remains = |read: &io::Result<Entry>| !read.as_ref().is_err_and(|why| why.kind() == ErrorKind::NotFound);
            let page = move |_: &Path| rest.lock().by_ref().map(read).filter(remains).take(PAGE_ENTRIES).collect();
            self.page = blocking(&self.path, page).await?;
        }
        Ok(self.page.pop_front())
    }
}
