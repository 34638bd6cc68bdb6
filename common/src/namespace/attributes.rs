//! Changing mode, owner, size, times and policy. The caller has checked its user's permissions.

use super::records::SET_GID;
use super::{AttrPatch, Effect, MAX_FILE_BYTES, Plan, Refusal, View, acl, require};
use crate::ids::InodeId;
use crate::policy::{Policy, PolicyPatch};

impl<V: View> Plan<'_, V> {
    pub(super) fn set_attr(&mut self, id: InodeId, patch: &AttrPatch) -> Result<(), V::Error> {
        let mut inode = self.view.inode(id)?;
        self.admit_patch(id, &inode, patch)?;
        if let Some(size) = patch.size {
            inode.require_file()?;
            self.admit_write(id, &mut inode)?;
            require(size <= MAX_FILE_BYTES, Refusal::TooLarge)?;
            if size == 0 {
                self.effects.push(Effect::RemoveAllExtents(id));
                inode.allocated = 0;
            } else {
                self.punch(id, &mut inode, size..MAX_FILE_BYTES)?;
            }
            (inode.size, inode.mtime) = (size, self.now);
        }
        inode.has_foreign_bytes |=
            inode.allocated > 0 && inode.uid != 0 && patch.uid.is_some_and(|uid| uid != inode.uid);
        inode.uid = patch.uid.unwrap_or(inode.uid);
        inode.gid = patch.gid.unwrap_or(inode.gid);
        if let Some(mode) = patch.mode {
            inode.mode = mode & if self.is_outside_group(&inode) { 0o7777 & !SET_GID } else { 0o7777 };
            if let Some(old) = self.xattr(id, &inode, acl::ACL_ACCESS)? {
                let new = acl::with_mode(&old, inode.mode)?;
                self.put_xattr(id, &mut inode, acl::ACL_ACCESS, Some(old), Some(new));
            }
        }
        inode.atime = patch.atime.unwrap_or(inode.atime);
        inode.mtime = patch.mtime.unwrap_or(inode.mtime);
        self.put_changed(id, inode);
        Ok(())
    }

    /// The servers pass it on to what is below. The code and the class are root's to choose, as no quota counts parity.
    pub(super) fn set_policy(&mut self, id: InodeId, patch: Option<PolicyPatch>) -> Result<(), V::Error> {
        let mut dir = self.view.inode(id)?;
        dir.require_directory()?;
        let own = dir.own_policy.take().map(|own| *own).unwrap_or_default();
        let is_for_root = patch.unwrap_or(own).sets_storage();
        require(self.rights.may_own(&dir) && !(is_for_root && self.rights.squash_root), Refusal::Denied)?;
        dir.policy = match patch {
            Some(patch) => patch.over(dir.policy),
            None if id == InodeId::ROOT => Policy::default(),
            None if id == self.rights.top => return Err(Refusal::Denied.into()),
            None => self.view.inode(dir.parent)?.policy,
        };
        dir.own_policy = patch.map(|patch| Box::new(patch.or(own)));
        self.put_changed(id, dir);
        Ok(())
    }
}
