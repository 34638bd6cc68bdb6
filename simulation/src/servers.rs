//! Runs the production servers on simulated machines, and starts them again after each crash.

use crate::cluster::Cluster;
use crate::disks::{Segments, Store, Syncs};
use crate::process::{Process, Sequel};
use crate::{Sabotage, journal};
use dfs_block_server::store::Index;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::meta::{DiskSpace, Member, Registration};
use dfs_meta_server::{Creation, Safeguards};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

const META_DISK: DiskSpace = DiskSpace { device: 1, total_bytes: 64 << 30, free_bytes: 60 << 30 };
const STOP_LIMIT: Duration = Duration::from_secs(10);

fn syncs(cluster: &Cluster, ignored_under: Sabotage) -> Syncs {
    if cluster.sabotage == Some(ignored_under) { Syncs::Ignored } else { Syncs::Honoured }
}

/// Waits for the process to end and for its downtime. Returns whether its disks have survived.
async fn live(process: &Process, life: impl Future<Output = anyhow::Result<()>>) -> bool {
    tokio::select! {
        biased;
        _ = process.ended() => {},
        outcome = life => if let Err(error) = outcome && !process.is_dead() {
            journal::violation(format_args!("{} has stopped by itself: {error:#}", process.machine));
        },
    }
    let sequel = process.ended().await;
    sequel.downtime().await;
    matches!(sequel, Sequel::Restart(_))
}

/// Ends the tasks that Raft has spawned, which would go on ticking after a crash.
struct Reaper(Arc<dfs_meta_server::Running>);

impl Drop for Reaper {
    fn drop(&mut self) {
        let running = self.0.clone();
        tokio::spawn(async move { drop(timeout(STOP_LIMIT, running.stop()).await) });
    }
}

pub async fn run_meta(cluster: Arc<Cluster>, name: String, mut creation: Option<Creation>) {
    let safeguards = Safeguards {
        fencing: cluster.sabotage != Some(Sabotage::Fencing),
        deduplication: cluster.sabotage != Some(Sabotage::Deduplication),
    };
    loop {
        let member = Member { id: cluster.new_id(), name: name.clone(), address: name.clone() };
        let (log, state) = (Store::new(syncs(&cluster, Sabotage::LogSync)), Store::new(Syncs::Honoured));
        loop {
            let process = cluster.boot(&name, Identity::server(Role::Meta, member.id), None);
            let life = async {
                let environment = dfs_meta_server::Environment {
                    member: member.clone(),
                    host: name.clone(),
                    metas: cluster.metas.clone(),
                    create: creation.take(),
                    log: Arc::new(log.open(&process)?),
                    state: Arc::new(state.open(&process)?),
                    network: cluster.net.endpoint(&process),
                    clock: process.clone(),
                    threads: process.threads(),
                    disk_space: Arc::new(|| Ok(META_DISK)),
                    backups: None,
                    safeguards,
                };
                let Reaper(running) = &Reaper(Arc::new(dfs_meta_server::serve(environment).await?));
                cluster.net.listen(&process, running.service());
                let sequel = tokio::select! {
                    error = running.run() => return Err(error),
                    sequel = process.asked_to_stop() => sequel,
                };
                running.stop().await?;
                cluster.net.hang_up(&process);
                process.kill(sequel);
                Ok(())
            };
            if !live(&process, life).await {
                break;
            }
        }
    }
}

pub async fn run_block(cluster: Arc<Cluster>, name: String, zone: String) {
    let registration = Registration { name: name.clone(), address: name.clone(), zone, host: name.clone() };
    let syncs = syncs(&cluster, Sabotage::ShardSync);
    loop {
        let (id, segments, index) = (cluster.new_id(), Segments::new(syncs), Store::new(syncs));
        loop {
            let process = cluster.boot(&name, Identity::server(Role::Block, id), Some(segments.clone()));
            let life = async {
                let environment = dfs_block_server::Environment {
                    id,
                    registration: registration.clone(),
                    metas: cluster.metas.clone(),
                    disk: Box::new(segments.open(&process)),
                    index: Index::on(Box::new(index.open(&process)?)),
                    network: cluster.net.endpoint(&process),
                    clock: process.clone(),
                    threads: process.threads(),
                };
                let running = dfs_block_server::serve(environment).await?;
                cluster.net.listen(&process, running.service());
                let sequel = tokio::select! {
                    error = running.run() => return Err(error),
                    sequel = process.asked_to_stop() => sequel,
                };
                cluster.net.hang_up(&process);
                process.kill(sequel);
                Ok(())
            };
            if !live(&process, life).await {
                break;
            }
        }
    }
}
