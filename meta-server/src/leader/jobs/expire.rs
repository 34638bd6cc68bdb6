//! Empties the trash and the history as they grow old, and the trash also when its space is needed.
//!
//! Age is the cluster's running time, which this job moves on by the leader's steady clock.

use super::{Job, Step};
use crate::leader::Leader;
use crate::state::history::{EVENTS_PER_RUN, TABLES};
use crate::state::trash::TrashCommand;
use crate::state::{Command, Totals};
use async_trait::async_trait;
use dfs_common::clock::Moment;
use dfs_common::{KIB, MIB};
use std::io;
use std::sync::Arc;
use std::time::Duration;

const MAX_TRASH_ITEMS: u64 = 10_000_000;
/// Of the history, and of the repeats.
const MAX_EVENTS: [u64; 2] = [1_000_000, 100_000];
const REPEATS_KEEP: Duration = Duration::from_secs(60);
const ITEMS_PER_STEP: usize = 256;
const EVENTS_PER_STEP: u64 = 4 * EVENTS_PER_RUN as u64;
const SHORTEST_TICK: Duration = Duration::from_millis(500);
const LONGEST_TICK: Duration = Duration::from_secs(60);
/// The first helping of trash that gives way: this much, or this part of what is stored. Each further one is double.
const LEAST_RELIEF_BYTES: u64 = 4 * MIB as u64;
const RELIEF_SHARE: u64 = 100;
/// What an item is taken to free at the least.
const ITEM_BYTES: u64 = KIB as u64;
/// For freed space to show in heartbeats, once it has been erased.
const RELIEF_LAG: Duration = Duration::from_secs(3);
/// Erasing may be held up for good, by a silent server.
const RELIEF_LIMIT: Duration = Duration::from_secs(15);
const PRESSED_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Pressure {
    pressed_until: Moment,
    /// Until then, trash that has given way is still turning into free space.
    relief_until: Moment,
    relief_limit: Moment,
}

impl Pressure {
    pub fn is_relieving(&self, now: Moment) -> bool {
        now < self.relief_until
    }
}

impl Leader {
    /// A session has found no space. Returns whether the trash may yet give some.
    pub(in crate::leader) fn press_for_space(&self) -> io::Result<bool> {
        let (has_trash, now) = (self.state().totals()?.trash_items > 0, self.now());
        let mut pressure = self.pressure.lock();
        pressure.pressed_until = now + PRESSED_FOR;
        Ok(has_trash || pressure.is_relieving(now))
    }
}

#[derive(Default)]
pub struct Expire {
    ticked_at: Option<Moment>,
    /// No item has a lower one. It spares each look the deleted rows before the first.
    first_serial: u64,
    /// The last helping, and what is left of it to discard.
    helping: u64,
    owed: u64,
}

/// A stamp lags by up to one tick, so that much more must pass.
fn is_old(stamp: u64, keep: Duration, totals: &Totals) -> bool {
    keep.is_zero() || u128::from(totals.uptime.saturating_sub(stamp)) >= (keep + tick_for(keep)).as_millis()
}

fn tick_for(keep: Duration) -> Duration {
    if keep.is_zero() { LONGEST_TICK } else { (keep / 8).clamp(SHORTEST_TICK, LONGEST_TICK) }
}

impl Expire {
    async fn tick(&mut self, leader: &Leader, totals: &Totals, every: Duration) {
        let now = leader.now();
        let passed = now.since(*self.ticked_at.get_or_insert(now));
        if totals.trash_items == 0 && totals.events.iter().all(|kept| kept.is_empty()) {
            self.ticked_at = None;
        } else if passed >= every {
            self.ticked_at = Some(now);
            let _ = leader.propose(Command::Age { from: totals.uptime, millis: passed.as_millis() as u64 }).await;
        }
    }

