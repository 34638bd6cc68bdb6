//! `dfs jobs`.

use crate::cluster;
use crate::output::{Format, size, span, titled};
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::report::{JobReport, JobState};

#[derive(clap::Args)]
#[command(after_help = "The jobs run by themselves; `dfs set` says when.

Example:
  watch dfs jobs")]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let jobs: Vec<JobReport> =
        args.cluster.with_leader(async |leader| cluster::report(leader, MetaRequest::Jobs).await)?;
    args.format.print(&jobs, |jobs| titled(["JOB", "STATE", "PROGRESS", "TIME LEFT", "DETAIL"], jobs.iter().map(row)))
}

fn row(job: &JobReport) -> [String; 5] {
    let state = match job.state {
        JobState::Idle => "idle",
        JobState::Waiting => "waiting",
        JobState::Running => "running",
    };
    [job.name.clone(), state.into(), progress(job), job.seconds_left.map(span).unwrap_or_default(), job.detail.clone()]
}

pub fn progress(job: &JobReport) -> String {
    match (job.done.saturating_add(job.left), &*job.unit) {
        (0, _) => String::new(),
        (total, "bytes") => format!("{} of {}", size(job.done), size(total)),
        (total, unit) => format!("{} of {total} {unit}", job.done),
    }
}
