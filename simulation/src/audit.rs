//! What must hold once the faults have ended, with no command given.

use crate::cluster::Cluster;
use crate::history::SharedFile;
use crate::journal;
use crate::workload::{Mount, Outcome, Worker, keepsakes};
use dfs_common::ids::InodeId;
use dfs_common::wire::meta::{MetaError, MetaReply, MetaRequest, MetaResult};
use dfs_common::wire::report::{FsckReport, JobReport};
use dfs_common::wire::status::{Health, Status};
use serde::de::DeserializeOwned;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const HEALING_LIMIT: Duration = Duration::from_secs(240);
const CALL_LIMIT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(500);

async fn report<T: DeserializeOwned>(cluster: &Cluster, request: MetaRequest) -> Result<T, String> {
    let reply = cluster.operator.call_within(CALL_LIMIT, &request).await;
    reply.and_then(MetaReply::into_report).map_err(|error| format!("no answer to {request:?}: {error}"))
}

/// Asks less and less often, until `lacking` finds nothing to complain of.
async fn eventually<F: Future<Output = Result<Option<String>, String>>>(
    cluster: &Cluster,
    lacking: impl Fn() -> F,
) -> Result<(), String> {
    let began = Instant::now();
    while let Some(complaint) = lacking().await? {
        tracing::info!("waiting: {complaint}");
        if began.elapsed() > HEALING_LIMIT {
            let jobs: Vec<JobReport> = report(cluster, MetaRequest::Jobs).await?;
            let jobs: Vec<_> = jobs.iter().map(|job| (&job.name, job.state, job.left, &job.detail)).collect();
            return Err(format!("not healing: {complaint}; jobs: {jobs:?}"));
        }
        sleep(POLL.max(began.elapsed() / 8)).await;
    }
    Ok(())
}

/// Also waits until every server is back, every drain is done, and three metadata servers vote.
pub async fn await_health(cluster: &Cluster) -> Result<(), String> {
    eventually(cluster, || async {
        let status: Status = report(cluster, MetaRequest::Status).await?;
        let voters = status.metas.iter().filter(|meta| meta.up && meta.voter).count();
        let running = cluster.machines().iter().filter(|m| m.segments.is_some() && !m.process.is_dead()).count();
        let up = status.blocks.iter().filter(|block| block.up).count();
        let undrained: u64 = status.blocks.iter().filter(|block| block.draining).map(|block| block.shards).sum();
        let is_well = status.health == Health::Ok
            && (voters, status.metas.len()) == (cluster.metas.len(), cluster.metas.len())
            && (up, undrained) == (running, 0);
        Ok((!is_well).then(|| {
            let (health, notes, stripes) = (status.health, &status.notes, status.stripes);
            format!("{health:?}, {voters} voters, {up} of {running} up, {undrained} undrained, {stripes:?}, {notes:?}")
        }))
    })
    .await
}

async fn fsck(cluster: &Cluster) -> Result<FsckReport, MetaError> {
    let broken = |error: dfs_common::net::NetError| MetaError::Refused(error.to_string());
    let (mut frame, mut stream) = cluster.operator.open(CALL_LIMIT, &MetaRequest::Fsck { deep: true }).await?;
    loop {
        let report: FsckReport = frame.message::<MetaResult>().map_err(broken)??.into_report()?;
        if report.finished {
            return Ok(report);
        }
        frame = stream.source.receive().await.map_err(broken)?;
    }
}

/// Bad shards may be there at first, until the scrub comes round.
pub async fn await_clean_fsck(cluster: &Cluster) -> Result<(), String> {
    eventually(cluster, || async {
        match fsck(cluster).await {
            Ok(report) if report.lost_stripes + report.inconsistency_count > 0 => {
                Err(format!("not durable: {report:?}"))
            }
            Ok(report) => Ok((report.bad_shards + report.degraded_stripes > 0).then(|| format!("{report:?}"))),
            Err(error) => Ok(Some(format!("fsck fails: {error}"))),
        }
    })
    .await
}

pub async fn read_everything(mount: &Mount, auditor: &Worker, workers: &mut [Worker]) -> Outcome {
    for file in SharedFile::ALL {
        auditor.read_shared(mount, file).await?;
    }
    keepsakes::check_quota(mount).await?;
    for worker in workers {
        worker.audit_home(mount).await?;
    }
    Ok(())
}

async fn remove_contents(mount: &Mount, dir: InodeId) -> Outcome {
    for (name, inode) in mount.list(dir).await? {
        let is_directory = mount.call(mount.client.stat(inode)).await?.inode.is_directory();
        if is_directory {
            Box::pin(remove_contents(mount, inode)).await?;
        }
        mount.call(mount.client.remove(dir, &name, is_directory)).await?;
    }
    Ok(())
}

/// Removes every file. All space must then return, that of abandoned writes and interrupted jobs too.
pub async fn empty_the_disks(cluster: &Cluster, mount: &Mount) -> Result<(), String> {
    keepsakes::delete_all_snapshots(mount)
        .await
        .map_err(|trouble| format!("cannot delete the snapshots: {trouble}"))?;
    remove_contents(mount, InodeId::ROOT).await.map_err(|trouble| format!("cannot remove the files: {trouble}"))?;
    mount.client.shut_down(CALL_LIMIT).await.map_err(|error| format!("cannot unmount: {error}"))?;
    journal::count("disks emptied");
    eventually(cluster, || async {
        let Status { inodes, stripes, inline_bytes, sessions, dead_shards, .. } =
            report(cluster, MetaRequest::Status).await?;
        let running = cluster.machines().into_iter().filter(|machine| !machine.process.is_dead());
        let used =
            running.filter_map(|machine| Some((machine.process.machine.clone(), machine.segments?.used_bytes())));
        let used: Vec<_> = used.filter(|&(_, bytes)| bytes > 0).collect();
        Ok((inodes > 1 || stripes.total + inline_bytes > 0 || !used.is_empty()).then(|| {
            let records =
                format!("{inodes} inodes, {stripes:?}, {inline_bytes} inline bytes, {dead_shards} dead shards");
            format!("with no files and {sessions} sessions there are {records}, and on disk {used:?}")
        }))
    })
    .await
}
