//! `dfs meta-server` and `dfs block-server`.

use crate::process;
use dfs_common::config;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// The server's configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

impl Args {
    fn beside_config(&self, path: &Path) -> PathBuf {
        self.config.parent().unwrap_or(Path::new("")).join(path)
    }
}

fn serve(server: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    process::log_to(std::io::stderr);
    process::raise_open_file_limit()?;
    process::single_thread()?.block_on(server)
}

pub fn run_meta(args: Args) -> anyhow::Result<()> {
    let mut config: dfs_meta_server::Config = config::load(&args.config)?;
    config.data = args.beside_config(&config.data);
    serve(async { dfs_meta_server::run(config, process::stop_signal()?).await })
}

pub fn run_block(args: Args) -> anyhow::Result<()> {
    let mut config: dfs_block_server::Config = config::load(&args.config)?;
    config.data = args.beside_config(&config.data);
    serve(async { dfs_block_server::run(config, process::stop_signal()?).await })
}
