//! Making, linking, removing and renaming.

use super::{Found, Opened};
use crate::Client;
use crate::error::{Error, Result};
use crate::op_log::Seq;
use crate::quota::Weights;
use crate::state::{State, Stop};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Name, NewInode, Op, Refusal, Rename, RenameMode};
use dfs_common::wire::session::Hold;

impl State {
    fn create(&mut self, dir: InodeId, name: Option<&Name>, new: &NewInode) -> std::result::Result<(Seq, Found), Stop> {
        if let Some(name) = name {
            self.cache.child(dir, Hold::Exclusive, name, Hold::Nothing)?;
        }
        self.require_room_for_names(dir, name)?;
        let inode = self.session.peek_inode().ok_or(Stop::Wait)?;
        let seq = self.change(Op::Create { dir, name: name.cloned(), inode, new: new.clone() })?;
        self.session.use_inode();
        Ok((seq, self.found(dir, inode)?))
    }

    /// A name that exists is left for the rules to refuse, since its caller may go on to open it.
    fn require_room_for_names(&self, dir: InodeId, name: Option<&Name>) -> std::result::Result<(), Stop> {
        if !self.session.map.names_full {
            return Ok(());
        }
        let existing = name.map(|name| self.cache.child(dir, Hold::Exclusive, name, Hold::Nothing)).transpose()?;
        existing.flatten().map(drop).ok_or(Error::NoSpace.into())
    }

    /// The inode of a name that is about to change.
    fn claim(&self, dir: InodeId, name: &Name) -> std::result::Result<Option<InodeId>, Stop> {
        if self.cache.under(dir, Hold::Shared).is_some_and(|dir| dir.inode.shelves(name)) {
            return Err(Refusal::ReadOnly.into());
        }
        Ok(self.cache.child(dir, Hold::Exclusive, name, Hold::Exclusive)?.map(|entry| entry.inode))
    }
}

impl Client {
    /// Makes an inode of any kind.
    pub async fn make(&self, dir: InodeId, name: &Name, new: &NewInode) -> Result<Found> {
        self.change(|state| state.create(dir, Some(name), new).map(|(seq, found)| (Some(seq), found))).await
    }

    /// Makes a file and opens it. It becomes durable at its first flush or sync, or with any later durable change.
    /// Without a name it lasts while it is open, unless it is linked.
    pub async fn create(
        &self,
        dir: InodeId,
        name: Option<&Name>,
        new: &NewInode,
        writable: bool,
    ) -> Result<(Found, Opened)> {
        self.core
            .run(|state| {
                let (_, found) = state.create(dir, name, new)?;
                state.handles.new_files.insert(found.stat.id);
                let opened = state.open(found.stat.id, writable)?;
                state.handles.get(opened.handle)?.created = true;
                Ok((found, opened))
            })
            .await
    }

    pub async fn link(&self, inode: InodeId, dir: InodeId, name: &Name) -> Result<Found> {
        self.change(|state| {
            state.require_room_for_names(dir, Some(name))?;
            let seq = state.change(Op::Link { dir, name: name.clone(), inode })?;
            Ok((Some(seq), state.found(dir, inode)?))
        })
        .await
    }

    /// `directory` chooses between `rmdir` and `unlink`.
    pub async fn remove(&self, dir: InodeId, name: &Name, directory: bool) -> Result<()> {
        self.change(|state| {
            let inode = state.claim(dir, name)?.ok_or(Refusal::NotFound)?;
            Ok((Some(state.change(Op::Remove { dir, name: name.clone(), inode, directory })?), ()))
        })
        .await
    }

    pub async fn rename(&self, from: (InodeId, &Name), to: (InodeId, &Name), mode: RenameMode) -> Result<()> {
        match self.rename_moving(from, to, mode, &[]).await {
            Err(Error::CrossesQuota) => self.rename_moving(from, to, mode, &self.weigh([from, to]).await?).await,
            renamed => renamed,
        }
    }

    async fn rename_moving(
        &self,
        from: (InodeId, &Name),
        to: (InodeId, &Name),
        mode: RenameMode,
        weights: &Weights,
    ) -> Result<()> {
        let ((from_dir, from_name), (to_dir, to_name)) = (from, to);
        self.change(|state| {
            let inode = state.claim(from_dir, from_name)?.ok_or(Refusal::NotFound)?;
            let displaced = state.claim(to_dir, to_name)?;
            let (from_name, to_name) = (from_name.clone(), to_name.clone());
            let rename = Rename { from_dir, from_name, inode, to_dir, to_name, displaced, mode };
            let seq = state.change_moving(Op::Rename(rename), weights)?;
            // The kernel moves its entry, with what life it has left.
            let dirs = [from_dir, to_dir];
            let latest = dirs.iter().filter_map(|&dir| Some(state.cache.node(dir)?.kernel.names_until)).max();
            for dir in dirs {
                state
                    .cache
                    .node(dir)
                    .zip(latest)
                    .into_iter()
                    .for_each(|(node, latest)| node.kernel.names_until = latest);
            }
            Ok((Some(seq), ()))
        })
        .await
    }
}
