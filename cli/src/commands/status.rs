//! `dfs status`.

use crate::output::{say, size, table};
use crate::{cluster, process};
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::{MetaReply, MetaRequest};
use dfs_common::wire::status::{Health, Status};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// A path on a mount of the cluster
    path: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub async fn fetch(leader: &LeaderLink) -> anyhow::Result<Status> {
    match cluster::call(leader, MetaRequest::Status).await? {
        MetaReply::Status(status) => Ok(status),
        other => anyhow::bail!("the leader gave an unexpected reply: {other:?}"),
    }
}

/// Fails only if no leader answers; JSON is printed even then.
pub fn run(args: Args) -> anyhow::Result<()> {
    let mount = args.path.as_deref().map(cluster::mount_of).transpose()?;
    let config = args.cluster.load(mount.as_ref())?;
    let fetched = process::single_thread()?.block_on(async { fetch(&cluster::link(&config)?).await });
    match (&fetched, args.json) {
        (Ok(status), true) => say(serde_json::to_string_pretty(status)?)?,
        (Ok(status), false) => say(describe(status))?,
        (Err(error), true) => {
            say(serde_json::to_string_pretty(&Status { notes: vec![format!("{error:#}")], ..Status::default() })?)?
        }
        (Err(_), false) => {}
    }
    fetched.map(drop)
}

fn describe(status: &Status) -> String {
    let health = match status.health {
        Health::Ok => "ok",
        Health::Degraded => "degraded",
        Health::Unavailable => "unavailable",
    };
    let stripes = status.stripes;
    let summary = [
        ("Health", health.into()),
        ("Space", format!("{} used, {} free", size(status.used_bytes), size(status.free_bytes))),
        ("Files", format!("{}, directories included", status.inodes)),
        ("Stripes", format!("{} ({} degraded, {} lost)", stripes.total, stripes.degraded, stripes.lost)),
        ("Sessions", status.sessions.to_string()),
    ];
    let mut servers = vec![["SERVER", "ADDRESS", "STATE", "DISK FREE"].map(String::from).to_vec()];
    for meta in &status.metas {
        let state = match (status.leader.as_ref() == Some(&meta.name), meta.up, meta.voter) {
            (true, ..) => "leader",
            (_, false, _) => "silent",
            (_, true, true) => "up",
            (_, true, false) => "joining",
        };
        servers.push(vec![meta.name.clone(), meta.address.clone(), state.into(), String::new()]);
    }
    for block in status.blocks.iter().filter(|block| !block.replaced) {
        let (state, free) = (if block.up { "up" } else { "silent" }, block.free_bytes.map(size).unwrap_or_default());
        servers.push(vec![block.name.clone(), block.address.clone(), state.into(), free]);
    }
    let notes: Vec<_> = status.notes.iter().map(|note| vec![note.clone()]).collect();
    [table(&summary.map(|(label, value)| vec![label.into(), value])), table(&servers), table(&notes)].join("\n")
}
