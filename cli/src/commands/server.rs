//! `dfs meta-server` and `dfs block-server`.

use crate::{monitoring, process, supervisor};
use dfs_common::config;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "It runs until SIGTERM, and logs to standard error. $DFS_LOG sets the filter, as in dfs=debug.")]
pub struct Args {
    /// The server's configuration, as `dfs init` or `dfs join` wrote it
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub fn beside(config: &Path, path: &Path) -> PathBuf {
    config.parent().unwrap_or(Path::new("")).join(path)
}

pub fn run_meta(args: Args) -> anyhow::Result<()> {
    let mut config: dfs_meta_server::Config = config::load(&args.config)?;
    config.data = beside(&args.config, &config.data);
    config.backups = config.backups.map(|folder| beside(&args.config, &folder));
    let metrics = config.metrics;
    serve(async { dfs_meta_server::run(config, || ready(metrics), stop()?).await })
}

pub fn run_block(args: Args) -> anyhow::Result<()> {
    let mut config: dfs_block_server::Config = config::load(&args.config)?;
    config.data = beside(&args.config, &config.data);
    let metrics = config.metrics;
    serve(async { dfs_block_server::run(config, || ready(metrics), stop()?).await })
}

fn serve(server: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    process::log_to(std::io::stderr);
    process::raise_open_file_limit()?;
    process::single_thread()?.block_on(async {
        tokio::spawn(dfs_common::net::keep_vigil());
        tokio::select! {
            ended = server => ended,
            never = supervisor::feed_watchdog() => match never {},
        }
    })
}

/// By now the server holds its data folder, so a predecessor has let go of the metrics port.
fn ready(metrics: Option<SocketAddr>) {
    if let Some(address) = metrics
        && let Err(error) = monitoring::serve(address)
    {
        tracing::warn!("going on without metrics: {error}");
    }
    supervisor::notify("READY=1");
}

fn stop() -> std::io::Result<impl Future<Output = ()>> {
    let signal = process::stop_signal()?;
    Ok(async {
        signal.await;
        supervisor::notify("STOPPING=1");
    })
}
