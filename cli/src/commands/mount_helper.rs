//! `mount.dfs`, which `mount -t dfs` runs.

use super::mount;
use crate::{Usage, cluster};
use dfs_fs_mount::{MountOptions, OptionError};
use std::path::PathBuf;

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
