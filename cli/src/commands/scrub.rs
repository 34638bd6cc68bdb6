//! `dfs scrub`.

use super::{jobs, status};
use crate::cluster;
use crate::output::{Format, count, printable, say, span};
use crate::progress::Progress;
use anyhow::Context;
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::report::{JobReport, JobState};

const JOB: &str = "scrub";

#[derive(clap::Args)]
#[command(after_help = "A scrub also runs by itself, as the setting scrub-every says. Ctrl-C ends only the wait.

Example:
  dfs scrub && dfs jobs")]
pub struct Args {
    /// Return once it has begun
    #[arg(long, conflicts_with = "json")]
    no_wait: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let flag = args.cluster.flag();
    args.cluster.with_leader(async |leader| {
        if args.no_wait {
            start(leader).await?;
            return Ok(say(format!("The scrub has begun.\nTo follow it: dfs jobs{flag}"))?);
        }
        let job = whole_round(leader).await?;
        let status = status::fetch(leader).await?;
        args.format.print(&job, |_| {
            let silent = status.blocks.iter().filter(|block| !block.up && block.shards > 0);
            let skipped: String =
                silent.map(|block| format!("{} is silent, and was left out.\n", printable(&block.name))).collect();
            let found = match (status.stripes.lost, status.stripes.degraded) {
                (0, 0) => "Every stripe is whole.".into(),
                (0, degraded) => {
                    format!("Repair has {} to rebuild.\nTo follow it: dfs jobs{flag}", count(degraded, "stripe"))
                }
                (lost, _) => format!("{} cannot be read.\nTo name the files: dfs fsck{flag}", count(lost, "stripe")),
            };
            format!("{skipped}The scrub is done. {found}")
        })
    })
}

async fn start(leader: &LeaderLink) -> anyhow::Result<()> {
    cluster::call(leader, MetaRequest::StartJob { name: JOB.into() }).await.map(drop)
}

/// Each leader counts its own rounds, so a new one is asked again.
async fn whole_round(leader: &LeaderLink) -> anyhow::Result<JobReport> {
    let progress = Progress::new("scrubbing");
    let pick =
        |jobs: Vec<JobReport>| jobs.into_iter().find(|job| job.name == JOB).context("the leader has no scrub job");
    loop {
        let before = pick(cluster::report(leader, MetaRequest::Jobs).await?)?.rounds;
        let seat = leader.leader().await;
        start(leader).await?;
        loop {
            let job = pick(cluster::poll(leader, MetaRequest::Jobs).await?)?;
            if leader.leader().await != seat {
                break;
            }
            if job.rounds > before && job.state != JobState::Running {
                return Ok(job);
            }
            let time = job.seconds_left.map(|seconds| format!(", about {} to go", span(seconds))).unwrap_or_default();
            let message = format!("{}{time}  {}", jobs::progress(&job), job.detail);
            progress.show(job.done, job.done.saturating_add(job.left), &message);
        }
    }
}
