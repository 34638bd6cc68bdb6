//! `umount.fuse.dfs`, which `umount` runs. The kernel does not wait for the daemon at an unmount, so this does.

use crate::process;
use anyhow::{Context, bail};
use dfs_fs_mount::{control, mount_point};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

const EXIT_LIMIT: Duration = Duration::from_secs(10);

/// Unmounts a dfs mount once its changes are durable. Run it as `umount`.
#[derive(clap::Parser)]
#[command(name = "umount.dfs", version)]
pub struct Args {
    path: PathBuf,
    /// Detach at once, even if in use; the daemon goes on delivering
    #[arg(short = 'l')]
    lazy: bool,
    /// The same
    #[arg(short = 'f')]
    force: bool,
    #[arg(short = 'n', hide = true)]
    no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    verbose: bool,
    #[arg(short = 'r', hide = true)]
    read_only: bool,
    #[arg(short = 't', hide = true)]
    filesystem: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let path = mount_point::canonical(&args.path).unwrap_or(args.path);
    if args.lazy || args.force {
        return mount_point::unmount(&path, true).with_context(|| format!("cannot unmount {}", path.display()));
    }
    if drain_and_unmount(&path)? == Delivered::Some {
        bail!("{} is unmounted, but {LOSS}", path.display());
    }
    Ok(())
}

pub const LOSS: &str = "some changes made on it earlier were lost in an outage; its log says when";

#[derive(PartialEq)]
pub enum Delivered {
    All,
    Some,
}

/// Leaves the mount in place if it is in use, or if changes still wait for the servers.
pub fn drain_and_unmount(path: &Path) -> anyhow::Result<Delivered> {
    let shown = path.display();
    let daemon = match control::describe(path) {
        Err(error) if error.kind() == ErrorKind::TimedOut => {
            bail!("the daemon of {shown} does not answer: is it stopped? `umount -l` detaches it")
        }
        info => info.ok().flatten().map(|info| info.pid),
    };
    let delivered = match daemon.map(|_| control::sync(path)) {
        Some(Err(error)) if error.kind() == ErrorKind::TimedOut => {
            bail!("{shown} has changes that wait for the servers: start them, or detach it with `umount -l`")
        }
        Some(Err(error)) if error.raw_os_error() == Some(libc::EIO) => Delivered::Some,
        _ => Delivered::All,
    };
    let entry = mount_point::mounted_at(path)?;
    // Whoever still uses a dead mount has nothing left to lose.
    let lazy = entry.as_ref().is_some_and(mount_point::is_dead);
    let device = entry.map(|entry| entry.device);
    mount_point::unmount(path, lazy).map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => {
            anyhow::anyhow!("{shown} is busy: leave it in every shell, and close the programs that use it")
        }
        _ => anyhow::anyhow!("cannot unmount {shown}: {error}"),
    })?;
    // A bind mount elsewhere keeps the daemon at work.
    if let Some(pid) = daemon.filter(|_| {
        mount_point::mounts().is_ok_and(|all| all.iter().all(|entry| Some(&entry.device) != device.as_ref()))
    }) {
        process::wait_until(EXIT_LIMIT, || process::has_ended(pid as i32));
    }
    Ok(delivered)
}
