//! Collecting files' shards over time. It is no part of the stable interface.

use super::error::At;
use super::{Filesystem, Kind, Listing, OpenOptions, Result};
use crate::{Gathered, Spool};
use std::path::{Path, PathBuf};

impl Filesystem {
    /// The same session, reading what the spool has from there.
    #[doc(hidden)]
    #[must_use]
    pub fn with_spool(&self, spool: Spool) -> Self {
        Self { spool: Some(spool), ..self.clone() }
    }

    /// Goes once over a file or a tree, and adds the shards that can be had now to the spool. Once none is missing,
    /// [`Self::with_spool`] reads it without the block servers. No symlink below the path is followed, and what is
    /// removed below it meanwhile is left out.
    #[doc(hidden)]
    pub async fn gather(&self, path: &Path, spool: &Spool) -> Result<Gathered> {
        let (mut all, mut open) = (Gathered::default(), Vec::new());
        self.gather_one(path.into(), self.stat(path).await?.kind, spool, &mut all, &mut open).await?;
        while let Some((listing, dir)) = open.last_mut() {
            let outcome = match listing.next().await {
                Ok(Some(entry)) => {
                    self.gather_one(dir.join(entry.name), entry.metadata.kind, spool, &mut all, &mut open).await
                }
                end => {
                    open.pop();
                    end.map(drop)
                }
            };
            match outcome {
                Err(error) if matches!(error.errno(), libc::ENOENT | libc::ESTALE) => {}
                outcome => outcome?,
            }
        }
        Ok(all)
    }

    /// A directory is only opened.
    async fn gather_one(
        &self,
        path: PathBuf,
        kind: Kind,
        spool: &Spool,
        all: &mut Gathered,
        open: &mut Vec<(Listing, PathBuf)>,
    ) -> Result<()> {
        if kind == Kind::Directory {
            open.push((self.list(&path).await?, path));
        } else if kind == Kind::File {
            let file = self.open(&path, OpenOptions::new().read(true)).await?;
            let Gathered { at_hand, missing } = self.client.gather_into(file.handle, spool).await.at(&path)?;
            *all = Gathered { at_hand: all.at_hand + at_hand, missing: all.missing + missing };
        }
        Ok(())
    }
}
