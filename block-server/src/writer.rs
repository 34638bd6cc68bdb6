//! The thread that writes: jobs take effect in the order of the queue, and puts that arrive during one sync share the
//! next.

use crate::fence::Fence;
use crate::measures::MEASURES;
use crate::store::{Appender, Origin, Shard};
use crate::wear::Wear;
use dfs_common::clock::{Clock, Moment};
use dfs_common::grant::Stamp;
use dfs_common::stripe::ShardId;
use dfs_common::threads::Threads;
use dfs_common::wire::block::BlockError;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

const QUEUE_LEN: usize = 256;
/// A caller is told to go elsewhere if the disk hangs for this long.
const JOB_LIMIT: Duration = Duration::from_secs(30);
/// The pause after all segments have been audited.
const AUDIT_EVERY: Duration = Duration::from_secs(60);

type Outcome = Result<(), BlockError>;
type Done = oneshot::Sender<Outcome>;

pub enum Job {
    /// With the stamp of the grant, if that is a job's.
    Put(Shard, Option<Stamp>),
    Delete(Vec<ShardId>, Stamp),
    /// No delete under an earlier grant is done from now on.
    Fence(Stamp),
    /// Mends the index, probes a failing disk and audits a segment, each if it is due.
    Tend,
}

pub struct Writer(mpsc::Sender<(Job, Done)>);

impl Writer {
    pub fn start(appender: Appender, wear: Arc<Wear>, clock: Arc<dyn Clock>, threads: &Threads) -> io::Result<Self> {
        let (fence, audit_due) = (Fence::default(), clock.now());
        let mut desk = Desk { appender, wear, clock, fence, puts: Vec::new(), audited: 0, audit_due };
        threads.worker("shard-writer", QUEUE_LEN, move |jobs| desk.work(jobs)).map(Self)
    }

    /// Returns once the job is on disk. Safe to cancel, though the job may still be done.
    pub async fn submit(&self, job: Job) -> Outcome {
        let (done, outcome) = oneshot::channel();
        let outcome = async {
            self.0.send((job, done)).await.ok()?;
            outcome.await.ok()
        };
        match tokio::time::timeout(JOB_LIMIT, outcome).await {
            Ok(Some(outcome)) => outcome,
            Ok(None) => Err(BlockError::Disk("the server is stopping".into())),
            Err(_) => Err(BlockError::Disk(format!("it has not answered for {} s", JOB_LIMIT.as_secs()))),
        }
    }

    pub async fn stopped(&self) {
        self.0.closed().await;
    }
}

struct Desk {
    appender: Appender,
    wear: Arc<Wear>,
    clock: Arc<dyn Clock>,
    fence: Fence,
    /// Accepted, and waiting for their sync.
    puts: Vec<(Shard, Done)>,
    audited: u32,
    audit_due: Moment,
}

impl Desk {
    fn work(&mut self, jobs: &mut Vec<(Job, Done)>) {
        for (job, done) in jobs.drain(..) {
            let outcome = match job {
                Job::Put(shard, stamp) => match self.admit(&shard, stamp) {
                    Ok(()) => {
                        self.puts.push((shard, done));
                        continue;
                    }
                    refused => refused,
                },
                Job::Delete(shards, issued) => self.delete(&shards, issued),
                Job::Fence(stamp) => {
                    self.fence.raise(stamp);
                    Ok(())
                }
                Job::Tend => self.tend().map_err(|error| self.wear.judge(&error, None)),
            };
            let _ = done.send(outcome);
        }
        self.flush();
    }

    fn admit(&mut self, shard: &Shard, stamp: Option<Stamp>) -> Outcome {
        if self.wear.is_failing() {
            return Err(BlockError::Disk("it keeps failing, and takes no more shards".into()));
        }
        self.flush_if_waiting(&[shard.id]);
        let wanted: usize = self.puts.iter().map(|(waiting, _)| waiting.bytes.len()).sum::<usize>() + shard.bytes.len();
        let room = self.appender.room(if stamp.is_some() { Origin::Job } else { Origin::User });
        if room.map_err(|error| self.wear.judge(&error, None))? < wanted as u64 {
            return Err(BlockError::Full);
        }
        if let Some(stamp) = stamp {
            self.fence.note(shard.id, stamp);
        } else if self.appender.would_spoil(shard).map_err(|error| self.wear.judge(&error, None))? {
            return Err(BlockError::Refused("the shard is already here, with other bytes".into()));
        }
        Ok(())
    }

    fn flush_if_waiting(&mut self, shards: &[ShardId]) {
        if self.puts.iter().any(|(waiting, _)| shards.contains(&waiting.id)) {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let (shards, waiting): (Vec<_>, Vec<_>) = self.puts.drain(..).unzip();
        if shards.is_empty() {
            return;
        }
        let outcome = self.appender.put(&shards).map_err(|error| self.wear.judge(&error, None));
        if outcome.is_ok() {
            MEASURES.written_bytes.inc_by(shards.iter().map(|shard| shard.bytes.len() as u64).sum());
        }
        waiting.into_iter().for_each(|done| drop(done.send(outcome.clone())));
    }

    fn delete(&mut self, shards: &[ShardId], issued: Stamp) -> Outcome {
        if !self.fence.lets_delete(shards, issued) {
            return Err(BlockError::Refused("a job may have stored one of the shards under a later grant".into()));
        }
        self.flush_if_waiting(shards);
        self.appender.delete(shards).map_err(|error| self.wear.judge(&error, None))
    }

    fn tend(&mut self) -> io::Result<()> {
        self.appender.mend_index()?;
        if self.wear.deserves_a_probe() {
            self.appender.probe()?;
            self.wear.passed_probe();
        }
        if self.wear.is_failing() || self.clock.now() < self.audit_due {
            return Ok(());
        }
        let Some((number, outcome)) = self.appender.audit(self.audited)? else {
            (self.audited, self.audit_due) = (0, self.clock.now() + AUDIT_EVERY);
            return Ok(());
        };
        self.audited = number;
        outcome
    }
}
