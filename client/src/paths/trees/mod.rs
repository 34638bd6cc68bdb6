//! Snapshots, clones and the trash by path. For this workspace's own programs, and no part of the stable interface.

#![allow(missing_docs)]

mod clone;
mod diff;
mod trash;

pub use diff::{Difference, Mark};
pub use trash::{Removed, Restoration};

use super::error::{At, Cause};
use super::resolve::Last;
use super::{Filesystem, Result};
use crate::{Client, Stat};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Name;
use dfs_common::policy::{Policy, PolicyPatch};
use dfs_common::wire::tree::{TreeReply, TreeRequest};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

/// Of a path as the leader gives it.
pub fn path_of(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(if bytes.is_empty() { b"/" } else { bytes }).into()
}

fn joined(dir: &Path, name: &Name) -> PathBuf {
    dir.join(OsStr::from_bytes(name.as_bytes()))
}

fn unexpected<T>(path: &Path) -> Result<T> {
    Err(crate::Error::unexpected()).at(path)
}

impl Filesystem {
    #[doc(hidden)]
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The leader judges it by this identity's rights. An error is blamed on `path`.
    #[doc(hidden)]
    pub async fn ask(&self, path: &Path, request: TreeRequest) -> Result<TreeReply> {
        self.client.ask_about_trees(request, self.identity.person()).await.at(path)
    }

    #[doc(hidden)]
    pub async fn directory(&self, path: &Path) -> Result<InodeId> {
        let Stat { id, inode, .. } = self.find(path, Last::Follow).await?;
        inode.require_directory().map(|()| id).at(path)
    }

    /// With `None`, the directory inherits all again. The code and the class are root's to choose.
    #[doc(hidden)]
    pub async fn set_policy(&self, path: &Path, patch: Option<PolicyPatch>) -> Result<()> {
        let Stat { id, inode, .. } = self.find(path, Last::Follow).await?;
        let is_for_root = patch.or(inode.own_policy.as_deref().copied()).is_some_and(PolicyPatch::sets_storage);
        if !self.identity.acts_as_owner(&inode) {
            return Err(Cause::new(libc::EPERM, "only the directory's owner, or root, may set its policy")).at(path);
        } else if is_for_root && self.client.rights().squash_root {
            return Err(Cause::new(libc::EPERM, "only an administrator chooses the code and the class")).at(path);
        }
        self.acting(self.client.set_policy(id, patch)).await.at(path)
    }

    /// The policy in force, and the part of it that is not inherited.
    #[doc(hidden)]
    pub async fn policy(&self, path: &Path) -> Result<(Policy, PolicyPatch)> {
        let inode = self.find(path, Last::Follow).await?.inode;
        Ok((inode.policy, inode.own_policy.map(|own| *own).unwrap_or_default()))
    }

    /// A path as the leader takes it. Its end need not exist, and its last symlink is not followed.
    #[doc(hidden)]
    pub async fn spell(&self, path: &Path) -> Result<Bytes> {
        let (mut known, mut missing) = (path, Vec::new());
        let found = loop {
            let is_link = missing.is_empty() && self.lstat(known).await.is_ok_and(|found| found.target.is_some());
            match self.canonicalize(known).await {
                Ok(found) if !is_link => break found,
                Err(error) if !is_link && ![libc::ENOENT, libc::ENOTDIR].contains(&error.errno()) => return Err(error),
                _ => match known.components().next_back().zip(known.parent()) {
                    Some((Component::Normal(name), parent)) => {
                        missing.push(name);
                        known = if parent.as_os_str().is_empty() { "/".as_ref() } else { parent };
                    }
                    _ => return Err(Cause::new(libc::ENOENT, "`..` follows a directory that does not exist")).at(path),
                },
            }
        };
        let whole: PathBuf = [found.as_os_str()].into_iter().chain(missing.into_iter().rev()).collect();
        Ok(Bytes::copy_from_slice(
            Some(whole.as_os_str().as_bytes()).filter(|bytes| *bytes != b"/").unwrap_or_default(),
        ))
    }
}
