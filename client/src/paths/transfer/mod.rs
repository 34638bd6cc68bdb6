//! Uploads and downloads: one resumable copy, from either [`Side`] to the other.

mod contents;
mod local;
mod partial;
mod remote;
mod side;
mod start;
mod tree;

use super::{Filesystem, Result};
use local::Local;
use parking_lot::Mutex;
use side::Side;
use std::path::Path;
use std::sync::Arc;
use tokio::sync::Semaphore;

/// Files of more than one chunk that are copied at once.
const MAX_STREAMS: usize = 4;

type Observer = Arc<dyn Fn(&Tally) + Send + Sync>;

/// What a transfer has done so far, or in a dry run, would do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Files and symlinks that are complete at the destination.
    pub files: u64,
    /// Of those, the ones that took the place of something else.
    pub replaced: u64,
    /// Directories that are complete.
    pub directories: u64,
    /// FIFOs, sockets, devices and other transfers' partial files, none of which are copied.
    pub skipped: u64,
    /// Bytes of files that are at the destination, holes included.
    pub bytes: u64,
    /// Of those, the ones that were there before. A dry run counts only whole files.
    pub reused_bytes: u64,
}

/// How to upload or download.
#[derive(Clone, Default)]
pub struct TransferOptions {
    recursive: bool,
    replace: bool,
    nest: bool,
    dry_run: bool,
    observer: Option<Observer>,
}

impl TransferOptions {
    /// For one file, to a name that is free.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows a directory as the source, and copies a source that is a symlink instead of following it.
    #[must_use]
    pub fn recursive(self, recursive: bool) -> Self {
        Self { recursive, ..self }
    }

    /// Replaces files and symlinks that differ from their source, instead of failing with `EEXIST`.
    #[must_use]
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// As `cp` does, puts the copy inside a destination that is a directory, under the source's name; unless that
    /// directory is itself the unfinished copy.
    #[must_use]
    pub fn nest(self, nest: bool) -> Self {
        Self { nest, ..self }
    }

    /// Changes nothing, and only counts.
    #[must_use]
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    /// `observer` is called whenever the tally grows. It must not block.
    #[must_use]
    pub fn on_progress(self, observer: impl Fn(&Tally) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }
}

impl std::fmt::Debug for TransferOptions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut options = f.debug_struct("TransferOptions");
        options.field("recursive", &self.recursive).field("replace", &self.replace);
        options.field("nest", &self.nest).field("dry_run", &self.dry_run).finish_non_exhaustive()
    }
}

/// One run. Its methods are in `start`, `tree` and `contents`.
struct Transfer<'a> {
    source: &'a dyn Side,
    target: &'a dyn Side,
    options: TransferOptions,
    tally: Mutex<Tally>,
    streams: Semaphore,
}

impl<'a> Transfer<'a> {
    fn new(source: &'a dyn Side, target: &'a dyn Side, options: TransferOptions) -> Self {
        Self { source, target, options, tally: Mutex::default(), streams: Semaphore::new(MAX_STREAMS) }
    }

    fn count(&self, add: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.lock();
        add(&mut tally);
        self.options.observer.iter().for_each(|observer| observer(&tally));
    }
}

impl Filesystem {
    /// Copies a file or a tree from this machine into the cluster, and returns once all of it is durable.
    ///
    /// Modes, times, symlinks and holes are kept; owners, xattrs and hard links are not. A directory is merged into one
    /// that exists.
    ///
    /// Each file is written beside its place as `.dfs-partial-…`, and renamed when it is whole. After a failure, a crash
    /// or a dropped future, the same call goes on where that one stopped, but starts a file afresh if its source has
    /// changed. A source that changes while it is read fails the call with `EAGAIN`.
    pub async fn upload(
        &self,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
        options: TransferOptions,
    ) -> Result<Tally> {
        Transfer::new(&Local, self, options).run(from.as_ref(), to.as_ref()).await
    }

    /// As [`Self::upload`], from the cluster to this machine. Local files are the process's own, whoever is acting.
    pub async fn download(
        &self,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
        options: TransferOptions,
    ) -> Result<Tally> {
        Transfer::new(self, &Local, options).run(from.as_ref(), to.as_ref()).await
    }
}
