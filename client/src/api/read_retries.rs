//! Reading a file, through moves and outages.
//!
//! A failure may only mean that the bytes have moved since their extents were cached. So it counts only once extents
//! fetched after it name the same places, and those fail in the same way.

use super::read_path::ReadPlan;
use crate::Client;
use crate::cache::Edition;
use crate::error::{Error, Result};
use crate::handles::Handle;
use crate::stripes::ReadFailure;
use bytes::Bytes;
use dfs_common::clock::Moment;
use dfs_common::namespace::Refusal;
use std::time::Duration;
use tokio::time::sleep;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// While servers are unreachable, their shards may be rebuilt elsewhere at any moment.
const REFRESH_EVERY: Duration = Duration::from_secs(2);
/// The kernel repeats a failed read page by page; those do not each wait out the timeout again.
const RECENT_FAILURE: Duration = Duration::from_secs(1);

struct Setback {
    plan: ReadPlan,
    failure: ReadFailure,
    /// Later editions were fetched after the failure.
    edition: Edition,
    at: Moment,
}

impl Client {
    /// Also returns whether the part ends before both the range and the file do.
    pub(super) async fn read_part(&self, handle: Handle, offset: u64, len: usize) -> Result<(Bytes, bool)> {
        let (mut deadline, mut setback) = (self.core.deadline(), None::<Setback>);
        loop {
            let plan = self.core.run(|state| state.plan_read(handle, offset, len)).await?;
            let failure = match self.gather(&plan).await {
                Ok(bytes) => return Ok((bytes, plan.partial)),
                Err(failure) => failure,
            };
            let (inode, now) = (plan.inode, self.now());
            let unreadable = |cause| Error::Unreadable(format!("inode {inode} at offset {offset}: {cause}"));
            let unmoved = setback.as_ref().filter(|earlier| earlier.plan.has_same_places(&plan));
            let repeated = unmoved.filter(|earlier| earlier.failure == failure);
            let confirmed = repeated.is_some_and(|earlier| plan.edition > earlier.edition);
            let pause = if unmoved.is_some() { RETRY_PAUSE } else { Duration::ZERO };
            let gave_up_lately = match failure {
                ReadFailure::Damaged if confirmed => return Err(unreadable("it is damaged")),
                ReadFailure::Withheld if confirmed => return Err(Refusal::Denied.into()),
                _ => confirmed && now < self.core.state.lock().handles.get(handle)?.failed_at + RECENT_FAILURE,
            };
            if repeated.is_none_or(|earlier| now.since(earlier.at) >= REFRESH_EVERY) {
                let edition = self.core.refresh(&mut self.core.state.lock(), inode);
                setback = Some(Setback { plan, failure, edition, at: now });
            }
            if gave_up_lately || deadline.bound(sleep(pause)).await.is_err() {
                self.core.state.lock().handles.get(handle)?.failed_at = self.now();
                return Err(unreadable("too few of its servers answer"));
            }
        }
    }
}
