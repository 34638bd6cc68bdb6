//! `dfs remove`.

use super::status;
use crate::cluster;
use crate::consent::Consent;
use crate::output::{count, say, word};
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::status::Status;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs drain nas2-disk1 && dfs remove nas2-disk1    Retire a working disk
  dfs remove nas2-disk1 --force                    Give up on a dead one; its shards are rebuilt
  dfs remove nas2                                  Retire a metadata server")]
pub struct Args {
    /// A metadata or block server, as `dfs status` names it
    name: String,
    /// Even if it still holds shards, or too few metadata servers would be left running
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    args.cluster.with_leader(async |leader| {
        args.consent.ask(&consequence(&status::fetch(leader).await?, &args.name)?)?;
        let request = MetaRequest::Remove { name: args.name.clone(), force: args.force };
        Ok(leader.call_within(cluster::LONG_LIMIT, &request).await?)
    })?;
    Ok(say(format!(
        "{} is removed. Stop its service if that still runs; its data folder is no longer needed.\nNext: dfs status{}",
        word(&args.name),
        args.cluster.flag()
    ))?)
}

fn consequence(status: &Status, name: &str) -> anyhow::Result<String> {
    let shown = word(name);
    if status.metas.iter().any(|meta| meta.name == name) {
        let left = status.metas.iter().filter(|meta| meta.name != name).count();
        return Ok(format!("This removes the metadata server {shown} for good, which leaves {left}."));
    }
    match status.blocks.iter().filter(|block| block.name == name).map(|block| block.shards).reduce(u64::saturating_add)
    {
        Some(0) => Ok(format!("This removes the empty block server {shown} for good.")),
        Some(shards) => Ok(format!(
            "This removes the block server {shown} for good, with {} that must then be rebuilt from parity.",
            count(shards, "shard")
        )),
        None => anyhow::bail!("there is no server named {shown}: `dfs status` lists them"),
    }
}
