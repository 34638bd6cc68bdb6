//! Changing attributes, and extended attributes.

use super::Stat;
use crate::Client;
use crate::error::Result;
use crate::handles::Handle;
use crate::op_log::Seq;
use crate::state::{State, Stop};
use dfs_common::clock::Timestamp;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{AttrPatch, Op, SetXattr, Xattrs};
use dfs_common::policy::PolicyPatch;
use dfs_common::wire::session::Hold;

impl State {
    /// A new file's attributes become durable with the file.
    pub(super) fn change_attributes(&mut self, inode: InodeId, op: Op) -> std::result::Result<Option<Seq>, Stop> {
        let seq = self.change(op)?;
        Ok((!self.handles.new_files.contains(&inode)).then_some(seq))
    }
}

impl Client {
    /// What "now" means in a patch.
    pub fn wall_time(&self) -> Timestamp {
        self.core.clock.wall()
    }

    /// A truncation `through` a handle fails once that handle's writes do.
    pub async fn set_attributes(&self, inode: InodeId, patch: &AttrPatch, through: Option<Handle>) -> Result<Stat> {
        self.change(|state| {
            if let Some(handle) = through.filter(|_| patch.size.is_some()) {
                state.handles.get(handle)?.error.clone().map_or(Ok(()), Err)?;
            }
            let seq = state.change_attributes(inode, Op::SetAttr { inode, patch: patch.clone() })?;
            // A kernel always takes the size from the answer to a truncation.
            if let Some((node, size)) = state.cache.node(inode).zip(patch.size) {
                node.kernel.believed_size = size;
            }
            Ok((seq, state.stat(inode)?))
        })
        .await
    }

    /// Runs `read` on the inode's extended attributes, ACLs included.
    pub async fn with_xattrs<T>(&self, inode: InodeId, read: impl Fn(&Xattrs) -> T) -> Result<T> {
        self.core
            .run(|state| {
                let value = read(state.cache.xattrs(inode, Hold::Shared)?);
                // The kernel keeps an ACL until it is told otherwise, so it must count as having seen the inode.
                state.stat(inode).map(|_| value)
            })
            .await
    }

    /// With `None`, the directory inherits all again. The leader passes it on to what is below.
    pub async fn set_policy(&self, dir: InodeId, patch: Option<PolicyPatch>) -> Result<()> {
        self.change(|state| Ok((Some(state.change(Op::SetPolicy { dir, patch })?), ()))).await
    }

    pub async fn set_xattr(&self, set: &SetXattr) -> Result<()> {
        self.change(|state| Ok((state.change_attributes(set.inode, Op::SetXattr(set.clone()))?, ()))).await
    }
}