    fn weigh_pressure(&mut self, leader: &Leader, totals: &Totals) {
        let (now, names_are_short) = (leader.now(), totals.trash_items > 0 && leader.names_are_nearly_full());
        let mut pressure = leader.pressure.lock();
        self.owed *= u64::from(totals.trash_items > 0);
        if self.owed > 0 {
            (pressure.relief_until, pressure.relief_limit) = (now + RELIEF_LAG, now + RELIEF_LIMIT);
        } else if pressure.is_relieving(now) {
            if totals.dead_shards > 0 {
                pressure.relief_until = pressure.relief_limit.min(now + RELIEF_LAG);
            }
        } else if totals.trash_items > 0 && (now < pressure.pressed_until || names_are_short) {
            let least = LEAST_RELIEF_BYTES.max(totals.stripe_bytes / RELIEF_SHARE);
            self.helping = self.helping.saturating_mul(2).max(least);
            self.owed = self.helping;
            (pressure.relief_until, pressure.relief_limit) = (now + RELIEF_LAG, now + RELIEF_LIMIT);
        } else {
            self.helping = 0;
        }
    }

    fn due_items(&mut self, leader: &Leader, totals: &Totals, keep: Duration) -> io::Result<Vec<u64>> {
        let mut due = Vec::new();
        // Every step looks, and nearly always at one item only.
        for limit in [1, ITEMS_PER_STEP].into_iter().take_while(|_| totals.trash_items > 0) {
            for item in leader.state().trash_from(due.last().map_or(self.first_serial, |last| last + 1), limit)? {
                self.first_serial = due.first().copied().unwrap_or(item.serial);
                let is_surplus = totals.trash_items > MAX_TRASH_ITEMS + due.len() as u64;
                if self.owed == 0 && !is_surplus && !is_old(item.uptime, keep, totals) {
                    return Ok(due);
                }
                self.owed = self.owed.saturating_sub(item.bytes.max(ITEM_BYTES));
                due.push(item.serial);
            }
        }
        Ok(due)
    }
}

/// Where each table's events should begin.
fn due_events(leader: &Leader, totals: &Totals, keep: Duration) -> io::Result<[u64; 2]> {
    let mut starts = totals.events.clone().map(|kept| kept.start);
    // Watchers need even those events that the history is not to keep.
    for (index, keep) in [keep.max(REPEATS_KEEP), REPEATS_KEEP].into_iter().enumerate() {
        let kept = &totals.events[index];
        'table: for len in [1, EVENTS_PER_STEP].into_iter().take_while(|_| !kept.is_empty()) {
            for run in leader.state().runs(TABLES[index], starts[index], starts[index] + len)? {
                if kept.end.saturating_sub(run.first) <= MAX_EVENTS[index] && !is_old(run.uptime, keep, totals) {
                    break 'table;
                }
                starts[index] = run.end();
            }
        }
    }
    Ok(starts)
}

#[async_trait]
impl Job for Expire {
    fn name(&self) -> &'static str {
        "expire"
    }

    fn unit(&self) -> &'static str {
        "items"
    }

    fn yields(&self) -> bool {
        false
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let (totals, settings) = (leader.state().totals()?, leader.state().settings()?);
        let (trash_keep, history_keep) = (settings.trash_keep(), settings.history_keep());
        self.tick(leader, &totals, tick_for(trash_keep).min(tick_for(history_keep.max(REPEATS_KEEP)))).await;
        self.weigh_pressure(leader, &totals);
        let (serials, before) =
            (self.due_items(leader, &totals, trash_keep)?, due_events(leader, &totals, history_keep)?);
        let forgotten: u64 = before.iter().zip(&totals.events).map(|(start, kept)| start - kept.start).sum();
        let (discarded, mut done) = (serials.len() as u64, 0);
        if discarded > 0 && leader.propose(Command::Trash(TrashCommand::Discard(serials))).await.is_ok() {
            done += discarded;
        }
        if forgotten > 0 && leader.propose(Command::ForgetEvents { before }).await.is_ok() {
            done += forgotten;
        }
        Ok(if done > 0 { Step::Worked { done, left: 0, detail: String::new() } } else { Step::Idle })
    }
}
