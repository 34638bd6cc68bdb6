//! An open file on this machine.

use super::{blocking, describe, rename, timespec};
use crate::paths::transfer::side::{Attributes, Stream, foreign_partial};
use crate::paths::{Error, Metadata, Result};
use async_trait::async_trait;
use bytes::Bytes;
use nix::errno::Errno;
use nix::sys::stat::futimens;
use nix::unistd::{Whence, geteuid, lseek};
use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub struct Opened {
    path: PathBuf,
    /// Shared with work that a dropped future has left running, which so keeps the lock.
    file: Arc<File>,
}

enum Claim {
    Locked(File),
    Busy,
    Foreign,
}

fn lock(file: File) -> io::Result<Claim> {
    match file.try_lock() {
        Ok(()) => Ok(Claim::Locked(file)),
        Err(TryLockError::WouldBlock) => Ok(Claim::Busy),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn claim(path: &Path) -> io::Result<Claim> {
    let mut options = File::options();
    options.read(true).mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    match options.clone().write(true).create_new(true).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        made => return lock(made?),
    }
    let is_ours = |found: fs::Metadata| found.is_file() && found.uid() == geteuid().as_raw() && found.nlink() <= 1;
    if !is_ours(path.symlink_metadata()?) {
        return Ok(Claim::Foreign);
    }
    let file = match options.clone().write(true).open(path) {
        // It was given its final mode just before its transfer ended.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let Claim::Locked(file) = lock(options.open(path)?)? else { return Ok(Claim::Busy) };
            if file.metadata()?.ino() != path.symlink_metadata()?.ino() {
                return Ok(Claim::Busy);
            }
            file.set_permissions(Permissions::from_mode(0o600))?;
            options.write(true).open(path)?
        }
        opened => opened?,
    };
    if is_ours(file.metadata()?) { lock(file) } else { Ok(Claim::Foreign) }
}

impl Opened {
    pub fn new(path: &Path, file: File) -> Self {
        Self { path: path.into(), file: Arc::new(file) }
    }

    pub async fn partial(path: &Path) -> Result<Option<Self>> {
        match blocking(path, claim).await? {
            Claim::Locked(file) => Ok(Some(Self::new(path, file))),
            Claim::Busy => Ok(None),
            Claim::Foreign => Err(Error::local(path, foreign_partial())),
        }
    }

    async fn with<T: Send + 'static>(&self, work: impl FnOnce(&File) -> io::Result<T> + Send + 'static) -> Result<T> {
        let file = self.file.clone();
        blocking(&self.path, move |_| work(&file)).await
    }
}

#[async_trait]
impl Stream for Opened {
    async fn metadata(&self) -> Result<Metadata> {
        let file = self.file.clone();
        blocking(&self.path, move |path| describe(path, file.metadata()?)).await
    }

    async fn data_from(&self, offset: u64) -> Result<Option<Range<u64>>> {
        self.with(move |file| match lseek(file, offset as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => Ok(None),
            // This filesystem cannot tell.
            Err(Errno::EINVAL) => Ok(Some(offset..u64::MAX)),
            start => Ok(Some(start? as u64..lseek(file, start?, Whence::SeekHole)? as u64)),
        })
        .await
    }

    async fn get(&self, offset: u64, len: usize) -> Result<Bytes> {
        self.with(move |file| {
            let (mut bytes, mut done) = (vec![0; len], 0);
            while done < len {
                match file.read_at(&mut bytes[done..], offset + done as u64) {
                    Ok(0) => break,
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    read => done += read?,
                }
            }
            bytes.truncate(done);
            Ok(bytes.into())
        })
        .await
    }

    async fn put(&self, offset: u64, bytes: Bytes) -> Result<()> {
        self.with(move |file| file.write_all_at(&bytes, offset)).await
    }

    async fn truncate(&self, len: u64) -> Result<()> {
        self.with(move |file| file.set_len(len)).await
    }

    async fn make_durable(&self) -> Result<()> {
        self.with(File::sync_data).await
    }

    async fn publish(&self, attributes: Attributes, to: &Path, replace: bool) -> Result<()> {
        let (file, from) = (self.file.clone(), self.path.clone());
        blocking(to, move |to| {
            futimens(&*file, &timespec(attributes.accessed), &timespec(attributes.modified))?;
            attributes.mode.map_or(Ok(()), |mode| file.set_permissions(Permissions::from_mode(mode)))?;
            file.sync_all()?;
            rename(&from, to, replace)
        })
        .await
    }
}
