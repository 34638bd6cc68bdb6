//! `dfs fsck`.

use crate::cluster;
use crate::output::{Format, count, printable, size};
use crate::progress::Progress;
use anyhow::{Context, ensure};
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::{MetaRequest, MetaResult};
use dfs_common::wire::report::{FsckReport, LostFile};

const RANGES_SHOWN: usize = 8;

#[derive(clap::Args)]
#[command(
    after_help = "It runs while the cluster is in use. The exit status is 1 if anything is lost or inconsistent; \
                        bad shards that parity covers are only reported.

Examples:
  dfs fsck
  dfs fsck --deep --json"
)]
pub struct Args {
    /// Also read and verify every byte
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let report = args.cluster.with_leader(async |leader| check(leader, args.deep).await)?;
    args.format.print(&report, describe)?;
    ensure!(
        is_sound(&report),
        "{} lost, and {} in the metadata: bring back any silent servers, or restore the named files from a copy",
        count(report.lost_stripes, "stripe"),
        count(report.inconsistency_count, "fault")
    );
    Ok(())
}

async fn check(leader: &LeaderLink, deep: bool) -> anyhow::Result<FsckReport> {
    let progress = Progress::new("checking");
    let (mut frame, mut stream) = leader.open(cluster::CALL_LIMIT, &MetaRequest::Fsck { deep }).await?;
    loop {
        let report: FsckReport = frame.message::<MetaResult>()??.into_report()?;
        if report.finished {
            return Ok(report);
        }
        progress.show(report.done, report.total, &report.phase);
        frame = stream.source.receive().await.context("the check was cut short, so run it again")?;
    }
}

fn is_sound(report: &FsckReport) -> bool {
    report.lost_stripes == 0 && report.inconsistency_count == 0
}

fn describe(report: &FsckReport) -> String {
    let (inodes, stripes) = (count(report.inodes, "inode"), count(report.stripes, "stripe"));
    let mut text = format!("Checked {inodes}, {stripes} and {}", count(report.shards, "shard"));
    if report.verified_bytes > 0 {
        text += &format!(", and verified {}", size(report.verified_bytes));
    }
    text += ".\n";
    if !report.silent_servers.is_empty() {
        text += &format!("Silent, and so not checked: {}.\n", printable(&report.silent_servers.join(", ")));
    }
    if report.bad_shards > 0 || report.degraded_stripes > 0 {
        let (bad, degraded) =
            (count(report.bad_shards, "bad shard"), count(report.degraded_stripes, "degraded stripe"));
        text += &format!("Found {bad} and {degraded}. Repair rebuilds what parity covers: see `dfs jobs`.\n");
    }
    text.extend(report.inconsistencies.iter().map(|problem| format!("Inconsistent: {}\n", printable(problem))));
    text += &lost_files(&report.lost_files);
    if is_sound(report) {
        text += "Nothing is lost, and the metadata is consistent.";
    }
    text
}

/// A line for each, with the first and last byte of its ranges.
pub fn lost_files(files: &[LostFile]) -> String {
    let line = |file: &LostFile| {
        let shown =
            file.ranges.iter().take(RANGES_SHOWN).map(|(start, end)| format!("{start}-{}", end.saturating_sub(1)));
        let hidden = file.ranges.len().saturating_sub(RANGES_SHOWN);
        let ranges: Vec<_> = shown.chain((hidden > 0).then(|| format!("and {hidden} more ranges"))).collect();
        format!("Lost: {} (inode {}), bytes {}\n", printable(&file.path), file.inode, ranges.join(", "))
    };
    files.iter().map(line).collect()
}
