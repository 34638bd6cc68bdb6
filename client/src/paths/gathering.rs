//! Collecting files' shards over time. It is no part of the stable interface.

use super::error::At;
use super::{Filesystem, Kind, OpenOptions, Result};
use crate::{Gathered, Spool};
use std::path::Path;

impl Filesystem {
    /// The same session, reading what the spool has from there.
    #[doc(hidden)]
    #[must_use]
    pub fn with_spool(&self, spool: Spool) -> Self {
        Self { spool: Some(spool), ..self.clone() }
    }

    /// Goes once over a file or a tree, and adds the shards that can be had now to the spool. Once none is missing,
    /// [`Self::with_spool`] reads it without the block servers. No symlink below the path is followed.
    #[doc(hidden)]
    pub async fn gather(&self, path: &Path, spool: &Spool) -> Result<Gathered> {
        let (mut all, mut open) = (Gathered::default(), Vec::new());
        let mut next = Some((path.to_owned(), self.stat(path).await?.kind));
        loop {
            match next.take() {
                Some((path, Kind::Directory)) => open.push((self.list(&path).await?, path)),
                Some((path, Kind::File)) => {
                    let file = self.open(&path, OpenOptions::new().read(true)).await?;
                    let Gathered { at_hand, missing } = self.client.gather_into(file.handle, spool).await.at(&path)?;
                    all = Gathered { at_hand: all.at_hand + at_hand, missing: all.missing + missing };
                }
                _ => {}
            }
            let Some((listing, dir)) = open.last_mut() else { return Ok(all) };
            match listing.next().await? {
                Some(entry) => next = Some((dir.join(entry.name), entry.metadata.kind)),
                None => drop(open.pop()),
            }
        }
    }
}
