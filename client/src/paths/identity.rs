//! Who acts, and the permission checks that a kernel would make for them.

use super::Filesystem;
use super::error::{Attempt, Cause};
use crate::Stat;
use dfs_common::namespace::{
    ACL_ACCESS, Actor, Inode, Kind, MAX_GROUPS, NewInode, Person, Refusal, Rights, SEARCH, STICKY, WRITE, permits,
};
use nix::unistd::{getegid, geteuid, getgroups};

const NOBODY: u32 = 65534;
const USUAL_UMASK: u16 = 0o022;

/// The user whose permissions are checked, and who owns new files. Uid 0 passes every check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub(super) uid: u32,
    gid: u32,
    groups: Vec<u32>,
    umask: u16,
}

impl Identity {
    /// With no other groups, and a umask of 022.
    pub fn new(uid: u32, gid: u32) -> Self {
        Self { uid, gid, groups: Vec::new(), umask: USUAL_UMASK }
    }

    /// This process's effective ids, groups and umask, as they are now.
    pub fn of_process() -> Self {
        // The system call can read the umask only by changing it, under the feet of other threads.
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let umask = status.lines().find_map(|line| u16::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok());
        let groups = getgroups().unwrap_or_default().into_iter().map(u32::from).collect();
        Self { uid: geteuid().into(), gid: getegid().into(), groups, umask: umask.unwrap_or(USUAL_UMASK) }
    }

    /// Sets the supplementary groups.
    #[must_use]
    pub fn groups(self, groups: impl IntoIterator<Item = u32>) -> Self {
        Self { groups: groups.into_iter().collect(), ..self }
    }

    /// Sets the permissions that new files and directories lack, unless a default ACL decides.
    #[must_use]
    pub fn umask(self, umask: u32) -> Self {
        Self { umask: (umask & 0o777) as u16, ..self }
    }

    /// As a credential with these rights may state it.
    pub(super) fn under(mut self, rights: Rights) -> Self {
        if let Some(person) = rights.person {
            return Self { uid: person.uid, gid: person.gid(), groups: person.groups().into(), ..self };
        } else if rights.squash_root && self.uid == 0 {
            return Self { umask: self.umask, ..Self::new(NOBODY, NOBODY) };
        } else if rights.squash_root {
            self.gid = if self.gid == 0 { NOBODY } else { self.gid };
            self.groups.retain(|&group| group != 0);
        }
        self
    }

    pub(super) fn new_inode(&self, kind: Kind, mode: u16) -> NewInode {
        NewInode { umask: self.umask, ..NewInode::new(kind, mode, self.uid, self.gid) }
    }

    pub(super) fn acts_as_owner(&self, inode: &Inode) -> bool {
        self.uid == 0 || self.uid == inode.uid
    }

    pub(super) fn acts_in_group(&self, inode: &Inode) -> bool {
        self.uid == 0 || self.gid == inode.gid || self.groups.contains(&inode.gid)
    }

    fn may(&self, inode: &Inode, acl: Option<&[u8]>, bits: u16) -> bool {
        permits(inode, acl, self.uid, &self.all_groups(), bits)
    }

    fn all_groups(&self) -> Vec<u32> {
        std::iter::once(self.gid).chain(self.groups.iter().copied()).collect()
    }

    /// For the leader's own checks. `None` for root.
    pub(super) fn person(&self) -> Option<Person> {
        let usable = |id: &u32| (1..u32::MAX).contains(id);
        let mut groups: Vec<_> = self.all_groups().into_iter().filter(usable).take(MAX_GROUPS).collect();
        groups.extend(groups.is_empty().then_some(NOBODY));
        Person::new(if self.uid == u32::MAX { NOBODY } else { self.uid }, &groups)
    }
}

impl Filesystem {
    /// Every call to the client that changes or opens something goes through this.
    pub(super) fn acting<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        crate::on_behalf_of(Actor { uid: self.visitor.unwrap_or(self.identity.uid), process: self.command }, work)
    }

    pub(super) async fn require_access(&self, Stat { id, inode, .. }: &Stat, bits: u16) -> Attempt<()> {
        if bits & WRITE != 0 && (self.client.rights().read_only || id.is_frozen()) {
            return Err(Refusal::ReadOnly.into());
        } else if self.identity.uid == 0 {
            return Ok(());
        }
        let acl = match inode.has_xattrs() {
            true => self.client.with_xattrs(*id, |xattrs| xattrs.get(ACL_ACCESS).cloned()).await?,
            false => None,
        };
        if self.identity.may(inode, acl.as_deref(), bits) {
            return Ok(());
        }
        let (what, uid) = (if inode.is_directory() { "a directory" } else { "a file" }, self.identity.uid);
        let (mode, owner, group) = (inode.mode, inode.uid, inode.gid);
        let text = format!("permission denied to uid {uid} by {what} of {owner}:{group} with mode {mode:04o}");
        Err(Cause::new(libc::EACCES, text))
    }

    /// To take a name of `named` out of `dir`.
    pub(super) async fn require_unlink(&self, dir: &Stat, named: &Stat) -> Attempt<()> {
        self.require_access(dir, WRITE | SEARCH).await?;
        let owns = |stat: &Stat| self.identity.acts_as_owner(&stat.inode);
        if dir.inode.mode & STICKY == 0 || owns(dir) || owns(named) {
            return Ok(());
        }
        Err(Cause::new(libc::EPERM, "in a sticky directory, only a file's owner may remove or replace it"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dfs_common::namespace::READ;

    #[test]
    fn any_group_may_grant_and_a_group_that_denies_overrides_others() {
        let file = |mode| Inode::new(Kind::File, mode, 1, 50, Default::default());
        let (member, outsider) = (Identity::new(2, 2).groups([40, 50]), Identity::new(2, 2).groups([40]));
        assert!(member.may(&file(0o640), None, READ) && !outsider.may(&file(0o640), None, READ));
        assert!(!member.may(&file(0o604), None, READ) && outsider.may(&file(0o604), None, READ));
        assert!(!Identity::new(1, 50).may(&file(0o066), None, READ));
    }
}
