//! Root as the user `nobody`, on a mount whose credential squashes it.
//!
//! The kernel checks every other user's permissions, but lets root through; so root's are checked here. The servers
//! do not rely on that: they have a rule of their own, which holds for whatever ids a host states.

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
        if patch.gid.is_some_and(|gid| gid != NOBODY) {
            Some(Self::Never(Refusal::NotPermitted))
        } else if patch.mode.is_some() || patch.uid.is_some() || patch.gid.is_some() || backdates {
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
    /// A uid or a gid, as this mount states it.
    pub fn squash(&self, id: u32) -> u32 {
        if id == 0 && self.client.rights().squash_root { NOBODY } else { id }
    }

    pub fn squash_caller(&self, caller: Caller) -> Caller {
        let squashed = self.squash(caller.uid) != caller.uid;
        if squashed { Caller { uid: NOBODY, gid: NOBODY, squashed, ..caller } } else { caller }
    }

    async fn nobody_may(&self, Stat { id, inode, .. }: &Stat, bits: u16) -> Result<bool> {
        let acl = match inode.has_xattrs() {
            true => self.client.with_xattrs(*id, |xattrs| xattrs.get(ACL_ACCESS).cloned()).await?,
            false => None,
        };
        Ok(permits(inode, acl.as_deref(), NOBODY, NOBODY, bits))
    }

    pub async fn check_squashed(&self, need: Need) -> Result<()> {
        let (stat, owns) = (|id| self.client.stat(id), |stat: &Stat| stat.inode.uid == NOBODY);
        let (permitted, refusal) = match need {
            Need::Access(id, bits) => (self.nobody_may(&stat(id).await?, bits).await?, Refusal::Denied),
            Need::Own(id) => (owns(&stat(id).await?), Refusal::NotPermitted),
            Need::OwnOrWrite(id) => {
                let stat = stat(id).await?;
                (owns(&stat) || self.nobody_may(&stat, WRITE).await?, Refusal::Denied)
            }
            Need::Link(id) => {
                let stat = stat(id).await?;
                (owns(&stat) || self.nobody_may(&stat, READ | WRITE).await?, Refusal::NotPermitted)
            }
            Need::Unlink { dir, name, moves } => {
                let named = match self.client.lookup(dir, &name).await {
                    Err(Error::Refused(Refusal::NotFound)) => return Ok(()),
                    found => found?.stat,
                };
                self.client.forget(named.id, 1);
                if moves && named.inode.is_directory() && !self.nobody_may(&named, WRITE).await? {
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
