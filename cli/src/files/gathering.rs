//! The wait of `dfs get --when-available`.

use super::copying::{AFTERMATH, Flags};
use super::shown;
use crate::output::size;
use crate::progress::Progress;
use anyhow::{Context, ensure};
use dfs_client::paths::{Filesystem, Kind, escaped};
use dfs_client::{Gathered, Spool};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Beside the destination, under a name that the same command finds again.
fn folder(sources: &[PathBuf], destination: &Path) -> PathBuf {
    let hash = blake3::hash(format!("{sources:?}").as_bytes());
    let beside = if destination.is_dir() { destination } else { destination.parent().unwrap_or(destination) };
    beside.join(format!(".dfs-gathering-{}", &hash.to_hex()[..16]))
}

/// Returns once the spool has enough for every source.
pub async fn gather(
    fs: &Filesystem,
    sources: &[PathBuf],
    destination: &Path,
    flags: &Flags,
    limit: Duration,
) -> anyhow::Result<Spool> {
    let mut wanted = Vec::new();
    for source in sources {
        let kind = if flags.recursive { fs.lstat(source).await } else { fs.stat(source).await }?.kind;
        ensure!(
            flags.recursive || kind != Kind::Directory,
            "{}: it is a directory; copy it recursively, with -r",
            shown(source)
        );
        wanted.extend((kind != Kind::Symlink).then_some(source));
    }
    let folder = folder(sources, destination);
    let spool = Spool::open(folder.clone()).with_context(|| format!("cannot make {}", escaped(&folder)))?;
    let (progress, began) = (Progress::new("Gathering shards"), Instant::now());
    loop {
        let (round, mut at_hand, mut missing) = (Instant::now(), 0, 0);
        for source in &wanted {
            let gathered = match fs.gather(source, &spool).await {
                // An outage of the metadata servers is waited out too.
                Err(error) if error.is_outage() => Gathered { at_hand: 0, missing: 1 },
                gathered => gathered?,
            };
            (at_hand, missing) = (at_hand + gathered.at_hand, missing + gathered.missing);
        }
        if missing == 0 {
            return Ok(spool);
        }
        let left = size(missing);
        ensure!(
            began.elapsed() < limit,
            "{left} is still out of reach, and the rest is kept in {}{AFTERMATH}",
            escaped(&folder)
        );
        progress.show(at_hand, at_hand + missing, &format!("Waiting for the servers that have {left}"));
        tokio::time::sleep(Gathered::pause_after(round.elapsed())).await;
    }
}
