//! Renaming. The tree stays a tree: no directory moves below itself.

use super::names::{count_in, count_out};
use super::{Effect, Inode, Plan, Refusal, Rename, RenameMode, View, WRITE, require};
use crate::ids::InodeId;
use crate::policy::Policy;

/// Bounds the walk to the top.
const MAX_DEPTH: usize = 1 << 16;

impl<V: View> Plan<'_, V> {
    pub(super) fn rename(&mut self, rename: &Rename) -> Result<(), V::Error> {
        let Rename { from_dir, ref from_name, inode: id, to_dir, ref to_name, displaced, mode } = *rename;
        let mut dirs = vec![(from_dir, self.live_directory(from_dir)?)];
        if to_dir != from_dir {
            dirs.push((to_dir, self.live_directory(to_dir)?));
        }
        let (from, to) = (0, dirs.len() - 1);
        let (entry, inode) = self.named(from_dir, from_name, id)?;
        require(!dirs[to].1.shelves(to_name), Refusal::ReadOnly)?;
        let other = self.view.entry(to_dir, to_name)?;
        require(other.map(|other| other.inode) == displaced, Refusal::Stale)?;
        require(mode != RenameMode::NoReplace || other.is_none(), Refusal::Exists)?;
        require(mode != RenameMode::Exchange || other.is_some(), Refusal::NotFound)?;
        if displaced == Some(id) {
            return Ok(());
        }

        self.admit_unlink(&dirs[from].1, &inode)?;
        let is_directory = inode.is_directory();
        self.relocate(id, inode, to_dir, dirs[to].1.policy)?;
        count_out(&mut dirs[from].1, entry);
        self.effects.push(Effect::RemoveEntry(from_dir, from_name.clone(), entry));
        if let Some(other) = other {
            let other_inode = self.view.inode(other.inode)?;
            self.admit_unlink(&dirs[to].1, &other_inode)?;
            count_out(&mut dirs[to].1, other);
            self.effects.push(Effect::RemoveEntry(to_dir, to_name.clone(), other));
            if mode == RenameMode::Exchange {
                self.relocate(other.inode, other_inode, from_dir, dirs[from].1.policy)?;
                count_in(&mut dirs[from].1, other)?;
                self.effects.push(Effect::PutEntry(from_dir, from_name.clone(), other));
            } else {
                self.drop_link(to_dir, other.inode, other_inode, is_directory)?;
            }
        }
        count_in(&mut dirs[to].1, entry)?;
        self.effects.push(Effect::PutEntry(to_dir, to_name.clone(), entry));
        dirs.into_iter().for_each(|(dir_id, dir)| self.put_modified(dir_id, dir));
        Ok(())
    }

    fn relocate(&mut self, id: InodeId, mut inode: Inode, new_parent: InodeId, above: Policy) -> Result<(), V::Error> {
        if inode.is_directory() && inode.parent != new_parent {
            self.require_access(id, &inode, WRITE)?;
            self.require_outside(new_parent, id)?;
        }
        if inode.is_directory() || inode.links == 1 {
            (inode.parent, inode.policy) = (new_parent, inode.policy_under(above));
        }
        self.put_changed(id, inode);
        Ok(())
    }

    fn require_outside(&self, mut dir: InodeId, tree: InodeId) -> Result<(), V::Error> {
        for _ in 0..MAX_DEPTH {
            require(dir != tree, Refusal::Invalid)?;
            if dir == self.rights.top {
                return Ok(());
            }
            require(dir != InodeId::ROOT, Refusal::Denied)?;
            dir = self.view.inode(dir)?.parent;
        }
        Err(Refusal::NameTooLong.into())
    }
}
