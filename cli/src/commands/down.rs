//! `dfs down`.

use super::umount_helper::{self, Delivered};
use crate::local::{Folder, GATEWAY};
use crate::output::{ERROR_PREFIX, quoted, say};
use crate::process;
use anyhow::Context;
use dfs_fs_mount::{control, mount_point};
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

/// For daemons that were unmounted without a wait, and are still delivering.
const DRAIN_LIMIT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// The folder that `dfs up` was given
    dir: Option<PathBuf>,
    /// Stop even if a mount is in use, or cannot deliver its changes
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let folder = Folder::at(args.dir.as_deref())?;
    stop(&folder, args.force)?;
    Ok(say(format!("Stopped. The data stays in {}.", quoted(folder.path())))?)
}

pub fn stop(folder: &Folder, force: bool) -> anyhow::Result<()> {
    let missing =
        || format!("there is no cluster in {}: name the folder that `dfs up` was given", folder.path().display());
    folder.load()?.with_context(missing)?;
    let _turn = folder.lock()?;
    let plan = folder.load()?.with_context(missing)?;
    for entry in folder.mounts(&plan)?.into_iter().rev() {
        let daemon = control::describe(&entry.path).ok().flatten().map(|info| info.pid);
        match umount_helper::drain_and_unmount(&entry.path) {
            Ok(Delivered::All) => {}
            Ok(Delivered::Some) => eprintln!("{ERROR_PREFIX}{}: {}", quoted(&entry.path), umount_helper::LOSS),
            Err(error) if !force => anyhow::bail!("{error}. `dfs down --force` stops the cluster all the same"),
            Err(_) => match daemon {
                // It detaches itself, delivers what it can, and ends.
                Some(pid) => nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid as i32), nix::sys::signal::SIGTERM)?,
                None => mount_point::unmount(&entry.path, true)?,
            },
        }
    }
    folder.stop_servers([GATEWAY].into_iter())?;
    let in_use = File::open(folder.path())?;
    if !process::wait_until(DRAIN_LIMIT, || in_use.try_lock().is_ok() || !folder.has_running_meta(&plan)) {
        eprintln!("{ERROR_PREFIX}a mount of this cluster is still running; it waits for the next `dfs up`");
    }
    drop(in_use);
    folder.stop_servers(plan.servers.iter().map(|server| &*server.name))
}
