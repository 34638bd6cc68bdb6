//! Making and moving names.

use super::error::{At, Attempt, Cause};
use super::resolve::Last;
use super::{Error, Filesystem, Result};
use bytes::Bytes;
use dfs_common::namespace::{Kind, NewInode, Refusal, RenameMode, SEARCH, STICKY, WRITE};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

impl Filesystem {
    /// Makes a directory, with mode 0777 less the umask.
    pub async fn mkdir(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        self.make(path, self.identity.new_inode(Kind::Directory, 0o777)).await.at(path)
    }

    /// Makes a directory and all that are missing above it. It is no error if they exist.
    pub async fn mkdir_all(&self, path: impl AsRef<Path>) -> Result<()> {
        let mut made = PathBuf::new();
        for part in path.as_ref().components() {
            made.push(part);
            match self.mkdir(&made).await {
                Err(error) if error.errno() == libc::EEXIST => {}
                other => other?,
            }
        }
        self.find(path.as_ref(), Last::Follow).await?.inode.require_directory().at(path.as_ref())
    }

    /// Makes a symlink at `path`. Its `target` need not exist.
    pub async fn symlink(&self, target: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        let (target, path) = (Bytes::copy_from_slice(target.as_ref().as_os_str().as_bytes()), path.as_ref());
        if target.is_empty() || target.contains(&0) {
            return Err(Cause::new(libc::EINVAL, "a symlink's target can neither be empty nor hold a NUL")).at(path);
        }
        self.make(path, NewInode { target, ..self.identity.new_inode(Kind::Symlink, 0o777) }).await.at(path)
    }

    /// Moves a file or a directory atomically. It replaces a file, or an empty directory, that is at `to`.
    pub async fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        self.relocate(from.as_ref(), to.as_ref(), RenameMode::Replace).await
    }

    /// As [`Self::rename`], but fails with `EEXIST` if anything is at `to`.
    pub async fn rename_new(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        self.relocate(from.as_ref(), to.as_ref(), RenameMode::NoReplace).await
    }

    pub(super) async fn make(&self, path: &Path, new: NewInode) -> Attempt<()> {
        let place = self.resolve(path, Last::Keep).await?;
        let name = place.vacant()?;
        if place.wants_directory && new.kind != Kind::Directory {
            return Err(Refusal::NotFound.into());
        }
        self.require_access(&place.dir, WRITE | SEARCH).await?;
        self.uncounted(self.acting(self.client.make(place.dir.id, name, &new)).await?);
        Ok(())
    }

    async fn relocate(&self, from: &Path, to: &Path, mode: RenameMode) -> Result<()> {
        let old = self.resolve(from, Last::Keep).await.at(from)?;
        let (old_name, moved) = (old.name().at(from)?, old.existing().at(from)?);
        let new = self.resolve(to, Last::Keep).await.at(to)?;
        let new_name = if mode == RenameMode::NoReplace { new.vacant() } else { new.name() }.at(to)?;
        if new.wants_directory {
            moved.inode.require_directory().at(to)?;
        }
        self.require_unlink(&old.dir, moved).await.at(from)?;
        if moved.inode.is_directory() && old.dir.id != new.dir.id {
            self.require_access(moved, WRITE).await.at(from)?;
        }
        match &new.found {
            Some(displaced) => self.require_unlink(&new.dir, displaced).await.at(to)?,
            None => self.require_access(&new.dir, WRITE | SEARCH).await.at(to)?,
        }
        // In a sticky directory, a file that takes the free name meanwhile may be one that this user cannot replace.
        let guarded = new.found.is_none() && new.dir.inode.mode & STICKY != 0;
        let mode = if guarded && !self.identity.acts_as_owner(&new.dir.inode) { RenameMode::NoReplace } else { mode };
        self.acting(self.client.rename((old.dir.id, old_name), (new.dir.id, new_name), mode)).await.map_err(|error| {
            match error {
                crate::Error::Refused(Refusal::NotFound) => Error::remote(from, error),
                crate::Error::Refused(Refusal::Invalid) => {
                    Error::remote(to, Cause::new(libc::EINVAL, "a directory cannot be moved into itself"))
                }
                _ => Error::remote(to, error),
            }
        })
    }
}
