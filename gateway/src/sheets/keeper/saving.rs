//! Writes the document to a new file, and swaps that for the old one.

use super::{Keeper, Known, Version, WANTS_UTF8};
use crate::problem::Answer;
use crate::sheets::finding::annotate;
use crate::sheets::off_thread;
use crate::sheets::store::{Head, STAMP_XATTR};
use dfs_client::paths::File;
use dfs_sheet::{DIALECT_XATTR, Rendered, Unreadable};
use std::sync::Arc;

/// Why the file stays behind for now, in words for the people in the sheet.
type Outcome<T> = Answer<Result<T, String>>;

fn outcome<T>(result: dfs_client::paths::Result<T>) -> Result<T, String> {
    // Without the path, which visitors to a share must not learn.
    result.map_err(|error| format!("the file cannot be written: {}", std::io::Error::from_raw_os_error(error.errno())))
}

impl Keeper<'_> {
    pub(super) async fn save(&mut self) -> Outcome<()> {
        let (Some(file), Some(known)) = (self.file.clone(), &self.known) else { return Ok(Ok(())) };
        let (old, version, is_foreign, mut live) =
            (known.base.clone(), known.version, known.is_foreign, self.room.live().await?);
        let (table, upto, editor) = (live.document.table(), live.edited, live.last_editor);
        let converts = live.document.meta(WANTS_UTF8).is_some() && !old.csv().dialect.encoding.is_unicode();
        drop(live);
        let earlier = old.clone();
        let rendered = off_thread(move || {
            let rendered = if converts { earlier.in_utf8()?.render(&table) } else { earlier.render(&table) }?;
            let bytes = rendered.base.csv().to_bytes();
            dfs_sheet::require_bytes(bytes.len() as u64)?;
            Ok::<_, Unreadable>((rendered.base.csv().dialect.note(&bytes), blake3::hash(&bytes), rendered, bytes))
        });
        let (note, hash, Rendered { base, misfit }, bytes) = match rendered.await? {
            Ok(rendered) => rendered,
            Err(too_large) => return Ok(Err(too_large.to_string())),
        };
        let xattrs = [(DIALECT_XATTR, note), (STAMP_XATTR, self.head.stamp(self.room.folder.id, upto))];
        let (dialect, base) = (base.csv().dialect, Arc::new(base));
        let known = if old.is_of(base.csv()) {
            annotate(&file, &xattrs).await?;
            Known { version, base, is_foreign }
        } else {
            let (new, written) = match self.replace(&file, version, &bytes, &xattrs, editor).await? {
                Ok(Some(replaced)) => replaced,
                other => return Ok(other.map(drop)),
            };
            self.retired.add(file, Known { version, base: old, is_foreign }, self.room);
            self.file = Some(new.into());
            Known { version: written, base, is_foreign: false }
        };
        let inodes = [known.version.inode; 2];
        (self.known, self.saved, self.misfit) = (Some(known), upto, Some(misfit));
        self.excuse_own_changes().await?;
        self.write_head(Head { inodes, dialect, upto, hash: Some(hash.to_string()), ..self.head.clone() }).await.map(Ok)
    }

    /// Names and xattrs move the time of the last change, which would make the file look new.
    async fn excuse_own_changes(&mut self) -> Answer<()> {
        if let (Some(file), Some(known)) = (&self.file, &mut self.known) {
            let now = Version::of(&file.stat().await?);
            known.version = if now.has_bytes_of(known.version) { now } else { known.version };
        }
        Ok(())
    }

    /// `None` if the file has changed meanwhile, which is merged first.
    async fn replace(
        &mut self,
        old: &File,
        version: Version,
        bytes: &[u8],
        xattrs: &[(&str, String)],
        editor: u32,
    ) -> Outcome<Option<(File, Version)>> {
        let (folder, path) = (&self.room.folder, self.head.path.0.clone());
        // Whoever may write the file may edit it, even where they could not replace it.
        let fs = folder.store.fs.in_the_name_of(editor);
        let written = async {
            let draft = fs.draft(&path, true).await?;
            draft.write_at(0, bytes).await?;
            draft.sync().await?;
            Ok((Version::of(&draft.stat().await?), draft))
        };
        let (written, draft) = match outcome(written.await) {
            Ok(written) => written,
            Err(why) => return Ok(Err(why)),
        };
        let inodes = [version.inode, written.inode];
        folder.store.create(&folder.path("lineage")).await?.append(inodes.map(u64::to_le_bytes).as_flattened()).await?;
        self.write_head(Head { inodes, ..self.head.clone() }).await?;
        if old.is_locked().await? {
            return Ok(Err("another program has locked the file".into()));
        } else if Version::of(&old.stat().await?) != version {
            return Ok(Ok(None));
        }
        Ok(outcome(fs.swap(&draft, old, &path, xattrs).await).map(|is_swapped| is_swapped.then_some((draft, written))))
    }
}
