//! `dfs fsck`: the metadata against itself, then against the block servers, while the filesystem is in use.

mod audit;
mod namespace;
mod people;
mod shards;
mod stripes;
#[cfg(test)]
mod tests;

pub use audit::check_metadata;

use super::Leader;
use dfs_common::net::{Frame, NetError, Stream};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaResult};
use dfs_common::wire::report::FsckReport;
use dfs_common::wire::status::Restore;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// Of lost files, and of inconsistencies.
const MAX_LISTED: usize = 1000;
const PROGRESS_EVERY: Duration = Duration::from_millis(500);

/// The report so far. A thread holds it weakly, and stops once the caller has gone.
type Shared = Arc<Mutex<FsckReport>>;

impl Leader {
    pub async fn serve_fsck(self: &Arc<Self>, deep: bool, mut stream: Stream) -> Result<(), NetError> {
        let report = Shared::new(Mutex::new(FsckReport { phase: "metadata".into(), ..FsckReport::default() }));
        let mut check = std::pin::pin!(self.fsck(deep, &report));
        let outcome: MetaResult = loop {
            if let Ok(outcome) = tokio::time::timeout(PROGRESS_EVERY, &mut check).await {
                break outcome.map(|()| MetaReply::report(&FsckReport { finished: true, ..report.lock().clone() }));
            } else if !self.is_current() {
                break Err(MetaError::NotLeader);
            }
            let progress: MetaResult = {
                let FsckReport { phase, done, total, .. } = &*report.lock();
                Ok(MetaReply::report(&FsckReport {
                    phase: phase.clone(),
                    done: *done,
                    total: *total,
                    ..FsckReport::default()
                }))
            };
            stream.sink.send(Frame::new(&progress)).await?;
        };
        stream.sink.send(Frame::new(&outcome)).await
    }

    async fn fsck(&self, deep: bool, report: &Shared) -> Result<(), MetaError> {
        self.confirm().await?;
        let (state, progress) = (self.server.state.clone(), Arc::downgrade(report));
        let check = self.server.threads.run(move || {
            let mut found = FsckReport::default();
            state.with_view(&mut |view| {
                found = audit::check(view, &mut |done, total| {
                    progress.upgrade().map(|report| report.lock().clone_from(&audit::progress(done, total))).is_some()
                })?;
                Ok(())
            })?;
            Ok(found)
        });
        let found = check.await.map_err(|error| self.unreadable(error))?;
        *report.lock() = found;
        if self.state().totals().is_ok_and(|totals| totals.restore == Restore::Locating) {
            let why = "the shards are still being located after a restore: wait until `dfs status` says otherwise";
            return Err(MetaError::Refused(why.into()));
        }
        if let Err(error) = self.check_shards(deep, report).await {
            audit::note(&mut report.lock(), format!("not all shards could be checked: {error}"));
        }
        self.confirm().await
    }
}
