//! Going through a directory in order of name, in bounded memory.

use dfs_client::paths::{Entry, Filesystem, Kind, Listing, Metadata, Result};
use std::path::{Path, PathBuf};

/// A larger directory comes in sorted runs of this length.
const SORTED_ENTRIES: usize = 100_000;

struct Level {
    path: PathBuf,
    /// `None` once it has ended.
    listing: Option<Listing>,
    /// Last first.
    sorted: Vec<Entry>,
}

/// A directory comes before its entries. No symlink is followed.
pub struct Walk<'a> {
    fs: &'a Filesystem,
    recursive: bool,
    to_enter: Option<PathBuf>,
    levels: Vec<Level>,
}

impl<'a> Walk<'a> {
    pub fn new(fs: &'a Filesystem, directory: &Path, recursive: bool) -> Self {
        Self { fs, recursive, to_enter: Some(directory.into()), levels: Vec::new() }
    }

    pub async fn next(&mut self) -> Result<Option<(PathBuf, Metadata)>> {
        if let Some(path) = self.to_enter.take() {
            self.levels.push(Level { listing: Some(self.fs.list(&path).await?), path, sorted: Vec::new() });
        }
        while let Some(level) = self.levels.last_mut() {
            if level.sorted.is_empty() {
                level.refill().await?;
            }
            if let Some(Entry { name, metadata, .. }) = level.sorted.pop() {
                let path = level.path.join(name);
                self.to_enter = (self.recursive && metadata.kind == Kind::Directory).then(|| path.clone());
                return Ok(Some((path, metadata)));
            }
            self.levels.pop();
        }
        Ok(None)
    }
}

impl Level {
    async fn refill(&mut self) -> Result<()> {
        while let Some(listing) = self.listing.as_mut().filter(|_| self.sorted.len() < SORTED_ENTRIES) {
            match listing.next().await? {
                Some(entry) => self.sorted.push(entry),
                None => self.listing = None,
            }
        }
        self.sorted.sort_unstable_by(|one, other| other.name.cmp(&one.name));
        Ok(())
    }
}
