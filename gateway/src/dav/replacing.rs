//! COPY and MOVE onto something that exists.
//!
//! The library removes the destination first, and may then fail. So that removal is only noted, and is made here once
//! what is to replace it has arrived.

use super::{Visit, failure};
use crate::problem::Problem;
use dav_server::fs::FsResult;
use dfs_client::paths::{Filesystem, Kind, Result};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

pub enum Arrival {
    Move(PathBuf),
    Copy(PathBuf),
    EmptyDirectory,
}

impl Arrival {
    async fn at(&self, fs: &Filesystem, to: &Path) -> Result<()> {
        match self {
            Self::Move(from) => fs.rename_new(from, to).await,
            Self::Copy(from) => fs.clone_tree(from, to).await,
            Self::EmptyDirectory => fs.mkdir(to).await,
        }
    }

    async fn instead_of(&self, fs: &Filesystem, to: &Path) -> Result<()> {
        let is_directory = async |path: &Path| fs.lstat(path).await.map(|found| found.kind == Kind::Directory);
        let replaces_directory = is_directory(to).await?;
        if let Self::Move(from) = self
            && !replaces_directory
            && !is_directory(from).await?
        {
            return fs.rename(from, to).await;
        }
        // It is not hidden, since after a crash it may be all that is left of the source.
        let beside = to.with_file_name(format!("dfs-arriving-{:016x}", rand::random::<u64>()));
        self.at(fs, &beside).await?;
        let replaced = async {
            if replaces_directory || is_directory(&beside).await? {
                fs.remove_all(to).await?;
            }
            fs.rename(&beside, to).await
        };
        let replaced = replaced.await;
        if replaced.is_err() {
            let _ = match self {
                Self::Move(from) => fs.rename_new(&beside, from).await,
                _ => fs.remove_all(&beside).await,
            };
        }
        replaced
    }
}

impl Visit {
    pub(super) fn is_destination(&self, path: &Path) -> bool {
        self.destination.as_deref() == Some(path)
    }

    /// If the caller hangs up, it still finishes or clears up.
    pub(super) async fn bring(&self, arrival: Arrival, to: PathBuf) -> FsResult<()> {
        let (fs, replaces) = (self.fs.clone(), self.is_destination(&to) && self.replaces.load(Relaxed));
        let brought =
            async move { if replaces { arrival.instead_of(&fs, &to).await } else { arrival.at(&fs, &to).await } };
        tokio::spawn(brought).await.map_err(|error| failure(Problem::unavailable(error)))?.map_err(failure)
    }
}
