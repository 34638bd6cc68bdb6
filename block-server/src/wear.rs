//! Decides when a disk counts as failing, and when it gets another chance.

use crate::measures::MEASURES;
use crate::store::awaits_rebuild;
use dfs_common::clock::{Clock, Moment};
use dfs_common::stripe::ShardId;
use dfs_common::wire::block::BlockError;
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// This many errors within the window make a disk failing.
const MAX_ERRORS: usize = 5;
const WINDOW: Duration = Duration::from_secs(600);
/// A failing disk is tried again after so long without an error. It doubles with each relapse.
const FIRST_REST: Duration = Duration::from_secs(15);
const MAX_DOUBLINGS: u32 = 12;

pub struct Wear {
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With the shard, if it was a read: one bad sector counts once, however often it is asked for.
    errors: Vec<(Moment, Option<ShardId>)>,
    failing_until: Option<Moment>,
    relapses: u32,
}

impl Wear {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, state: Mutex::default() }
    }

    pub fn is_failing(&self) -> bool {
        self.state.lock().failing_until.is_some()
    }

    pub fn deserves_a_probe(&self) -> bool {
        self.state.lock().failing_until.is_some_and(|until| until <= self.clock.now())
    }

    pub fn passed_probe(&self) {
        tracing::info!("the disk works again, and takes shards");
        let mut state = self.state.lock();
        *state = State { relapses: MAX_DOUBLINGS.min(state.relapses + 1), ..State::default() };
    }

    /// Counts the error if it is the disk's, and says what it means for the caller.
    pub fn judge(&self, error: &io::Error, read: Option<ShardId>) -> BlockError {
        if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
            return BlockError::Full;
        } else if awaits_rebuild(error) {
            return BlockError::Refused(error.to_string());
        }
        MEASURES.disk_errors.inc();
        let (now, mut state) = (self.clock.now(), self.state.lock());
        state.errors.retain(|&(at, shard)| now.since(at) < WINDOW && (read.is_none() || shard != read));
        if state.failing_until.is_none() {
            tracing::error!("the disk failed: {error}");
            state.errors.push((now, read));
            if state.errors.len() < MAX_ERRORS {
                return BlockError::Disk(error.to_string());
            }
            tracing::error!("the disk keeps failing, so it takes no more shards and is being emptied: replace it");
        }
        state.failing_until = Some(now + FIRST_REST * (1 << state.relapses));
        BlockError::Disk(error.to_string())
    }
}
