//! Extended attributes, and the control channel that hides among them.

use crate::caller::Caller;
use crate::{Mount, control};
use bytes::Bytes;
use dfs_client::{Error, Result};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{ACL_ACCESS, Refusal, SetXattr, XattrMode};
use fuser::{Errno, ReplyXattr};

impl Mount {
    /// `None` unless the name is one that the daemon answers by itself.
    pub fn control_report(&self, inode: InodeId, name: &[u8]) -> Option<serde_json::Result<Vec<u8>>> {
        if name == control::INFO.as_bytes() {
            return Some(serde_json::to_vec(&control::MountInfo { inode: inode.0, ..self.info.clone() }));
        }
        (name == control::STATS.as_bytes()).then(|| serde_json::to_vec(&self.stats.snapshot(&self.client)))
    }

    pub async fn get_xattr(&self, inode: InodeId, name: Bytes) -> Result<Bytes> {
        Ok(self.client.with_xattrs(inode, |xattrs| xattrs.get(&name).cloned()).await?.ok_or(Refusal::NoXattr)?)
    }

    /// Tells waiting changes from lost ones, which `EIO` alone would not.
    pub async fn control_sync(&self) -> Result<Option<Errno>> {
        match self.client.sync_all().await {
            Err(Error::TimedOut) => Ok(Some(Errno::ETIMEDOUT)),
            synced => synced.map(|()| None),
        }
    }

    pub async fn list_xattrs(&self, caller: Caller, inode: InodeId) -> Result<Bytes> {
        let visible = |name: &&Bytes| caller.uid == 0 || !name.starts_with(b"trusted.");
        self.client
            .with_xattrs(inode, |xattrs| {
                xattrs.keys().filter(visible).flat_map(|name| name.iter().copied().chain([0])).collect()
            })
            .await
    }

    pub async fn set_xattr(
        &self,
        caller: Caller,
        inode: InodeId,
        name: Bytes,
        value: Option<Bytes>,
        flags: i32,
    ) -> Result<()> {
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        let mut clear_set_gid = false;
        if name == ACL_ACCESS {
            let current = self.client.stat(inode).await?.inode;
            clear_set_gid = current.mode & 0o2000 != 0 && !caller.may_keep_set_gid(current.gid);
        }
        self.client.set_xattr(&SetXattr { inode, name, value, mode, clear_set_gid }).await
    }
}

/// `room` is 0 when the caller asks only for the length.
pub fn reply_sized(reply: ReplyXattr, value: &[u8], room: u32) {
    match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}
