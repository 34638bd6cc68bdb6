//! The leader's background jobs. All have one shape: a bounded step, taken again and again.
//!
//! A job's progress is in the replicated state, so a new leader goes on where the last one stopped. While mounts are
//! at work, the jobs together rest twice as long as they run.

mod ages;
mod collect;
mod compact;
mod convert;
mod draft;
mod expire;
mod gathering;
mod locate;
mod mend;
mod pack;
mod reading;
mod repair;
mod rewrite;
mod snapshots;
mod spans;
mod spread;
mod suit;
mod survey;
mod walk;
mod workers;

pub use expire::Pressure;
pub use workers::Claims;

use super::Leader;
use async_trait::async_trait;
use dfs_common::clock::Moment;
use dfs_common::wire::report::{JobReport, JobState};
use futures::FutureExt;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::sleep;
use walk::Walk;

const IDLE_PAUSE: Duration = Duration::from_millis(500);
/// Longer than the time between heartbeats, which bring the news of reads.
const USERS_LINGER: Duration = Duration::from_millis(1500);
const REST_PER_WORK: u32 = 2;
/// A step that took longer than this was waiting, not working.
const LONGEST_WORK: Duration = Duration::from_secs(1);
const MAX_WIDTH: usize = 12;
/// The jobs that run a round on request.
const STARTABLE: [&str; 3] = ["pack", "scrub", "sweep"];

pub enum Step {
    Idle,
    /// A round has come to its end.
    Finished,
    Waiting {
        left: u64,
        detail: String,
    },
    /// `done` is by this step alone.
    Worked {
        done: u64,
        left: u64,
        detail: String,
    },
}

#[async_trait]
pub trait Job: Send {
    fn name(&self) -> &'static str;

    /// What its progress is counted in.
    fn unit(&self) -> &'static str;

    /// Whether it rests for the sake of mounts. One that frees space must keep up with them instead.
    fn yields(&self) -> bool {
        true
    }

    /// Fails only if the metadata cannot be read, which stops the server. A failed call or proposal is a reason to
    /// try again at a later step.
    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step>;
}

/// What the jobs share, and show.
#[derive(Default)]
pub struct Board {
    reports: BTreeMap<&'static str, JobReport>,
    requested: BTreeSet<&'static str>,
    users_until: Moment,
    rest_until: Moment,
}

impl Board {
    pub fn reports(&self) -> Vec<JobReport> {
        self.reports.values().cloned().collect()
    }

    pub fn request(&mut self, name: &str) -> Result<(), String> {
        let name = STARTABLE.into_iter().find(|known| *known == name);
        self.requested
            .insert(name.ok_or_else(|| format!("the jobs that start on request are {}", STARTABLE.join(", ")))?);
        Ok(())
    }

    /// Whether a round has been asked for since the last call.
    pub fn take_request(&mut self, name: &str) -> bool {
        self.requested.remove(name)
    }

    fn is_waiting(&self, name: &str) -> bool {
        self.reports.get(name).is_some_and(|report| report.state == JobState::Waiting)
    }

    pub fn note_users(&mut self, now: Moment) {
        self.users_until = now + USERS_LINGER;
    }

    /// Returns how long the job must rest.
    fn charge(&mut self, worked: Duration, now: Moment) -> Duration {
        if now >= self.users_until {
            return Duration::ZERO;
        }
        self.rest_until = self.rest_until.max(now) + worked.min(LONGEST_WORK) * REST_PER_WORK;
        self.rest_until.since(now)
    }

    fn record(&mut self, job: &dyn Job, step: Step, running_for: Duration) {
        let report = self.reports.entry(job.name()).or_insert_with(|| JobReport {
            name: job.name().into(),
            unit: job.unit().into(),
            ..JobReport::default()
        });
        report.rounds += u64::from(matches!(step, Step::Finished));
        report.seconds_left = None;
        (report.state, report.left, report.detail) = match step {
            Step::Idle | Step::Finished => (JobState::Idle, 0, String::new()),
            Step::Waiting { left, detail } => (JobState::Waiting, left, detail),
            Step::Worked { done, left, detail } => {
                report.done = done + if report.state == JobState::Running { report.done } else { 0 };
                report.seconds_left =
                    (report.done > 0).then(|| (running_for.as_secs_f64() * left as f64 / report.done as f64) as u64);
                (JobState::Running, left, detail)
            }
        };
    }
}

impl Leader {
    pub(super) async fn run_jobs(self: &Arc<Self>) -> io::Result<()> {
        let jobs: [Box<dyn Job>; 19] = [
            Box::new(Walk::new(repair::Repair)),
            Box::new(Walk::new(repair::Cover)),
            Box::new(Walk::new(repair::Drain)),
            Box::new(Walk::new(spread::Spread)),
            Box::new(Walk::new(spread::Rebalance::default())),
            Box::new(Walk::new(suit::Suit)),
            Box::new(pack::Pack::default()),
            Box::new(compact::Compact::default()),
            Box::new(convert::Inherit::default()),
            Box::new(convert::Convert::default()),
            Box::new(collect::Purge::default()),
            Box::new(collect::Erase::default()),
            Box::new(survey::Survey::sweep()),
            Box::new(survey::Survey::scrub()),
            Box::new(locate::Locate::default()),
            Box::new(expire::Expire::default()),
            Box::new(snapshots::Scheduler::default()),
            Box::new(snapshots::Thin),
            Box::new(super::backups::Schedule::default()),
        ];
        futures::future::try_join_all(jobs.map(|job| self.run_job(job).boxed())).await.map(drop)
    }

    async fn run_job(self: &Arc<Self>, mut job: Box<dyn Job>) -> io::Result<()> {
        self.board.lock().record(&*job, Step::Idle, Duration::ZERO);
        let mut running_since = None;
        loop {
            let began = self.now();
            let step = job.step(self).await?;
            let (now, worked) = (self.now(), matches!(step, Step::Worked { .. }));
            running_since = running_since.or(Some(began)).filter(|_| worked);
            let pause = {
                let mut board = self.board.lock();
                board.record(&*job, step, now.since(running_since.unwrap_or(now)));
                match worked {
                    true if job.yields() => board.charge(now.since(began), now),
                    true => Duration::ZERO,
                    // Idle jobs wake together.
                    false => IDLE_PAUSE.mul_f64(1.0 - now.since(self.since).div_duration_f64(IDLE_PAUSE).fract()),
                }
            };
            // Even the shortest sleep lets other tasks run, and virtual time pass.
            sleep(pause.max(Duration::from_micros(1))).await;
        }
    }

    pub(super) fn users_are_busy(&self) -> bool {
        self.now() < self.board.lock().users_until
    }

    /// How many stripes a job works on at once.
    pub(super) fn job_width(&self) -> usize {
        if self.users_are_busy() { 2 } else { self.fleet.lock().records().len().clamp(2, MAX_WIDTH) }
    }
}
