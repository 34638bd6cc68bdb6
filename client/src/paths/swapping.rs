//! Replacing a file that others may be replacing too. It is no part of the stable interface.

use super::error::{At, Attempt};
use super::resolve::Last;
use super::{File, Filesystem, Result, new_partial_name};
use crate::Stat;
use dfs_common::namespace::{Name, Refusal, RenameMode, SEARCH, WRITE, Xattrs};
use std::path::Path;

impl Filesystem {
    /// As [`Self::publish`], but only in the place of `old`, and with these `user.` xattrs over those that it inherits.
    /// If the path leads to anything else by then, or its permissions or xattrs have changed, that stays, and the answer
    /// is `false`.
    #[doc(hidden)]
    pub async fn swap(&self, draft: &File, old: &File, path: &Path, xattrs: &[(&str, String)]) -> Result<bool> {
        let place = self.resolve(path, Last::Keep).await.at(path)?;
        let Some(found) = place.found.as_ref().filter(|found| found.id == old.inode) else { return Ok(false) };
        self.require_access(&place.dir, WRITE | SEARCH).await.at(path)?;
        self.require_unlink(&place.dir, found).await.at(path)?;
        let inherited = self.heritage(found).await.at(path)?;
        self.inherit(found, draft).await.at(path)?;
        for (name, value) in xattrs {
            draft.set_user_xattr(name, value).await?;
        }
        draft.sync().await?;
        let (dir, name) = (place.dir.id, place.name().at(path)?);
        let hidden = Name::new(new_partial_name().as_bytes()).at(path)?;
        self.uncounted(self.acting(self.client.link(draft.inode, dir, &hidden)).await.at(path)?);
        let exchange = || self.acting(self.client.rename((dir, &hidden), (dir, name), RenameMode::Exchange));
        let swapped = async {
            match exchange().await {
                Err(crate::Error::Refused(Refusal::NotFound)) => return Ok(false),
                exchanged => exchanged?,
            }
            let is_expected = match self.child(&place.dir, &hidden).await? {
                Some(displaced) => displaced.id == old.inode && self.heritage(&displaced).await? == inherited,
                None => true,
            };
            if !is_expected {
                exchange().await?;
            }
            Attempt::Ok(is_expected)
        };
        let swapped = swapped.await;
        let _ = self.acting(self.client.remove(dir, &hidden, false)).await;
        swapped.at(path)
    }

    async fn heritage(&self, Stat { id, inode, .. }: &Stat) -> Attempt<(u16, u32, u32, Xattrs)> {
        Ok((inode.mode, inode.uid, inode.gid, self.client.with_xattrs(*id, Clone::clone).await?))
    }
}

impl File {
    /// Its first bytes, up to `most`.
    #[doc(hidden)]
    pub async fn read_up_to(&self, most: u64) -> Result<Vec<u8>> {
        let mut all = Vec::with_capacity(self.stat().await?.size.min(most) as usize);
        loop {
            let bytes = self.read_at(all.len() as u64, (most - all.len() as u64) as usize).await?;
            all.extend_from_slice(&bytes);
            if bytes.is_empty() || all.len() as u64 == most {
                return Ok(all);
            }
        }
    }
}
