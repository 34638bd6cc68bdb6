//! Takes backups, for `dfs backup` and on a schedule.
//!
//! A backup pins before it looks at the state, and is sealed only once its file is durable. One that fails pins nothing.

use super::Leader;
use super::jobs::{Job, Step};
use crate::backup::{STEP_LIMIT, shelf};
use crate::raft::snapshot;
use crate::state::{BackupRecord, Command, Outcome};
use crate::tidy;
use async_trait::async_trait;
use dfs_common::clock::{Moment, Timestamp};
use dfs_common::net::{Frame, NetError, Stream};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaResult};
use dfs_common::wire::report::BackupReport;
use dfs_common::wire::status::Restore;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

const MAX_PLACE_BYTES: usize = 8192;
const RETRY_AFTER: Duration = Duration::from_secs(60);

fn report(record: &BackupRecord) -> BackupReport {
    BackupReport {
        id: record.id,
        taken: record.taken.seconds,
        scheduled: record.scheduled,
        place: record.place.clone(),
    }
}

impl Leader {
    fn sealed_backups(&self) -> io::Result<Vec<BackupRecord>> {
        Ok(self.state().backups()?.into_iter().filter(|record| record.sealed.is_some()).collect())
    }

    pub fn backups(&self) -> MetaResult {
        Ok(MetaReply::report(&self.read(self.sealed_backups())?.iter().map(report).collect::<Vec<_>>()))
    }

    pub async fn forget_backup(&self, id: u64) -> MetaResult {
        self.confirm().await?;
        if self.read(self.state().backups())?.iter().all(|record| record.id != id) {
            return Err(MetaError::Refused(format!(
                "no backup {id} is retained: `dfs backup --list` shows those that are"
            )));
        }
        self.end_backup(id, false).await
    }

    async fn begin_backup(&self, taken: Timestamp, scheduled: bool, place: String) -> Result<BackupReport, MetaError> {
        if place.len() > MAX_PLACE_BYTES {
            return Err(MetaError::Refused("the backup's path is too long".into()));
        }
        match self.propose(Command::BeginBackup { taken, scheduled, place: place.clone() }).await? {
            Outcome::Backup(id) => Ok(BackupReport { id, taken: taken.seconds, scheduled, place }),
            _ => Err(MetaError::NotLeader),
        }
    }

    async fn end_backup(&self, id: u64, durable: bool) -> MetaResult {
        let command = if durable { Command::SealBackup(id) } else { Command::ForgetBackup(id) };
        self.propose(command).await.map(|_| MetaReply::Done)
    }

    pub async fn serve_backup(self: &Arc<Self>, place: String, mut stream: Stream) -> Result<(), NetError> {
        let leader = self.clone();
        // A task of its own, so that the pin is released even if the call is dropped.
        let transfer = tokio::spawn(async move {
            let reply = match leader.begin_backup(leader.server.clock.wall(), false, place).await {
                Ok(backup) => {
                    let sent = leader.send_backup(&backup, &mut stream).await;
                    let ended = leader.end_backup(backup.id, matches!(sent, Ok(true))).await;
                    if let Err(problem) = sent {
                        tracing::warn!("the backup to {} broke off: {problem}", backup.place.escape_debug());
                        return Ok(());
                    }
                    ended
                }
                Err(error) => Err(error),
            };
            stream.sink.send(Frame::new(&reply)).await
        });
        transfer.await.unwrap_or(Ok(()))
    }

    /// Returns whether the caller has it on disk.
    async fn send_backup(&self, backup: &BackupReport, stream: &mut Stream) -> anyhow::Result<bool> {
        let (state, threads) = (self.server.state.clone(), &self.server.threads);
        let mut chunks = threads.run(move || snapshot::export(state)).await?;
        stream.sink.send(Frame::new(&MetaResult::Ok(MetaReply::report(backup)))).await?;
        loop {
            let chunk;
            (chunk, chunks) = threads.run(move || Ok((chunks.next().transpose()?.unwrap_or_default(), chunks))).await?;
            timeout(STEP_LIMIT, stream.sink.send(Frame::new(&chunk))).await??;
            if chunk.is_empty() {
                return Ok(timeout(STEP_LIMIT, stream.source.receive()).await??.message()?);
            }
        }
    }

    async fn write_scheduled_backup(&self, folder: &Path, generation: u32) -> anyhow::Result<()> {
        let (server, taken) = (&self.server, self.server.clock.wall());
        let (folder, state) = (folder.to_owned(), server.state.clone());
        let folder = server.threads.run(move || shelf::prepare(&folder)).await?;
        let path = shelf::path(&folder, generation, taken);
        let backup = self.begin_backup(taken, true, format!("{}:{}", server.host, path.display())).await?;
        let written = server.threads.run(move || shelf::write(&folder, &path, state, taken)).await;
        self.end_backup(backup.id, written.is_ok()).await?;
        written?;
        tracing::info!("wrote the backup {}", backup.place);
        Ok(())
    }
}

#[derive(Default)]
pub struct Schedule {
    failure: Option<(Moment, String)>,
}

#[async_trait]
impl Job for Schedule {
    fn name(&self) -> &'static str {
        "backup"
    }

    fn unit(&self) -> &'static str {
        "backups"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let waiting = |detail: String| Ok(Step::Waiting { left: 1, detail });
        let (settings, totals) = (leader.state().settings()?, leader.state().totals()?);
        let scheduled: Vec<_> = leader.sealed_backups()?.into_iter().filter(|record| record.scheduled).collect();
        // Until the operator has accepted a restore, an earlier backup may yet be wanted.
        if totals.restore != Restore::None {
            return settings.backup_every().map_or(Ok(Step::Idle), |_| waiting("for `dfs restore --finish`".into()));
        } else if scheduled.len() > settings.backup_keep().max(1) {
            if leader.propose(Command::ForgetBackup(scheduled[0].id)).await.is_ok() {
                tidy::prune_backups(&leader.server).await;
            }
            return Ok(Step::Worked { done: 0, left: 0, detail: "letting an old backup go".into() });
        }
        let Some(every) = settings.backup_every() else { return Ok(Step::Idle) };
        // After a step of the wall clock, either way, that is one backup too early at worst.
        let age = scheduled.last().map(|last| leader.server.clock.wall().seconds.abs_diff(last.taken.seconds));
        if age.is_some_and(|age| age < every.as_secs().max(1)) {
            return Ok(Step::Idle);
        }
        let Some(folder) = &leader.server.backups else {
            return waiting(format!("{} has no `backups` folder in its configuration", leader.server.member.name));
        };
        if let Some((at, problem)) = &self.failure
            && leader.now().since(*at) < RETRY_AFTER.min(every)
        {
            return waiting(problem.clone());
        }
        let Err(error) = leader.write_scheduled_backup(folder, totals.generation).await else {
            self.failure = None;
            return Ok(Step::Finished);
        };
        let problem = format!("cannot write a backup in {}: {error}", folder.display());
        tracing::warn!("{problem}");
        self.failure = Some((leader.now(), problem.clone()));
        waiting(problem)
    }
}
