//! `dfs set`.

use crate::{cluster, process};
use dfs_common::wire::meta::MetaRequest;

#[derive(clap::Args)]
#[command(after_help = "Settings:
  delete-grace  How long the data of removed and overwritten files stays on disk, such as 5s, 10m or 7d
  ec            The erasure code of new stripes, such as 4+2

`dfs status --json` shows their values.")]
pub struct Args {
    key: String,
    value: String,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(Args { key, value, cluster }: Args) -> anyhow::Result<()> {
    dfs_meta_server::state::Settings::canonical(&key, &value).map_err(crate::Usage)?;
    let config = cluster.load(None)?;
    process::single_thread()?
        .block_on(async { cluster::call(&cluster::link(&config)?, MetaRequest::Set { key, value }).await.map(drop) })
}
