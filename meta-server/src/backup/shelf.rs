//! A server's folder of scheduled backups. Whoever leads writes the next one, so each server clears out its own. All
//! of this blocks.

use super::file::{DRAFT_PREFIX, Writer};
use crate::raft::snapshot;
use crate::state::Txn;
use dfs_common::MIB;
use dfs_common::clock::Timestamp;
use dfs_common::kv::Kv;
use dfs_common::units::write_time;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

/// The folder may share a disk with the server's stores, which must not run out of room.
const SPARE_BYTES: u64 = 128 * MIB as u64;

/// Names sort by time.
pub fn path(folder: &Path, generation: u32, taken: Timestamp) -> PathBuf {
    folder.join(write_time(taken) + &suffix(generation))
}

fn suffix(generation: u32) -> String {
    format!("-{generation:08x}.dfs-backup")
}

fn names(folder: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        files => Ok(files?.filter_map(|file| file.ok()?.file_name().into_string().ok()).collect()),
    }
}

/// Makes the folder if need be, and returns its canonical path.
pub fn prepare(folder: &Path) -> io::Result<PathBuf> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    folder.canonicalize()
}

pub fn write(folder: &Path, path: &Path, state: Arc<dyn Kv>, taken: Timestamp) -> io::Result<()> {
    let needed = state.disk_bytes()? + SPARE_BYTES;
    if crate::process::disk_space(folder)?.free_bytes < needed {
        let problem = format!("its disk has less than {} MiB free", needed / MIB as u64);
        return Err(io::Error::new(io::ErrorKind::StorageFull, problem));
    }
    for draft in names(folder)?.iter().filter(|name| name.starts_with(DRAFT_PREFIX)) {
        let abandoned = folder.join(draft).metadata()?.modified()?.elapsed().is_ok_and(|idle| idle > super::STEP_LIMIT);
        if abandoned {
            fs::remove_file(folder.join(draft))?;
        }
    }
    let mut writer = Writer::create(path)?;
    writer.append(&taken.seconds)?;
    snapshot::export(state)?.try_for_each(|chunk| writer.append(&chunk?))?;
    writer.finish()
}

/// Deletes the files of this generation's backups that are no longer retained. Those from before a restore stay.
pub fn prune(folder: &Path, state: &dyn Kv) -> io::Result<()> {
    // Listed first: a backup has its record before it has its file.
    let names = names(folder)?;
    state.with_view(&mut |view| {
        let state = Txn::new(view);
        let (suffix, retained) = (suffix(state.totals()?.generation), state.backups()?);
        // A state that is being replaced, or is still behind after a restart, may lack records.
        let is_past = |name: &String| {
            let newest = retained.iter().rfind(|backup| backup.scheduled && backup.sealed.is_some());
            newest.is_some_and(|newest| newest.place.rsplit('/').next().is_some_and(|newest| &name[..] < newest))
        };
        if snapshot::is_installing(view)? {
            return Ok(());
        }
        let retains = |name: &String| retained.iter().any(|backup| backup.place.ends_with(name));
        let mut surplus = names.iter().filter(|name| name.ends_with(&suffix) && is_past(name) && !retains(name));
        surplus.try_for_each(|name| fs::remove_file(folder.join(name)))
    })
}
