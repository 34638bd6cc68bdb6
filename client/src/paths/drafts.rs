//! Files that take their place only once they are whole. It is no part of the stable interface.

use super::error::{At, Attempt};
use super::resolve::{Last, Place};
use super::{File, Filesystem, OpenOptions, Result, new_partial_name};
use crate::Stat;
use dfs_common::namespace::{
    ACL_ACCESS, AttrPatch, Kind, Name, Refusal, RenameMode, SEARCH, SetXattr, WRITE, XattrMode,
};
use std::path::Path;
use std::time::SystemTime;

impl Filesystem {
    /// As writing does, it follows a symlink, and needs permission on the file that is there.
    async fn place_for_draft(&self, path: &Path, replace: bool) -> Attempt<Place> {
        let place = self.resolve(path, if replace { Last::Follow } else { Last::Keep }).await?;
        // A visitor who is not confined has been lent this one path.
        if self.visitor.is_some() && self.top == self.client.rights().top && place.path() != path {
            return Err(Refusal::NotFound.into());
        }
        match place.found.as_ref().filter(|_| replace) {
            Some(old) => {
                old.inode.require_file()?;
                self.require_access(old, WRITE).await?;
                self.require_unlink(&place.dir, old).await?;
            }
            None if place.wants_directory => return Err(Refusal::IsDirectory.into()),
            None => {
                place.vacant()?;
                self.require_access(&place.dir, WRITE | SEARCH).await?;
            }
        }
        Ok(place)
    }

    /// A file without a name, which leaves nothing behind unless it is published. It fails now if that would.
    #[doc(hidden)]
    pub async fn draft(&self, path: &Path, replace: bool) -> Result<File> {
        let (place, new) =
            (self.place_for_draft(path, replace).await.at(path)?, self.identity.new_inode(Kind::File, 0o666));
        let (found, opened) = self.acting(self.client.create(place.dir.id, None, &new, true)).await.at(path)?;
        let options = OpenOptions::new().read(true).write(true);
        Ok(File::new(self, path, self.uncounted(found).id, opened.handle, &options))
    }

    /// Gives a draft, or a file that was opened by a name of its own, this path. A file that it replaces goes to the
    /// trash, and leaves it its owner, permissions and xattrs.
    #[doc(hidden)]
    pub async fn publish(&self, draft: &File, path: &Path, replace: bool, modified: Option<SystemTime>) -> Result<()> {
        let place = self.place_for_draft(path, replace).await.at(path)?;
        let (dir, name) = (place.dir.id, place.name().at(path)?);
        if let Some(old) = &place.found {
            self.inherit(old, draft).await.at(path)?;
        }
        if let Some(time) = modified {
            let patch = AttrPatch { mtime: Some(time.into()), ..AttrPatch::default() };
            self.acting(self.client.set_attributes(draft.inode, &patch, None)).await.at(path)?;
        }
        // With nothing in the way, the link below is the one commit, and it follows the bytes in the log.
        if draft.stat().await?.links == 0 && place.found.is_none() {
            self.uncounted(self.acting(self.client.link(draft.inode, dir, name)).await.at(path)?);
            return draft.sync().await;
        }
        draft.sync().await?;
        let mode = if place.found.is_some() { RenameMode::Replace } else { RenameMode::NoReplace };
        let is_unnamed = draft.stat().await?.links == 0;
        let (from_dir, from_name) = if is_unnamed {
            let hidden = Name::new(new_partial_name().as_bytes()).at(path)?;
            self.uncounted(self.acting(self.client.link(draft.inode, dir, &hidden)).await.at(path)?);
            (dir, hidden)
        } else {
            let from = self.resolve(&draft.path, Last::Keep).await.at(path)?;
            from.found.as_ref().filter(|found| found.id == draft.inode).ok_or(Refusal::NotFound).at(path)?;
            (from.dir.id, from.name().at(path)?.clone())
        };
        let renamed = self.acting(self.client.rename((from_dir, &from_name), (dir, name), mode)).await;
        if renamed.is_err() && is_unnamed {
            let _ = self.acting(self.client.remove(from_dir, &from_name, false)).await;
        }
        renamed.at(path)
    }

    /// All that a write in place would have kept.
    pub(super) async fn inherit(&self, Stat { id, inode: old, .. }: &Stat, draft: &File) -> Attempt<()> {
        let (inode, made) = (draft.inode, self.client.stat(draft.inode).await?.inode);
        if old.has_xattrs() || made.has_xattrs() {
            let kept = self.client.with_xattrs(*id, Clone::clone).await?;
            let has_acl = self.client.with_xattrs(inode, |xattrs| xattrs.contains_key(ACL_ACCESS)).await?;
            let kept = kept.into_iter().filter(|(name, _)| name.starts_with(b"user.") || name == ACL_ACCESS);
            let edits = has_acl
                .then(|| (ACL_ACCESS.into(), None))
                .into_iter()
                .chain(kept.map(|(name, value)| (name, Some(value))));
            for (name, value) in edits.collect::<Vec<_>>() {
                let set = SetXattr { inode, name, value, mode: XattrMode::Any, clear_set_gid: false };
                self.acting(self.client.set_xattr(&set)).await?;
            }
        }
        let (mode, uid, gid) = (old.mode & 0o777, old.uid, old.gid);
        if (made.mode, made.uid, made.gid) != (mode, uid, gid) {
            let patch = AttrPatch { mode: Some(mode), uid: Some(uid), gid: Some(gid), ..AttrPatch::default() };
            self.acting(self.client.set_attributes(inode, &patch, None)).await?;
        }
        Ok(())
    }
}
