//! The xattrs whose names begin with `user.`. It is no part of the stable interface.

use super::error::{At, Attempt};
use super::resolve::Last;
use super::{File, Filesystem, Result};
use crate::Stat;
use bytes::Bytes;
use dfs_common::namespace::{READ, SetXattr, WRITE, XattrMode, Xattrs};
use std::path::Path;

const PREFIX: &str = "user.";

impl Filesystem {
    #[doc(hidden)]
    pub async fn user_xattrs(&self, path: &Path) -> Result<Xattrs> {
        let found = self.find(path, Last::Follow).await?;
        if !found.inode.has_xattrs() {
            return Ok(Xattrs::new());
        }
        self.require_access(&found, READ).await.at(path)?;
        let mut xattrs = self.client.with_xattrs(found.id, Clone::clone).await.at(path)?;
        xattrs.retain(|name, _| name.starts_with(PREFIX.as_bytes()));
        Ok(xattrs)
    }

    /// Sets or removes `user.NAME`.
    #[doc(hidden)]
    pub async fn set_user_xattr(&self, path: &Path, name: &str, value: Option<Bytes>) -> Result<()> {
        self.change_user_xattr(&self.find(path, Last::Follow).await?, name, value).await.at(path)
    }

    async fn change_user_xattr(&self, found: &Stat, name: &str, value: Option<Bytes>) -> Attempt<()> {
        self.require_access(found, WRITE).await?;
        let name = format!("{PREFIX}{name}").into();
        let set = SetXattr { inode: found.id, name, value, mode: XattrMode::Any, clear_set_gid: false };
        Ok(self.acting(self.client.set_xattr(&set)).await?)
    }
}

impl File {
    /// The value of `user.NAME`.
    #[doc(hidden)]
    pub async fn user_xattr(&self, name: &str) -> Result<Option<Bytes>> {
        let (name, found) = (format!("{PREFIX}{name}"), self.fs.client.stat(self.inode).await.at(&self.path)?);
        self.fs.require_access(&found, READ).await.at(&self.path)?;
        self.fs.client.with_xattrs(self.inode, |xattrs| xattrs.get(name.as_bytes()).cloned()).await.at(&self.path)
    }

    /// Sets `user.NAME`.
    #[doc(hidden)]
    pub async fn set_user_xattr(&self, name: &str, value: &str) -> Result<()> {
        let found = self.fs.client.stat(self.inode).await.at(&self.path)?;
        self.fs.change_user_xattr(&found, name, Some(Bytes::copy_from_slice(value.as_bytes()))).await.at(&self.path)
    }
}
