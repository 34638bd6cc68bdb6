//! Takes and deletes scheduled snapshots, and frees what only deleted ones kept.

use super::{Job, Step};
use crate::leader::Leader;
use crate::leader::trees::Order;
use crate::state::Command;
use crate::state::keys::Table;
use crate::state::snapshots::SnapshotCommand;
use async_trait::async_trait;
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Name, Rights};
use dfs_common::units::{write_span, write_time};
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::status::Restore;
use dfs_common::wire::tree::Schedule;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Scheduler {
    /// By directory and period: when to try again, and why.
    failures: BTreeMap<(InodeId, u64), (Moment, String)>,
}

/// Returns whether there was anything to do.
async fn follow(leader: &Leader, schedule: &Schedule) -> Result<bool, MetaError> {
    let (state, &Schedule { dir, every_seconds, keep, protected, last }) = (leader.state(), schedule);
    let Some(inode) = leader.read(state.find_inode(dir))? else {
        let ended = SnapshotCommand::Schedule(Schedule { keep: 0, ..schedule.clone() });
        return leader.propose(Command::Snapshots(ended)).await.map(|_| true);
    };
    let mut taken = if inode.snapshots > keep { leader.read(state.snapshots_of(dir))? } else { Vec::new() };
    taken.retain(|one| one.every_seconds == Some(every_seconds) && (protected || !one.protected));
    if taken.len() > keep as usize {
        return leader.delete_snapshot(Rights::ALL, dir, taken[0].epoch).await.map(|()| true);
    }
    // After a step of the wall clock, either way, that is one snapshot too early at worst.
    let now = leader.server.clock.wall();
    if inode.links == 0 || now.seconds.abs_diff(last.seconds) < every_seconds {
        return Ok(false);
    }
    let name = format!("auto-{}-{}", write_span(Duration::from_secs(every_seconds)), write_time(now));
    let name = Name::new(name.as_bytes()).map_err(|error| MetaError::Refused(error.to_string()))?;
    let order = Order { dir, name, every_seconds: Some(every_seconds), protected, nonce: rand::random() };
    leader.take_snapshot(order).await.map(|()| true)
}

#[async_trait]
impl Job for Scheduler {
    fn name(&self) -> &'static str {
        "snapshot"
    }

    fn unit(&self) -> &'static str {
        "snapshots"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let (schedules, mut done) = (leader.state().all::<Schedule>(Table::Schedules)?, 0);
        self.failures.retain(|_, (retry_at, _)| leader.now() < *retry_at);
        // Until the operator has accepted a restore, the snapshots that came back with it must stay.
        if !schedules.is_empty() && leader.state().totals()?.restore != Restore::None {
            return Ok(Step::Waiting { left: schedules.len() as u64, detail: "for `dfs restore --finish`".into() });
        }
        for schedule in schedules {
            let key = (schedule.dir, schedule.every_seconds);
            if self.failures.contains_key(&key) {
                continue;
            }
            match follow(leader, &schedule).await {
                Ok(worked) => done += u64::from(worked),
                Err(error) => {
                    let path = leader.state().path_of(schedule.dir)?;
                    let problem = format!("cannot follow the schedule of {}: {error}", path.escape_debug());
                    tracing::warn!("{problem}");
                    self.failures.insert(key, (leader.now() + RETRY_AFTER, problem));
                }
            }
        }
        let left = self.failures.len() as u64;
        Ok(match self.failures.values().next() {
            _ if done > 0 => Step::Worked { done, left, detail: String::new() },
            Some((_, problem)) => Step::Waiting { left, detail: problem.clone() },
            None => Step::Idle,
        })
    }
}

pub struct Thin;

#[async_trait]
impl Job for Thin {
    fn name(&self) -> &'static str {
        "thin"
    }

    fn unit(&self) -> &'static str {
        "pages"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        if leader.state().thinning()?.is_none()
            || leader.propose(Command::Snapshots(SnapshotCommand::Thin)).await.is_err()
        {
            return Ok(Step::Idle);
        }
        let worked = |_| Step::Worked { done: 1, left: 0, detail: "freeing what deleted snapshots kept".into() };
        Ok(leader.state().thinning()?.map_or(Step::Finished, worked))
    }
}
