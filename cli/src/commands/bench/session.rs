//! What the workloads share: their sizes, their data, the stopwatch, and the request to stop.

use crate::output::quoted;
use crate::progress::Progress;
use anyhow::ensure;
use dfs_common::{KIB, MIB};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use rand::RngCore;
use std::cell::{Cell, RefCell};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub const PAGE: usize = 4 * KIB;
const MAX_STEPS: u64 = 1 << 22;
const SHOW_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Plan {
    /// Of the large file.
    pub mebibytes: u64,
    /// Of each open-ended workload.
    pub limit: Duration,
    /// In the tree.
    pub files: u64,
}

impl Plan {
    pub fn pages(&self) -> u64 {
        self.mebibytes * (MIB / PAGE) as u64
    }

    /// Of an open-ended workload, so that the space that it takes is known beforehand.
    pub fn most_steps(&self) -> u64 {
        (self.pages() / 4).min(MAX_STEPS)
    }
}

pub struct Outcome {
    pub amount: u64,
    pub took: Duration,
}

pub struct Session {
    pub folder: PathBuf,
    pub plan: Plan,
    noise: Vec<u8>,
    stopping: Arc<AtomicBool>,
    progress: Progress,
    title: RefCell<String>,
    shown_at: Cell<Instant>,
}

impl Session {
    pub fn new(folder: PathBuf, plan: Plan, stopping: Arc<AtomicBool>) -> Self {
        let mut noise = vec![0; 2 * MIB];
        rand::rng().fill_bytes(&mut noise);
        let (progress, shown_at) = (Progress::new("starting"), Cell::new(Instant::now()));
        Self { folder, plan, noise, stopping, progress, title: RefCell::default(), shown_at }
    }

    /// Up to a MiB that does not compress. It differs between any two numbers that are less than a million apart.
    pub fn content(&self, number: u64, len: usize) -> &[u8] {
        &self.noise[(number % MIB as u64) as usize..][..len]
    }

    pub fn announce(&self, title: String) {
        self.progress.show(0, 0, &title);
        self.title.replace(title);
    }

    /// Shows how far the workload has come, and fails if the user has asked to stop.
    pub fn reach(&self, done: u64, total: u64) -> anyhow::Result<()> {
        ensure!(!self.stopping.load(Ordering::Relaxed), "interrupted");
        if self.shown_at.get().elapsed() > SHOW_EVERY {
            self.shown_at.set(Instant::now());
            self.progress.show(done, total, &self.title.borrow());
        }
        Ok(())
    }

    pub fn each(&self, count: u64, mut step: impl FnMut(u64) -> anyhow::Result<()>) -> anyhow::Result<()> {
        (0..count).try_for_each(|number| self.reach(number, count).and_then(|()| step(number)))
    }

    /// Steps at least once, and then until the plan's time or steps are used up.
    pub fn repeat(&self, mut step: impl FnMut(u64) -> anyhow::Result<()>) -> anyhow::Result<Outcome> {
        let (began, mut amount) = (Instant::now(), 0);
        loop {
            step(amount)?;
            amount += 1;
            let took = began.elapsed();
            let part = took.div_duration_f64(self.plan.limit).max(amount as f64 / self.plan.most_steps() as f64);
            if part >= 1.0 {
                return Ok(Outcome { amount, took });
            }
            self.reach((part * 100.0) as u64, 100)?;
        }
    }
}

pub fn timed(amount: u64, work: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<Outcome> {
    let began = Instant::now();
    work().map(|()| Outcome { amount, took: began.elapsed() })
}

/// The kernel keeps dirty pages, so the file must have been synced.
pub fn drop_pages(file: &File) -> nix::Result<()> {
    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
}

pub fn verify(read: &[u8], written: &[u8], path: &Path, offset: u64) -> anyhow::Result<()> {
    ensure!(read == written, "what was read from {} at byte {offset} is not what was written", quoted(path));
    Ok(())
}
