//! `mount.dfs`, which `mount -t dfs` runs.

use super::mount;
use crate::{Usage, cluster};
use anyhow::Context;
use dfs_fs_mount::{MountOptions, OptionError, control};
use nix::mount::MsFlags;
use std::path::{Path, PathBuf};

/// Mounts a dfs cluster. Run it as `mount -t dfs`.
#[derive(clap::Parser)]
#[command(name = "mount.dfs", version)]
pub struct Args {
    /// HOST[:PORT][,HOST…]:/[SUBDIR]
    source: String,
    path: PathBuf,
    /// As for `dfs mount`, and config=FILE [default: /etc/dfs/client.toml]
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(short = 's')]
    sloppy: bool,
    /// Do everything but mount
    #[arg(short = 'f')]
    fake: bool,
    #[arg(short = 'n', hide = true)]
    no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    verbose: bool,
    #[arg(short = 't', hide = true)]
    filesystem: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut options: Vec<String> = args.options.iter().flat_map(|list| list.split(',')).map(String::from).collect();
    if options.iter().any(|word| word == "remount") {
        return if args.fake { Ok(()) } else { remount(&args.path, &options) };
    }
    options.retain(|word| {
        !args.sloppy || !matches!(MountOptions::parse(std::slice::from_ref(word)), Err(OptionError::Unknown(_)))
    });
    let config = MountOptions::parse(&options).map_err(|error| Usage(error.to_string()))?.config;
    if args.fake {
        return Ok(());
    }
    let config = config.unwrap_or(cluster::SYSTEM_CONFIG.into());
    mount::run(mount::Args { config, path: args.path, options, source: Some(args.source), ..Default::default() })
}

/// Only the kernel's own flags can change on a live mount.
fn remount(path: &Path, options: &[String]) -> anyhow::Result<()> {
    let known = [
        ("ro", MsFlags::MS_RDONLY),
        ("nosuid", MsFlags::MS_NOSUID),
        ("nodev", MsFlags::MS_NODEV),
        ("noexec", MsFlags::MS_NOEXEC),
    ];
    let wanted = known.into_iter().filter(|(name, _)| options.iter().any(|word| word == name));
    let flags = wanted.fold(MsFlags::MS_REMOUNT, |flags, (_, flag)| flags | flag);
    nix::mount::mount(None::<&str>, path, None::<&str>, flags, None::<&str>)
        .with_context(|| format!("cannot remount {}", path.display()))?;
    control::sync(path)
        .with_context(|| format!("{} is remounted, but its changes are not all delivered", path.display()))
}
