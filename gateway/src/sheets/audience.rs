//! Who may read a file. It may take over the history of the one that it replaces only if that shows it to nobody new.

use crate::accounts::ask_about_users;
use crate::problem::Answer;
use dfs_client::paths::Filesystem;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{ACL_ACCESS, Inode, READ, named_in_acl, permits};
use dfs_common::wire::users::UserRequest;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// No file belongs to this user or group.
const STRANGER: u32 = u32::MAX;
/// Of an ACL that names more, only the owner is taken to be a reader, and no file with one takes over a history.
const MAX_NAMED: usize = 256;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Audience {
    owner: u32,
    group: u32,
    /// Whether each that has an entry may read. The first of these three that applies to someone decides.
    users: BTreeMap<u32, bool>,
    groups: BTreeMap<u32, bool>,
    others: bool,
    is_whole: bool,
}

impl Audience {
    pub async fn of(fs: &Filesystem, inode: u64) -> Answer<Self> {
        let acl = fs.client().with_xattrs(InodeId(inode), |xattrs| xattrs.get(ACL_ACCESS).cloned()).await?;
        Ok(Self::new(&fs.client().stat(InodeId(inode)).await?.inode, acl.as_deref()))
    }

    fn new(inode: &Inode, acl: Option<&[u8]>) -> Self {
        let (reads, [users, groups]) =
            (|uid, gid| permits(inode, acl, uid, &[gid], READ), named_in_acl(acl.unwrap_or_default()));
        let is_whole = users.len() + groups.len() <= MAX_NAMED;
        let users = users.into_iter().filter(|_| is_whole).map(|uid| (uid, reads(uid, STRANGER))).collect();
        let groups =
            groups.into_iter().chain([inode.gid]).filter(|_| is_whole).map(|gid| (gid, reads(STRANGER, gid))).collect();
        Self {
            owner: inode.uid,
            group: inode.gid,
            users,
            groups,
            others: is_whole && reads(STRANGER, STRANGER),
            is_whole,
        }
    }

    pub async fn includes(&self, new: &Self, fs: &Filesystem) -> Answer<bool> {
        if self.admits(new, &[]) {
            return Ok(true);
        } else if !self.admits(new, &[new.group]) {
            return Ok(false);
        }
        // A directory can give its group to a stranger's file. An owner without a login cannot ask for the history.
        let users = ask_about_users(fs, UserRequest::List).await?;
        let mut owners = users.iter().filter(|user| user.uid == new.owner);
        Ok(owners.all(|user| self.admits(new, &[&[user.uid], &user.groups[..]].concat())))
    }

    /// `groups` are those of the new file's owner.
    fn admits(&self, new: &Self, groups: &[u32]) -> bool {
        let is_public = self.others && self.groups.values().all(|&reads| reads);
        let admits_group = |gid| is_public || self.groups.get(&gid) == Some(&true);
        let admits_user = |uid| [0, self.owner].contains(&uid) || self.users.get(&uid).copied().unwrap_or(is_public);
        let admits_owner = admits_user(new.owner)
            || (!self.users.contains_key(&new.owner) && groups.iter().any(|&gid| admits_group(gid)));
        let is_shared = new.others || new.groups.values().any(|&reads| reads);
        let is_no_wider = admits_owner
            && (is_public || !new.others)
            && new.users.iter().all(|(&uid, &reads)| !reads || admits_user(uid))
            && new.groups.iter().all(|(&gid, &reads)| !reads || admits_group(gid))
            && self.users.iter().all(|(uid, &reads)| reads || !is_shared || new.users.get(uid) == Some(&false));
        new.is_whole && (self == new || is_no_wider)
    }
}
