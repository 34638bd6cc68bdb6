//! `dfs drain`.

use super::status;
use crate::cluster;
use crate::output::{count, say, size, span, word};
use crate::progress::Progress;
use anyhow::{Context, ensure};
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::session::RENEW_INTERVAL;
use dfs_common::wire::status::Status;
use std::time::{Duration, Instant};

/// Mounts hear of a drain at their next renewal, and may place shards there until then.
const SETTLE_TIME: Duration = RENEW_INTERVAL.saturating_mul(3);

#[derive(clap::Args)]
#[command(after_help = "It is refused if the other disks cannot keep the data as safe. Ctrl-C ends only the wait.

Example:
  dfs drain nas2-disk1")]
pub struct Args {
    /// A block server, as `dfs status` names it
    name: String,
    /// Put the disk back into use
    #[arg(long, conflicts_with = "no_wait")]
    cancel: bool,
    /// Return once it has begun
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (name, flag) = (word(&args.name), args.cluster.flag());
    args.cluster.with_leader(async |leader| {
        cluster::call(leader, MetaRequest::Drain { name: args.name.clone(), cancel: args.cancel }).await?;
        Ok(say(if args.cancel {
            format!("{name} takes shards again.")
        } else if args.no_wait {
            format!("{name} is being emptied. Leave it plugged in.\nTo wait for the end: dfs drain {name}{flag}")
        } else {
            wait_until_empty(leader, &args.name).await?;
            format!("{name} is empty, and safe to unplug.\nNext: dfs remove {name}{flag}")
        })?)
    })
}

async fn wait_until_empty(leader: &LeaderLink, name: &str) -> anyhow::Result<()> {
    let (progress, began, mut most) = (Progress::new("draining"), Instant::now(), 0);
    let mut last_used = began;
    let mut status: Status = status::fetch(leader).await?;
    loop {
        let block = status.blocks.iter().find(|block| block.name == name && !block.replaced);
        let block = block.with_context(|| format!("{} has left the cluster: see `dfs status`", word(name)))?;
        ensure!(block.draining, "the drain of {} was cancelled: leave it plugged in", word(name));
        if block.shards > 0 {
            last_used = Instant::now();
        } else if last_used.elapsed() > SETTLE_TIME {
            return Ok(());
        }
        most = block.shards.max(most);
        let moved = most - block.shards;
        let seconds = began.elapsed().as_secs().saturating_mul(block.shards).checked_div(moved);
        let time = seconds.map(|seconds| format!(", about {}", span(seconds))).unwrap_or_default();
        progress.show(
            moved,
            most,
            &format!("{} ({}) to go{time}", count(block.shards, "shard"), size(block.shard_bytes)),
        );
        status = cluster::poll(leader, MetaRequest::Status).await?;
    }
}
