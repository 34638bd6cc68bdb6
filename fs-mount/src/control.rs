//! How commands talk to a mount: through extended attributes that no listing shows.

use crate::stats::Snapshot;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) const INFO: &str = "system.dfs.mount";
pub(crate) const STATS: &str = "system.dfs.stats";
pub(crate) const SYNC: &str = "system.dfs.sync";
/// The daemon answers [`INFO`] and [`STATS`] without the servers, so only a stopped one is slower than this.
const INFO_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MountInfo {
    pub cluster: String,
    pub config: PathBuf,
    /// The metadata servers that it was told of.
    pub metas: Vec<String>,
    pub pid: u32,
    /// Where it serves `/metrics` and `/health`.
    pub metrics: Option<SocketAddr>,
    /// Of the path that was asked about; 0 while the mount waits for its first word from the servers.
    pub inode: u64,
}

/// `None` if the path is not on a dfs mount.
pub fn describe(path: &Path) -> io::Result<Option<MountInfo>> {
    ask(path, INFO)
}

/// What the mount has done since it began. `None` if the path is not on a dfs mount.
pub fn stats(path: &Path) -> io::Result<Option<Snapshot>> {
    ask(path, STATS)
}

fn ask<T: DeserializeOwned>(path: &Path, name: &'static str) -> io::Result<Option<T>> {
    let (sender, receiver) = std::sync::mpsc::channel();
    let path = path.to_owned();
    std::thread::spawn(move || sender.send(xattr::get_deref(path, name)));
    match receiver.recv_timeout(INFO_LIMIT).map_err(|_| io::Error::from(io::ErrorKind::TimedOut))? {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(None),
        value => value?.map(|json| serde_json::from_slice(&json).map_err(io::Error::other)).transpose(),
    }
}

/// Returns once all that the mount has accepted is durable. Fails with [`io::ErrorKind::TimedOut`] if some of it
/// still waits for the servers, and with `EIO` if some was lost.
pub fn sync(path: &Path) -> io::Result<()> {
    xattr::get_deref(path, SYNC).map(drop)
}
