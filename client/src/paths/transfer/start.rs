//! Where a transfer's copy goes.
//!
//! By `cp`'s rule, a tree that is copied to a free name would land inside its own half-made copy at the second try. So
//! until it is complete, an empty directory beside the copy marks it as the unfinished work of that source.

use super::{Tally, Transfer, partial};
use crate::paths::error::Cause;
use crate::paths::{Kind, Result};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

fn ends_with(path: &Path, ending: &[u8]) -> bool {
    path.as_os_str().as_bytes().ends_with(ending)
}

fn parent(path: &Path) -> PathBuf {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => ".".into(),
        parent => parent.unwrap_or(path).into(),
    }
}

impl Transfer<'_> {
    pub(super) async fn run(self, from: &Path, to: &Path) -> Result<Tally> {
        let source = self.source.look(from, !self.options.recursive).await?;
        let is_tree = source.kind == Kind::Directory;
        if is_tree && !self.options.recursive {
            return Err(self.source.error(from, Cause::new(libc::EISDIR, "it is a directory; copy it recursively")));
        } else if source.kind == Kind::Special {
            let text = "a FIFO, a socket or a device cannot be copied; save its bytes to a file first";
            return Err(self.source.error(from, Cause::new(libc::EINVAL, text)));
        }

        let marker = partial::beside(to, from.components().collect::<PathBuf>().join("").as_os_str());
        let found = self.target.probe(to, true).await?;
        let may_mark = is_tree && self.options.nest && to.file_name().is_some();
        let mut marked = may_mark && self.target.probe(&marker, false).await?.is_some();
        let to = match from.file_name().filter(|_| self.options.nest && !marked && !ends_with(from, b"/.")) {
            _ if found.as_ref().is_none_or(|found| found.kind != Kind::Directory) => to.to_owned(),
            Some(name) => to.join(name),
            // With a slash, it may be a symlink to the directory.
            None => to.join(""),
        };
        if found.is_none() {
            // Even a dry run tells of a directory that is missing.
            let needed =
                if !is_tree && (ends_with(&to, b"/") || ends_with(&to, b"/.")) { to.clone() } else { parent(&to) };
            self.target.look(&needed, true).await?;
        }

        if is_tree {
            if may_mark && found.is_none() && !marked && !self.options.dry_run {
                self.target.make_directory(&marker).await.map_err(|error| error.concerning(&to))?;
                self.target.settle(&parent(&to)).await?;
                marked = true;
            }
            self.copy_tree(from, &to, source).await?;
        } else {
            self.copy_leaf(from, &to, &source, self.target.probe(&to, false).await?).await?;
        }
        if !self.options.dry_run {
            if marked {
                self.target.remove_name(&marker).await?;
            }
            self.target.settle(&parent(&to)).await?;
        }
        Ok(self.tally.into_inner())
    }
}
