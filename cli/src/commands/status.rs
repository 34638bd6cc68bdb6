//! `dfs status`.

use super::fsck;
use crate::cluster;
use crate::output::{Format, count, printable, size, table, titled};
use dfs_common::net::{LeaderLink, Relays};
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::status::{BlockStatus, Health, MetaStatus, Status};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "The exit status is 1 only if no leader answers.

Examples:
  dfs status
  dfs status /mnt/shared --json")]
pub struct Args {
    /// A path on a mount of the cluster
    path: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub async fn fetch(leader: &LeaderLink) -> anyhow::Result<Status> {
    cluster::report(leader, MetaRequest::Status).await
}

/// Fails only if no leader answers; JSON is printed even then.
pub fn run(args: Args) -> anyhow::Result<()> {
    let mount = args.path.as_deref().map(cluster::mount_of).transpose()?;
    args.cluster.load(mount.as_ref())?;
    match args.cluster.with_leader_of(mount.as_ref(), fetch) {
        Ok(status) => args.format.print(&status, describe),
        Err(error) if args.format.json => {
            args.format.print(&Status { notes: vec![format!("{error:#}")], ..Status::default() }, describe)?;
            Err(error)
        }
        Err(error) => Err(error),
    }
}

fn describe(status: &Status) -> String {
    let parts = [summary(status), servers(status), notes(status), fsck::lost_files(&status.lost_files)];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

fn summary(status: &Status) -> String {
    let health = match status.health {
        Health::Ok => "ok",
        Health::Degraded => "degraded",
        Health::Unavailable => "unavailable",
    };
    let stripes = status.stripes;
    let mut rows = vec![
        ("Health", health.into()),
        (
            "Space",
            format!("{} used, {} free, with the code {}", size(status.used_bytes), size(status.free_bytes), status.ec),
        ),
        ("Files", format!("{}, directories included", status.inodes)),
        ("Stripes", format!("{} ({} degraded, {} lost)", stripes.total, stripes.degraded, stripes.lost)),
        ("Sessions", status.sessions.to_string()),
    ];
    if status.trash_items > 0 {
        rows.push(("Trash", format!("{}, with {}", count(status.trash_items, "item"), size(status.trash_bytes))));
    }
    if status.snapshots > 0 {
        rows.push(("Snapshots", status.snapshots.to_string()));
    }
    if status.backups > 0 {
        rows.push(("Backups", format!("{}, keeping {} of deleted data", status.backups, size(status.pinned_bytes))));
    }
    table(&rows.into_iter().map(|(label, value)| vec![label.into(), value]).collect::<Vec<_>>())
}

/// Each host's servers are together, the metadata server first.
fn servers(status: &Status) -> String {
    let metas = status.metas.iter().map(|meta| meta_row(status, meta));
    let mut rows: Vec<_> = metas.chain(status.blocks.iter().filter(|block| !block.replaced).map(block_row)).collect();
    rows.sort_by(|[a, ..], [b, ..]| a.cmp(b));
    titled(["HOST", "ZONE", "SERVER", "ADDRESS", "STATE", "HOLDS", "FREE", "FULL"], rows)
}

fn or_dash(text: Option<String>) -> String {
    text.filter(|text| !text.is_empty()).unwrap_or("-".into())
}

fn meta_row(status: &Status, meta: &MetaStatus) -> [String; 8] {
    let state = match (status.leader.as_ref() == Some(&meta.name), meta.up, meta.voter) {
        (true, ..) => "leader",
        (_, false, _) => "silent",
        (_, true, true) => "up",
        (_, true, false) => "joining",
    };
    let zone = status.blocks.iter().find(|block| block.host == meta.host).map(|block| block.zone.clone());
    [
        or_dash(Some(meta.host.clone())),
        or_dash(zone),
        meta.name.clone(),
        meta.address.clone(),
        state.into(),
        "metadata".into(),
        or_dash(meta.free_bytes.map(size)),
        or_dash(None),
    ]
}

fn block_row(block: &BlockStatus) -> [String; 8] {
    let state = match block {
        BlockStatus { draining: true, shards: 0, .. } => "drained",
        BlockStatus { asleep: true, .. } => "asleep",
        BlockStatus { up: false, .. } => "silent",
        BlockStatus { failing: true, .. } => "failing",
        BlockStatus { draining: true, .. } => "draining",
        _ => "up",
    };
    let space = block.free_bytes.zip(block.total_bytes).filter(|&(_, total)| total > 0);
    [
        or_dash(Some(block.host.clone())),
        or_dash(Some(block.zone.clone())),
        block.name.clone(),
        if Relays::parse(&block.address).is_some() { "behind NAT".into() } else { block.address.clone() },
        [state.into()]
            .into_iter()
            .chain(block.class.map(String::from))
            .chain(block.always_on.then(|| "always on".into()))
            .collect::<Vec<_>>()
            .join(", "),
        format!("{} in {}", size(block.shard_bytes), count(block.shards, "shard")),
        or_dash(block.free_bytes.map(size)),
        or_dash(space.map(|(free, total)| format!("{:.0}%", total.saturating_sub(free) as f64 * 100.0 / total as f64))),
    ]
}

pub fn notes(status: &Status) -> String {
    let plain = status.notes.iter().filter(|note| !status.warnings.contains(note)).map(|note| printable(note));
    let warnings = status.warnings.iter().map(|warning| format!("Warning: {}", printable(warning)));
    plain.chain(warnings).map(|line| line + "\n").collect()
}
