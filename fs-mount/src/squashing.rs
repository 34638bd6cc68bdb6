//! The permission checks that the kernel does not make: root's, as `nobody`, under a credential that squashes it; and
//! everyone's, as the person, under a login, whose uid and groups this machine knows nothing of.
//!
//! The servers do not rely on these: they have rules of their own, which hold whatever a client states.

use crate::Mount;
use crate::caller::Caller;
use crate::file_calls::OpenMode;
use dfs_client::{Error, Result, Stat};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{ACL_ACCESS, AttrPatch, Name, READ, Refusal, SEARCH, STICKY, WRITE, permits};

const NOBODY: u32 = 65534;
/// The kernel's own open flag, for `execve`.
const FOR_EXECUTION: i32 = 0x20;

type Named<'a> = (InodeId, &'a std::result::Result<Name, Refusal>);

pub enum Need {
    Access(InodeId, u16),
    Own(InodeId),
    OwnOrWrite(InodeId),
    /// To give it another name.
    Link(InodeId),
    /// To take this name away, if it exists. `moves` if a directory would get another parent.
    Unlink {
        dir: InodeId,
        name: Name,
        moves: bool,
    },
    /// To give it this group.
    Join(InodeId, u32),
    /// It is refused whatever the permissions.
    Never(Refusal),
}

pub fn bits_to_open(mode: OpenMode) -> u16 {
    match mode.0 & libc::O_ACCMODE {
        _ if mode.has(FOR_EXECUTION) => SEARCH,
        libc::O_RDONLY => READ,
        libc::O_WRONLY => WRITE,
        _ => READ | WRITE,
    }
}

impl Need {
    pub fn names_in(dir: InodeId) -> Self {
        Self::Access(dir, WRITE | SEARCH)
    }

    fn to_take((dir, name): Named<'_>, moves: bool) -> [Self; 2] {
        [Self::names_in(dir), name.clone().map_or_else(Self::Never, |name| Self::Unlink { dir, name, moves })]
    }

    pub fn to_unlink(dir: InodeId, name: &std::result::Result<Name, Refusal>) -> [Self; 2] {
        Self::to_take((dir, name), false)
    }

    pub fn to_rename(from: Named<'_>, to: Named<'_>) -> impl Iterator<Item = Self> + use<> {
        Self::to_take(from, from.0 != to.0).into_iter().chain(Self::to_take(to, false))
    }

    /// `backdates` if a time is given, and `open` if it comes through a handle, whose opening was checked.
    pub fn to_patch(id: InodeId, patch: &AttrPatch, backdates: bool, open: bool) -> Option<Self> {
        if let Some(gid) = patch.gid {
            Some(Self::Join(id, gid))
        } else if patch.mode.is_some() || patch.uid.is_some() || backdates {
            Some(Self::Own(id))
        } else if patch.size.is_some() {
            (!open).then_some(Self::Access(id, WRITE))
        } else {
            Some(Self::OwnOrWrite(id))
        }
    }

    pub fn to_get_xattr(id: InodeId, name: &[u8]) -> Option<Self> {
        if name.starts_with(b"trusted.") {
            return Some(Self::Never(Refusal::NoXattr));
        }
        name.starts_with(b"user.").then_some(Self::Access(id, READ))
    }

    pub fn to_set_xattr(id: InodeId, name: &[u8]) -> Self {
        if name.starts_with(b"system.") { Self::Own(id) } else { Self::Access(id, WRITE) }
    }
}

impl Mount {
    /// Who a caller is whose permissions are checked here.
    fn stand_in(&self) -> (u32, &[u32]) {
        self.person.as_ref().map_or((NOBODY, &[NOBODY]), |person| (person.uid, person.groups()))
    }

    /// The owner and the group of a new inode, as this mount states them.
    pub fn squash(&self, uid: u32, gid: u32) -> (u32, u32) {
        let squash = |id| if id == 0 && self.client.rights().squash_root { NOBODY } else { id };
        self.person.map_or((squash(uid), squash(gid)), |person| (person.uid, person.gid()))
    }

    pub fn squash_caller(&self, caller: Caller) -> Caller {
        let squashed = self.person.is_some() || (caller.uid == 0 && self.client.rights().squash_root);
        let (uid, groups) = self.stand_in();
        if squashed { Caller { uid, gid: groups[0], squashed, ..caller } } else { caller }
    }

    async fn stand_in_may(&self, Stat { id, inode, .. }: &Stat, bits: u16) -> Result<bool> {
        let acl = match inode.has_xattrs() {
            true => self.client.with_xattrs(*id, |xattrs| xattrs.get(ACL_ACCESS).cloned()).await?,
            false => None,
        };
        let (uid, groups) = self.stand_in();
        Ok(permits(inode, acl.as_deref(), uid, groups, bits))
    }

    pub async fn check_squashed(&self, need: Need) -> Result<()> {
        let (stat, owns) = (|id| self.client.stat(id), |stat: &Stat| stat.inode.uid == self.stand_in().0);
        let (permitted, refusal) = match need {
            Need::Access(id, bits) if bits & WRITE != 0 && id.is_frozen() => (false, Refusal::ReadOnly),
            Need::Access(id, bits) => (self.stand_in_may(&stat(id).await?, bits).await?, Refusal::Denied),
            Need::Own(id) => (owns(&stat(id).await?), Refusal::NotPermitted),
            Need::Join(id, gid) => {
                let stat = stat(id).await?;
                (owns(&stat) && (gid == stat.inode.gid || self.stand_in().1.contains(&gid)), Refusal::NotPermitted)
            }
            Need::OwnOrWrite(id) => {
                let stat = stat(id).await?;
                (owns(&stat) || self.stand_in_may(&stat, WRITE).await?, Refusal::Denied)
            }
            Need::Link(id) => {
                let stat = stat(id).await?;
                (owns(&stat) || self.stand_in_may(&stat, READ | WRITE).await?, Refusal::NotPermitted)
            }
            Need::Unlink { dir, name, moves } => {
                let named = match self.client.lookup(dir, &name).await {
                    Err(Error::Refused(Refusal::NotFound)) => return Ok(()),
                    found => found?.stat,
                };
                self.client.forget(named.id, 1);
                if moves && named.inode.is_directory() && !self.stand_in_may(&named, WRITE).await? {
                    return Err(Refusal::Denied.into());
                }
                let dir = stat(dir).await?;
                (dir.inode.mode & STICKY == 0 || owns(&dir) || owns(&named), Refusal::NotPermitted)
            }
            Need::Never(refusal) => (false, refusal),
        };
        if permitted { Ok(()) } else { Err(refusal.into()) }
    }
}
