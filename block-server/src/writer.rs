//! The thread that writes: whatever arrives during one sync shares the next.

use crate::store::{Appender, Shard};
use dfs_common::stripe::ShardId;
use dfs_common::wire::block::BlockError;
use std::io;
use tokio::sync::{mpsc, oneshot};

const QUEUE_LEN: usize = 256;

type Done = oneshot::Sender<Result<(), BlockError>>;

pub enum Job {
    Put(Shard),
    Delete(Vec<ShardId>),
}

pub struct Writer(mpsc::Sender<(Job, Done)>);

impl Writer {
    pub fn start(appender: Appender) -> io::Result<Self> {
        let (sender, jobs) = mpsc::channel(QUEUE_LEN);
        std::thread::Builder::new().name("shard-writer".into()).spawn(|| work(appender, jobs))?;
        Ok(Self(sender))
    }

    /// Returns once the job is on disk. Safe to cancel, though the job may still be done.
    pub async fn submit(&self, job: Job) -> Result<(), BlockError> {
        let stopping = || BlockError::Disk("the server is stopping".into());
        let (done, result) = oneshot::channel();
        self.0.send((job, done)).await.map_err(|_| stopping())?;
        result.await.map_err(|_| stopping())?
    }
}

fn work(mut appender: Appender, mut jobs: mpsc::Receiver<(Job, Done)>) {
    let mut group = Vec::new();
    while jobs.blocking_recv_many(&mut group, QUEUE_LEN) > 0 {
        let (mut shards, mut waiting) = (Vec::new(), Vec::new());
        for (job, done) in group.drain(..) {
            match job {
                Job::Put(shard) => {
                    shards.push(shard);
                    waiting.push(done);
                }
                Job::Delete(ids) => drop(done.send(appender.delete(&ids).map_err(failure))),
            }
        }
        if !shards.is_empty() {
            let result = appender.put(&shards).map_err(failure);
            waiting.into_iter().for_each(|done| drop(done.send(result.clone())));
        }
    }
}

pub fn failure(error: io::Error) -> BlockError {
    if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
        return BlockError::Full;
    }
    tracing::error!("the disk failed: {error}");
    BlockError::Disk(error.to_string())
}
