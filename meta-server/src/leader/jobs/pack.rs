//! Moves inline extents into shared stripes. It goes by inode, so the files of one directory end up together.

use super::ages::Ages;
use super::gathering::Gatherer;
use super::{Job, Step};
use crate::leader::Leader;
use crate::state::Packable;
use crate::state::keys::{Key, Table};
use async_trait::async_trait;
use dfs_common::{KIB, MIB};
use std::io;
use std::sync::Arc;
use std::time::Duration;

const VISITS_PER_STEP: usize = 4096;
/// Below this a stripe is mostly padding.
const LEAST_STRIPE_BYTES: u32 = 128 * KIB as u32;
/// While mounts are at work, a backlog smaller than this waits several times as long.
const PRESSING_BYTES: u64 = 512 * MIB as u64;
const PATIENCE_WHEN_BUSY: u32 = 10;

#[derive(Default)]
pub struct Pack {
    ages: Ages,
    ages_when_busy: Ages,
    /// During a round.
    from: Option<Key>,
    on_request: bool,
    /// Extents of later commits are not packed in this round.
    up_to: u64,
    /// The last round left nothing that it could have packed.
    caught_up: bool,
}

#[async_trait]
impl Job for Pack {
    fn name(&self) -> &'static str {
        "pack"
    }

    fn unit(&self) -> &'static str {
        "bytes"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let (state, now, sight) = (leader.state(), leader.now(), leader.sight()?);
        let (totals, wait) = (state.totals()?, state.settings()?.pack_after());
        let left = totals.packable_bytes;
        let waiting = |detail: &str| Ok(Step::Waiting { left, detail: detail.into() });
        let due = self.ages.due(totals.commits, wait.unwrap_or(Duration::MAX), now);
        let overdue =
            self.ages_when_busy.due(totals.commits, wait.map_or(Duration::MAX, |wait| wait * PATIENCE_WHEN_BUSY), now);
        let due = if leader.users_are_busy() && left < PRESSING_BYTES { overdue } else { due };
        if self.from.is_none() {
            self.on_request = leader.board.lock().take_request(self.name());
            if !self.on_request && (left < LEAST_STRIPE_BYTES.into() || wait.is_none()) {
                return Ok(Step::Idle);
            } else if !self.on_request && (due == 0 || (self.caught_up && due <= self.up_to)) {
                return waiting("they are newer than pack-after");
            }
            (self.from, self.caught_up) = (Some(Table::Packable.key()), true);
            self.up_to = if self.on_request { totals.commits } else { due };
        }
        if !leader.can_rewrite(&sight)? || leader.free_bytes()?.is_none_or(|free| free < 8 * MIB as u64) {
            return waiting("the block servers are full, or too few are up");
        }
        let Some(from) = self.from.take() else { return Ok(Step::Idle) };
        let (width, mut visits) = (leader.job_width().min(4), 0);
        let mut gatherer = Gatherer::new(leader.state(), &sight)?;
        let mut full = false;
        state.scan(&Table::Packable.key(), &from, |key, packable: Packable| {
            if packable.commit <= self.up_to {
                gatherer.take(packable.inode, crate::state::keys::last_number(key) - u64::from(packable.len))?;
            }
            visits += 1;
            full = gatherer.gatherings.len() > width;
            self.from = (full || visits == VISITS_PER_STEP).then(|| key.into());
            Ok(self.from.is_none())
        })?;
        let mut gatherings = gatherer.gatherings;
        let is_scrap = gatherings.last().is_some_and(|last| last.len() < LEAST_STRIPE_BYTES);
        if is_scrap && (full || !self.on_request) {
            gatherings.pop();
        }
        let (done, all) = leader.rewrite(&sight, gatherings).await?;
        self.caught_up &= all;
        if !all {
            return waiting("a block server did not store its shard");
        }
        let left = state.totals()?.packable_bytes;
        Ok(if self.from.is_some() { Step::Worked { done, left, detail: String::new() } } else { Step::Finished })
    }
}
