//! What a server needs that acts for many people. It is no part of the stable interface.

use super::error::{At, Cause};
use super::resolve::Last;
use super::{File, Filesystem, Metadata, Result};
use dfs_common::wire::meta::Usage;
use std::path::Path;

impl Filesystem {
    /// Only that file or tree, as the top, with this identity's permissions but in the name of `visitor`.
    ///
    /// The path must be canonical, so that nobody can send it elsewhere with a symlink.
    #[doc(hidden)]
    pub async fn lend(&self, path: &Path, visitor: u32) -> Result<(Self, Metadata)> {
        let place = self.resolve(path, Last::Follow).await.at(path)?;
        let top = place.existing().at(path)?;
        if place.path() != path {
            return Err(Cause::new(libc::ENOENT, "a symlink has taken its place")).at(path);
        }
        Ok((Self { top: top.id, ..self.in_the_name_of(visitor) }, Metadata::of(top)))
    }

    #[doc(hidden)]
    #[must_use]
    pub fn in_the_name_of(&self, visitor: u32) -> Self {
        Self { visitor: Some(visitor), ..self.clone() }
    }

    /// Fails unless this identity has these permission bits there.
    #[doc(hidden)]
    pub async fn require(&self, path: &Path, bits: u16) -> Result<()> {
        self.require_access(&self.find(path, Last::Follow).await?, bits).await.at(path)
    }

    /// As `df` shows it.
    #[doc(hidden)]
    pub async fn usage(&self, path: &Path) -> Result<Usage> {
        self.client.usage(self.find(path, Last::Follow).await?.id, self.identity.uid).await.at(path)
    }
}

impl File {
    /// Whether any other file, in any process, has a lock on it.
    #[doc(hidden)]
    pub async fn is_locked(&self) -> Result<bool> {
        Ok(self.fs.client.test_lock(self.handle, self.whole(super::Lock::Write)).await.at(&self.path)?.is_some())
    }
}
