//! What a mounting host's credential is limited to.
//!
//! A host states its users' ids itself. So squashing allows what some user could do whose uid and gid are not 0:
//! anything to an inode that root does not own, and to one that it does, what its mode lets others do.

use super::acl::{ACL_ACCESS, ACL_DEFAULT};
use super::records::{SET_GID, SET_UID, STICKY};
use super::{AttrPatch, CAPABILITY, Inode, Kind, NewInode, Plan, Refusal, SetXattr, View, require};
use crate::ids::InodeId;
use serde::{Deserialize, Serialize};

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rights {
    /// The directory that is this credential's root.
    pub top: InodeId,
    pub read_only: bool,
    /// It may state any uid and gid but 0.
    pub squash_root: bool,
}

impl Rights {
    pub const ALL: Self = Self { top: InodeId::ROOT, read_only: false, squash_root: false };

    pub fn reads_all(self) -> bool {
        self.top == InodeId::ROOT && !self.squash_root
    }

    /// Whether the credential has all of `bits` ([`READ`], [`WRITE`], [`SEARCH`]) on an inode within its reach.
    /// An access ACL is taken to give someone all that its mask allows.
    pub fn allows(self, inode: &Inode, has_acl: bool, bits: u16) -> bool {
        let granted = |shift: u16| (inode.mode >> shift) & bits == bits;
        let permitted = self.may_own(inode) || granted(0) || ((inode.gid != 0 || has_acl) && granted(3));
        permitted && !(self.read_only && bits & WRITE != 0)
    }

    fn may_own(self, inode: &Inode) -> bool {
        !self.squash_root || inode.uid != 0
    }
}

impl<V: View> Plan<'_, V> {
    /// Reads the ACL only where it decides.
    pub(super) fn require_access(&self, id: InodeId, inode: &Inode, bits: u16) -> Result<(), V::Error> {
        let allowed = self.rights.allows(inode, false, bits)
            || (self.rights.allows(inode, true, bits) && self.xattr(id, inode, ACL_ACCESS)?.is_some());
        Ok(require(allowed, Refusal::Denied)?)
    }

    /// For a change to a file's bytes, which then no longer run with root's privileges.
    pub(super) fn admit_write(&mut self, id: InodeId, inode: &mut Inode) -> Result<(), V::Error> {
        if self.rights.squash_root {
            self.require_access(id, inode, WRITE)?;
            let of_root = if inode.uid == 0 { SET_UID } else { 0 } | if inode.gid == 0 { SET_GID } else { 0 };
            inode.mode &= !(inode.set_id_bits() & of_root);
            let old = self.xattr(id, inode, CAPABILITY)?;
            self.put_xattr(id, inode, CAPABILITY, old, None);
        }
        Ok(())
    }

    pub(super) fn admit_new(&self, new: &NewInode) -> Result<(), Refusal> {
        let privileged = new.uid == 0 || new.gid == 0 || matches!(new.kind, Kind::CharDevice | Kind::BlockDevice);
        require(!(self.rights.squash_root && privileged), Refusal::NotPermitted)
    }

    /// Whether setting the inode's permissions clears set-gid, as it does for anyone outside its group.
    pub(super) fn is_outside_group(&self, inode: &Inode) -> bool {
        self.rights.squash_root && inode.gid == 0
    }

    /// As Linux's `protected_hardlinks`.
    pub(super) fn admit_link(&self, id: InodeId, inode: &Inode) -> Result<(), V::Error> {
        if self.rights.may_own(inode) {
            return Ok(());
        }
        require(inode.kind == Kind::File && inode.set_id_bits() == 0, Refusal::NotPermitted)?;
        self.require_access(id, inode, READ | WRITE)
    }

    pub(super) fn admit_unlink(&self, dir: &Inode, inode: &Inode) -> Result<(), Refusal> {
        require(dir.mode & STICKY == 0 || self.rights.may_own(dir) || self.rights.may_own(inode), Refusal::NotPermitted)
    }

    /// A writer may set the times, since the time of any write is the writer's word too.
    pub(super) fn admit_patch(&self, id: InodeId, inode: &Inode, patch: &AttrPatch) -> Result<(), V::Error> {
        if !self.rights.squash_root {
            return Ok(());
        }
        let owner = self.rights.may_own(inode);
        require(patch.uid.is_none_or(|uid| owner && uid == inode.uid), Refusal::NotPermitted)?;
        require(patch.gid.is_none_or(|gid| owner && (gid != 0 || gid == inode.gid)), Refusal::NotPermitted)?;
        // A kernel clears set-id bits ahead of a write by setting the mode.
        let disarms = |mode| inode.set_id_bits() != 0 && mode == inode.mode & !inode.set_id_bits();
        require(owner || patch.mode.is_none_or(disarms), Refusal::NotPermitted)?;
        self.require_access(id, inode, WRITE)
    }

    pub(super) fn admit_xattr(&self, inode: &Inode, set: &SetXattr) -> Result<(), V::Error> {
        if !self.rights.squash_root {
            return Ok(());
        }
        // A kernel removes capabilities ahead of a write.
        let disarms = set.name == CAPABILITY && set.value.is_none();
        let privileged = set.name.starts_with(b"trusted.") || set.name.starts_with(b"security.");
        require(!privileged || disarms, Refusal::NotPermitted)?;
        let for_owner =
            set.name == ACL_ACCESS || set.name == ACL_DEFAULT || (inode.is_directory() && inode.mode & STICKY != 0);
        require(!for_owner || self.rights.may_own(inode), Refusal::NotPermitted)?;
        // The host is not sent xattrs that it may not read, so it could not tell what changing one does.
        self.require_access(set.inode, inode, if disarms { WRITE } else { READ | WRITE })
    }
}
