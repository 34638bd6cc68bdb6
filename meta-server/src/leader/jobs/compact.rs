//! Rewrites what is live of partly dead stripes, emptiest first.

use super::gathering::Gatherer;
use super::{Job, Step};
use crate::leader::Leader;
use crate::state::Totals;
use crate::state::keys::{self, Key, Table};
use async_trait::async_trait;
use dfs_common::clock::Moment;
use dfs_common::ids::StripeId;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// It starts when less than the first percentage of the stripes' bytes is live, and stops at the second.
const START_BELOW: u64 = 80;
const STOP_AT: u64 = 86;
const VISITS_PER_STEP: usize = 256;
/// After a round that could rewrite nothing.
const REST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Compact {
    /// During a round.
    from: Option<Key>,
    rewritten: u64,
    rest_until: Moment,
}

/// How many dead bytes must go for this percentage to be live.
fn excess(totals: &Totals, percent: u64) -> u64 {
    (totals.stripe_bytes - totals.pinned_bytes).saturating_sub(totals.live_bytes.div_ceil(percent) * 100)
}

#[async_trait]
impl Job for Compact {
    fn name(&self) -> &'static str {
        "compact"
    }

    fn unit(&self) -> &'static str {
        "bytes"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let (state, table) = (leader.state(), Table::Sparse.key());
        let before = state.totals()?;
        let left = excess(&before, STOP_AT);
        if left == 0 || (self.from.is_none() && excess(&before, START_BELOW) == 0) {
            return Ok(if self.from.take().is_some() { Step::Finished } else { Step::Idle });
        }
        let sight = leader.sight()?;
        if leader.now() < self.rest_until || !leader.can_rewrite(&sight)? {
            return Ok(Step::Waiting { left, detail: "backups pin those stripes, or their servers are silent".into() });
        }
        let from = self.from.take().unwrap_or_else(|| {
            self.rewritten = 0;
            table.clone()
        });
        let (mut gatherer, width, mut visits) = (Gatherer::new(leader.state(), &sight)?, leader.job_width().min(4), 0);
        state.scan(&table, &from, |key, stripe: StripeId| {
            if gatherer.may_rewrite(stripe)? {
                gatherer.clear(stripe, 2 * width)?;
            }
            visits += 1;
            let enough = gatherer.gatherings.len() >= width || visits == VISITS_PER_STEP;
            self.from = enough.then(|| keys::Key::from(key).next());
            Ok(!enough)
        })?;
        let gatherings = gatherer.gatherings;
        self.rewritten += leader.rewrite(&sight, gatherings).await?.0;
        if self.from.is_none() && self.rewritten == 0 {
            self.rest_until = leader.now() + REST;
        }
        let now_left = excess(&state.totals()?, STOP_AT);
        Ok(Step::Worked { done: left.saturating_sub(now_left), left: now_left, detail: String::new() })
    }
}
