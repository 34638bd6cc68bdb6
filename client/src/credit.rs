//! Space that the leader has reserved for this client. A write is accepted only against it.

use dfs_common::MIB;
use dfs_common::clock::Moment;
use dfs_common::wire::session::Space;
use std::time::Duration;

const LEAST_TARGET_BYTES: u64 = 2 * MIB as u64;
const MOST_TARGET_BYTES: u64 = 256 * MIB as u64;
/// How long the answer "full" is believed.
const FULL_FOR: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Credit {
    available: u64,
    /// How much to have in hand. It follows the rate of writing.
    target: u64,
    spent_lately: bool,
    full_until: Moment,
    /// The answer came while writes were on their way, which count twice against the free space.
    full_in_doubt: bool,
}

impl Credit {
    pub fn covers(&self, bytes: u64) -> bool {
        bytes <= self.available
    }

    pub fn is_cluster_full(&self, now: Moment) -> bool {
        now < self.full_until
    }

    pub fn is_surely_full(&self, now: Moment) -> bool {
        self.is_cluster_full(now) && !self.full_in_doubt
    }

    /// Notes a write that is not covered.
    pub fn fall_short(&mut self, bytes: u64) {
        self.target = self.target.max(2 * bytes);
        self.spent_lately = true;
    }

    /// Returns whether it is time to ask for more.
    pub fn spend(&mut self, bytes: u64) -> bool {
        self.available = self.available.saturating_sub(bytes);
        self.spent_lately = true;
        self.available < self.target / 2
    }

    /// Returns what to keep and how much more to ask for. An idle client hands back nearly all it has.
    pub fn plan_renewal(&mut self) -> (u64, u64) {
        self.target = match std::mem::take(&mut self.spent_lately) {
            true if self.available < self.target / 2 => (2 * self.target).min(MOST_TARGET_BYTES),
            true => self.target,
            false => 0,
        }
        .max(LEAST_TARGET_BYTES);
        self.available = self.available.min(self.target);
        (self.available, self.target - self.available)
    }

    /// `unsent_bytes` is as it was when the renewal was asked for.
    pub fn renewed(&mut self, space: Space, unsent_bytes: u64, now: Moment) {
        self.full_in_doubt = unsent_bytes > 0;
        self.full_until = if space == Space::Full { now + FULL_FOR } else { Moment::default() };
        if let Space::Granted(bytes) = space {
            self.available += bytes;
        }
    }
}
