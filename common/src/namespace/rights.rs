//! What a credential is limited to.
//!
//! A host states its users' ids itself. So squashing allows what some user could do whose uid and gid are not 0:
//! anything to an inode that root does not own, and to one that it does, what its mode lets others do.
//!
//! A person's credential allows what that one user could do. An owner may always read and write, since an owner may
//! change the mode, and since a file stays writable through a descriptor whatever its mode.

use super::acl::{ACL_ACCESS, ACL_DEFAULT, permits};
use super::records::{SET_GID, SET_UID, STICKY};
use super::{Actor, AttrPatch, CAPABILITY, Inode, Kind, NewInode, Plan, Refusal, SetXattr, View, require};
use crate::ids::InodeId;
use crate::reduction::Owner;
use serde::{Deserialize, Serialize};

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;
/// Of one person, the primary group included.
pub const MAX_GROUPS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Person {
    pub uid: u32,
    /// The primary one first, and zeros after the last.
    groups: [u32; MAX_GROUPS],
}

impl Person {
    /// `None` for root's ids, and for no group or too many.
    pub fn new(uid: u32, groups: &[u32]) -> Option<Self> {
        let is_usable = |id: &u32| (1..u32::MAX).contains(id);
        let fits = (1..=MAX_GROUPS).contains(&groups.len()) && is_usable(&uid) && groups.iter().all(is_usable);
        fits.then(|| Self { uid, groups: std::array::from_fn(|index| groups.get(index).copied().unwrap_or(0)) })
    }

    pub fn gid(&self) -> u32 {
        self.groups[0]
    }

    pub fn groups(&self) -> &[u32] {
        self.groups.split(|&gid| gid == 0).next().unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rights {
    /// The directory that is this credential's root.
    pub top: InodeId,
    pub read_only: bool,
    /// It may state any uid and gid but 0.
    pub squash_root: bool,
    /// It is this user, and squashed too.
    pub person: Option<Person>,
}

impl Rights {
    pub const ALL: Self = Self { top: InodeId::ROOT, read_only: false, squash_root: false, person: None };

    pub fn of(person: Person) -> Self {
        Self { squash_root: true, person: Some(person), ..Self::ALL }
    }

    /// Who is on record for a change that names this actor.
    pub fn actor(self, stated: Actor) -> Actor {
        Actor { uid: self.person.map_or(stated.uid, |person| person.uid), ..stated }
    }

    pub fn reads_all(self) -> bool {
        self.top == InodeId::ROOT && !self.squash_root
    }

    /// Whether the credential has all of `bits` ([`READ`], [`WRITE`], [`SEARCH`]) on an inode within its reach.
    /// For a host, an access ACL is taken to give someone all that its mask allows.
    pub fn allows(self, inode: &Inode, acl: Option<&[u8]>, bits: u16) -> bool {
        let granted = |shift: u16| (inode.mode >> shift) & bits == bits;
        let permitted = self.may_own(inode)
            || match &self.person {
                Some(person) => permits(inode, acl, person.uid, person.groups(), bits),
                None => granted(0) || ((inode.gid != 0 || acl.is_some()) && granted(3)),
            };
        permitted && !(self.read_only && bits & WRITE != 0)
    }

    pub fn may_be(self, uid: u32) -> bool {
        self.person.map_or(!self.squash_root || uid != 0, |person| person.uid == uid)
    }

    pub fn speaks_for(self, owner: Owner) -> bool {
        owner.top == self.top && self.may_be(owner.uid)
    }

    pub fn may_own(self, inode: &Inode) -> bool {
        self.may_be(inode.uid)
    }

    fn may_be_in(self, gid: u32) -> bool {
        self.person.map_or(!self.squash_root || gid != 0, |person| person.groups().contains(&gid))
    }
}

impl<V: View> Plan<'_, V> {
    pub(super) fn require_access(&self, id: InodeId, inode: &Inode, bits: u16) -> Result<(), V::Error> {
        let acl = if self.rights.may_own(inode) { None } else { self.xattr(id, inode, ACL_ACCESS)? };
        Ok(require(self.rights.allows(inode, acl.as_deref(), bits), Refusal::Denied)?)
    }

    /// For a change to a file's bytes, which then no longer run with privileges that the credential lacks.
    pub(super) fn admit_write(&mut self, id: InodeId, inode: &mut Inode) -> Result<(), V::Error> {
        if self.rights.squash_root {
            self.require_access(id, inode, WRITE)?;
            let of_owner = if self.rights.may_own(inode) { 0 } else { SET_UID };
            let of_group = if self.is_outside_group(inode) { SET_GID } else { 0 };
            inode.mode &= !(inode.set_id_bits() & (of_owner | of_group));
            let old = self.xattr(id, inode, CAPABILITY)?;
            self.put_xattr(id, inode, CAPABILITY, old, None);
        }
        Ok(())
    }

    pub(super) fn admit_new(&self, new: &NewInode) -> Result<(), Refusal> {
        let is_device = matches!(new.kind, Kind::CharDevice | Kind::BlockDevice);
        let is_own = self.rights.may_be(new.uid) && self.rights.may_be_in(new.gid);
        require(is_own && !(self.rights.squash_root && is_device), Refusal::NotPermitted)
    }

    /// Whether setting the inode's permissions clears set-gid, as it does for anyone outside its group.
    pub(super) fn is_outside_group(&self, inode: &Inode) -> bool {
        !self.rights.may_be_in(inode.gid)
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
        require(
            patch.gid.is_none_or(|gid| owner && (self.rights.may_be_in(gid) || gid == inode.gid)),
            Refusal::NotPermitted,
        )?;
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
