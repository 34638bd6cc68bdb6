//! Copying within the cluster. The copy's extents point at the source's stripes, so no stripe is read or written.

use super::joined;
use crate::Stat;
use crate::paths::error::{At, Attempt, Cause};
use crate::paths::resolve::Last;
use crate::paths::{File, Filesystem, OpenOptions, Result, new_partial_name};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{
    AttrPatch, Inode, Kind, Name, NewInode, READ, Refusal, RenameMode, SEARCH, SetXattr, WRITE, XattrMode,
};
use futures::future::try_join_all;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// Further files with several names are copied once for each.
const MAX_LINKED: usize = 1 << 20;

/// For each source with several names, its copy.
pub(super) type Copies = HashMap<InodeId, InodeId>;

struct Level {
    path: PathBuf,
    source: Stat,
    copy: InodeId,
    position: u64,
    /// What is left of the last page: its directories, each with its copy.
    deeper: Vec<(PathBuf, Stat, InodeId)>,
}

impl Filesystem {
    /// The copy appears at `to`, which must be free, once it is whole.
    #[doc(hidden)]
    pub async fn clone_tree(&self, from: &Path, to: &Path) -> Result<()> {
        let source = self.find(from, Last::Follow).await?;
        self.for_one_command().copy_beside((from, source), to, RenameMode::NoReplace, &mut Copies::new()).await
    }

    /// Copies to a hidden name, and then renames.
    pub(super) async fn copy_beside(
        &self,
        (from, source): (&Path, Stat),
        to: &Path,
        mode: RenameMode,
        copies: &mut Copies,
    ) -> Result<()> {
        let place = self.resolve(to, Last::Keep).await.at(to)?;
        let name = if mode == RenameMode::NoReplace { place.vacant() } else { place.name() }.at(to)?;
        match &place.found {
            Some(displaced) => self.require_unlink(&place.dir, displaced).await.at(to)?,
            None => self.require_access(&place.dir, WRITE | SEARCH).await.at(to)?,
        }
        let (dir, draft) = (place.dir.id, new_partial_name());
        let hidden = Name::new(draft.as_bytes()).at(to)?;
        let copied = async {
            self.copy_all((from, source), (dir, &hidden), copies).await?;
            self.acting(self.client.rename((dir, &hidden), (dir, name), mode)).await.at(to)
        };
        let copied = copied.await;
        if copied.is_err() {
            let _ = self.remove_all(to.with_file_name(draft)).await;
        }
        copied
    }

    async fn copy_all(&self, (from, source): (&Path, Stat), to: (InodeId, &Name), copies: &mut Copies) -> Result<()> {
        let top = self.copy_one(&source, to, copies.get(&source.id).copied()).await.at(from)?;
        note_copy(copies, &source, top);
        let level = |(path, source, copy)| Level { path, source, copy, position: 0, deeper: Vec::new() };
        let mut levels = Vec::from_iter(source.inode.is_directory().then(|| level((from.into(), source, top))));
        while let Some(mut current) = levels.pop() {
            if let Some(next) = current.deeper.pop() {
                levels.extend([current, level(next)]);
                continue;
            }
            let page = self.page(&current.source, &mut current.position).await.at(&current.path)?;
            if page.is_empty() {
                self.copy_attributes(&current.source, current.copy).await.at(&current.path)?;
                continue;
            } else if page.iter().any(|(_, stat)| stat.id == top) {
                return Err(Cause::new(
                    libc::EINVAL,
                    "a directory cannot be cloned into itself; clone a snapshot of it",
                ))
                .at(from);
            }
            let (path, dir) = (&current.path, current.copy);
            let (linked, single): (Vec<_>, Vec<_>) = page.into_iter().partition(|(_, stat)| has_other_names(stat));
            for (name, stat) in linked {
                let copy =
                    self.copy_one(&stat, (dir, &name), copies.get(&stat.id).copied()).await.at(&joined(path, &name))?;
                note_copy(copies, &stat, copy);
            }
            // These share their commits.
            let made = single.into_iter().map(|(name, stat)| async move {
                let path = joined(path, &name);
                self.copy_one(&stat, (dir, &name), None).await.at(&path).map(|copy| (path, stat, copy))
            });
            current.deeper = try_join_all(made).await?;
            current.deeper.retain(|(_, stat, _)| stat.inode.is_directory());
            levels.push(current);
        }
        Ok(())
    }

