//! How old the values of a growing counter are.
//!
//! Age is counted on this leader's steady clock, from when it first saw the value, so neither a step of the wall
//! clock nor a failover can shorten a wait.

use dfs_common::clock::Moment;
use std::collections::VecDeque;
use std::time::Duration;

/// A wait is overshot by at most this part of it.
const SIGHTINGS: u32 = 32;

#[derive(Default)]
pub struct Ages {
    sightings: VecDeque<(Moment, u64)>,
    due: u64,
}

impl Ages {
    /// Notes the counter, and returns what it was at least `wait` ago.
    pub fn due(&mut self, counter: u64, wait: Duration, now: Moment) -> u64 {
        if self.sightings.back().is_none_or(|&(at, _)| now.since(at) >= wait / SIGHTINGS) {
            self.sightings.push_back((now, counter));
        }
        while let Some(&(_, value)) = self.sightings.front().filter(|(at, _)| now.since(*at) >= wait) {
            self.due = value;
            self.sightings.pop_front();
        }
        self.due
    }
}
