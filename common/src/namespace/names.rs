//! Creating, linking and removing names.

use super::records::SET_GID;
use super::{Effect, Entry, Inode, Kind, Name, NewInode, Plan, Refusal, SEARCH, View, WRITE, acl, require};
use crate::ids::InodeId;

const MAX_SYMLINK_BYTES: usize = 4095;
/// As on ext4. A directory's count of subdirectories has no such limit.
const MAX_HARD_LINKS: u32 = 65_000;

impl<V: View> Plan<'_, V> {
    /// A directory that has not been removed, and whose names the credential may change.
    pub(super) fn live_directory(&self, id: InodeId) -> Result<Inode, V::Error> {
        let dir = self.view.inode(id)?;
        dir.require_directory()?;
        require(dir.links > 0, Refusal::NotFound)?;
        self.require_access(id, &dir, WRITE | SEARCH)?;
        Ok(dir)
    }

    /// The entry and its inode, which must be the one that the operation named.
    pub(super) fn named(&self, dir: InodeId, name: &Name, expected: InodeId) -> Result<(Entry, Inode), V::Error> {
        let entry = self.view.entry(dir, name)?.ok_or(Refusal::NotFound)?;
        require(entry.inode == expected, Refusal::Stale)?;
        Ok((entry, self.view.inode(expected)?))
    }

    fn add_name(&mut self, dir_id: InodeId, mut dir: Inode, name: &Name, entry: Entry) -> Result<(), V::Error> {
        require(self.view.entry(dir_id, name)?.is_none() && !dir.shelves(name), Refusal::Exists)?;
        count_in(&mut dir, entry)?;
        self.effects.push(Effect::PutEntry(dir_id, name.clone(), entry));
        self.put_modified(dir_id, dir);
        Ok(())
    }

    pub(super) fn create(
        &mut self,
        dir_id: InodeId,
        name: Option<&Name>,
        id: InodeId,
        new: &NewInode,
    ) -> Result<(), V::Error> {
        let dir = self.live_directory(dir_id)?;
        self.admit_new(new)?;
        require(new.target.len() <= MAX_SYMLINK_BYTES, Refusal::NameTooLong)?;
        require((new.kind == Kind::Symlink) != new.target.is_empty(), Refusal::Invalid)?;
        require(name.is_some() || new.kind == Kind::File, Refusal::Invalid)?;

        let mut inode = Inode {
            size: new.target.len() as u64,
            device: new.device,
            target: new.target.clone(),
            parent: dir_id,
            policy: dir.policy,
            ..Inode::new(new.kind, new.mode & 0o7777, new.uid, new.gid, self.now)
        };
        if dir.mode & SET_GID != 0 {
            inode.gid = dir.gid;
        }
        if self.is_outside_group(&inode) {
            inode.mode &= !SET_GID;
        }
        if inode.is_directory() {
            inode.mode |= dir.mode & SET_GID;
        }
        if name.is_none() {
            (inode.links, inode.linkable) = (0, true);
        }
        let born_at = self.effects.len();
        if new.kind != Kind::Symlink {
            match self.xattr(dir_id, &dir, acl::ACL_DEFAULT)? {
                Some(default) => {
                    for (name, value) in acl::inherit(default, &mut inode)? {
                        self.put_xattr(id, &mut inode, name, None, value);
                    }
                }
                None => inode.mode &= !(new.umask & 0o777),
            }
        }
        self.effects.insert(born_at, Effect::AddInode(id, inode));
        name.map_or(Ok(()), |name| self.add_name(dir_id, dir, name, Entry { inode: id, kind: new.kind }))
    }

    /// An inode that had no name takes on the directory's policy.
    fn about_to_name(&self, dir: InodeId, id: InodeId) -> Result<(Inode, Inode), V::Error> {
        let (dir, mut inode) = (self.live_directory(dir)?, self.view.inode(id)?);
        if inode.links == 0 {
            inode.policy = inode.policy_under(dir.policy);
        }
        Ok((dir, inode))
    }

    pub(super) fn link(&mut self, dir_id: InodeId, name: &Name, id: InodeId) -> Result<(), V::Error> {
        let (dir, inode) = self.about_to_name(dir_id, id)?;
        self.add_name(dir_id, dir, name, Entry { inode: id, kind: inode.kind })?;
        require(!inode.is_directory(), Refusal::NotPermitted)?;
        self.admit_link(id, &inode)?;
        require(inode.links > 0 || inode.linkable, Refusal::NotFound)?;
        require(inode.links < MAX_HARD_LINKS, Refusal::TooManyLinks)?;
        self.gain_link(dir_id, id, inode);
        Ok(())
    }

    pub(super) fn revive(&mut self, dir_id: InodeId, name: &Name, id: InodeId) -> Result<(), V::Error> {
        let (dir, inode) = self.about_to_name(dir_id, id)?;
        self.add_name(dir_id, dir, name, Entry { inode: id, kind: inode.kind })?;
        if inode.is_directory() {
            require(inode.links == 0, Refusal::Stale)?;
            self.put_changed(id, Inode { links: 2, parent: dir_id, revivals: inode.revivals.wrapping_add(1), ..inode });
        } else {
            require(inode.links < MAX_HARD_LINKS, Refusal::TooManyLinks)?;
            self.gain_link(dir_id, id, inode);
        }
        Ok(())
    }

    fn gain_link(&mut self, dir: InodeId, id: InodeId, inode: Inode) {
        let parent = if inode.links == 0 { dir } else { inode.parent };
        self.put_changed(id, Inode { links: inode.links + 1, linkable: false, parent, ..inode });
    }

    pub(super) fn remove(
        &mut self,
        dir_id: InodeId,
        name: &Name,
        id: InodeId,
        directory: bool,
    ) -> Result<(), V::Error> {
        let mut dir = self.live_directory(dir_id)?;
        let (entry, inode) = self.named(dir_id, name, id)?;
        self.admit_unlink(&dir, &inode)?;
        self.drop_link(dir_id, id, inode, directory)?;
        count_out(&mut dir, entry);
        self.effects.push(Effect::RemoveEntry(dir_id, name.clone(), entry));
        self.put_modified(dir_id, dir);
        Ok(())
    }

    /// Takes one name from the inode, which must be an empty directory or no directory, as `directory` says.
    pub(super) fn drop_link(
        &mut self,
        dir: InodeId,
        id: InodeId,
        inode: Inode,
        directory: bool,
    ) -> Result<(), Refusal> {
        if directory {
            inode.require_directory()?;
            require(inode.size == 0, Refusal::NotEmpty)?;
            require(inode.snapshots == 0, Refusal::HasSnapshots)?;
        } else {
            require(!inode.is_directory(), Refusal::IsDirectory)?;
        }
        let links = if directory { 0 } else { inode.links.saturating_sub(1) };
        self.put_changed(id, Inode { links, parent: if links == 0 { dir } else { inode.parent }, ..inode });
        Ok(())
    }
}

pub(super) fn count_in(dir: &mut Inode, entry: Entry) -> Result<(), Refusal> {
    dir.size += 1;
    dir.links = dir.links.checked_add((entry.kind == Kind::Directory).into()).ok_or(Refusal::TooManyLinks)?;
    Ok(())
}

pub(super) fn count_out(dir: &mut Inode, entry: Entry) {
    dir.size = dir.size.saturating_sub(1);
    dir.links = dir.links.saturating_sub((entry.kind == Kind::Directory).into());
}