    /// A directory is left empty, and its owner's alone. With an `earlier` copy, it only links to that.
    async fn copy_one(
        &self,
        source: &Stat,
        (dir, name): (InodeId, &Name),
        earlier: Option<InodeId>,
    ) -> Attempt<InodeId> {
        if let Some(earlier) = earlier {
            return Ok(self.uncounted(self.acting(self.client.link(earlier, dir, name)).await?).id);
        }
        let Inode { kind, size, device, ref target, .. } = source.inode;
        let mode = match kind {
            Kind::Directory => self.require_access(source, READ | SEARCH).await.map(|()| 0o700)?,
            Kind::File => self.require_access(source, READ).await.map(|()| 0o600)?,
            Kind::CharDevice | Kind::BlockDevice if self.identity.uid != 0 => return Err(Refusal::NotPermitted.into()),
            Kind::Symlink => 0o777,
            _ => 0o600,
        };
        let new = NewInode { umask: 0, device, target: target.clone(), ..self.identity.new_inode(kind, mode) };
        if kind != Kind::File {
            let copy = self.uncounted(self.acting(self.client.make(dir, name, &new)).await?).id;
            if kind != Kind::Directory {
                self.copy_attributes(source, copy).await?;
            }
            return Ok(copy);
        }
        let (unnamed, options) = (Path::new(""), OpenOptions::new());
        let original = self.open_unchecked(unnamed, source, &options).await?;
        let (found, opened) = self.acting(self.client.create(dir, Some(name), &new, true)).await?;
        let copy = File::new(self, unnamed, self.uncounted(found).id, opened.handle, &options);
        let mut done = 0;
        while done < size {
            match self.acting(self.client.copy_range(original.handle, done..size, copy.handle, done)).await? {
                0 => break,
                copied => done += copied,
            }
        }
        self.copy_attributes(source, copy.inode).await?;
        self.client.flush(copy.handle).await?;
        Ok(copy.inode)
    }

    /// Extended attributes, mode and times; and the owner and the group, as far as this user may give them.
    pub(super) async fn copy_attributes(&self, source: &Stat, copy: InodeId) -> Attempt<()> {
        let (inode, made) = (&source.inode, self.client.stat(copy).await?.inode);
        let is_root = self.identity.uid == 0;
        if !self.identity.acts_as_owner(&made) {
            return Err(Refusal::NotPermitted.into());
        } else if inode.has_xattrs() || made.has_xattrs() {
            let wanted = self.client.with_xattrs(source.id, Clone::clone).await?;
            let had = self.client.with_xattrs(copy, Clone::clone).await?;
            let gone = had.keys().filter(|name| !wanted.contains_key(*name)).map(|name| (name, None));
            let new = wanted.iter().filter(|(name, value)| had.get(*name) != Some(value));
            let edits: Vec<_> = gone.chain(new.map(|(name, value)| (name, Some(value.clone())))).collect();
            for (name, value) in edits {
                if is_root || name.starts_with(b"user.") || name.starts_with(b"system.") {
                    let set =
                        SetXattr { inode: copy, name: name.clone(), value, mode: XattrMode::Any, clear_set_gid: false };
                    self.acting(self.client.set_xattr(&set)).await?;
                }
            }
        }
        let (uid, gid) = (is_root.then_some(inode.uid), self.identity.acts_in_group(inode).then_some(inode.gid));
        // A set-id bit must lend nobody else's rights than it did.
        let foreign =
            if uid.unwrap_or(made.uid) == inode.uid { 0 } else { 0o4000 } | if gid.is_some() { 0 } else { 0o2000 };
        let mode = (inode.kind != Kind::Symlink).then_some(inode.mode & !foreign);
        let patch = AttrPatch { mode, uid, gid, size: None, atime: Some(inode.atime), mtime: Some(inode.mtime) };
        Ok(self.acting(self.client.set_attributes(copy, &patch, None)).await.map(drop)?)
    }
}

fn has_other_names(stat: &Stat) -> bool {
    !stat.inode.is_directory() && stat.inode.links > 1
}

fn note_copy(copies: &mut Copies, source: &Stat, copy: InodeId) {
    if has_other_names(source) && copies.len() < MAX_LINKED {
        copies.insert(source.id, copy);
    }
}
