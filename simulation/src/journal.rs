//! What one run has seen. A run has a thread to itself, so the journal is that thread's.

use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;
use tokio::time::Instant;

const MAX_VIOLATIONS: usize = 5;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// Of the time and the parties of every message, and of every event. Equal hashes mean an exact replay.
    pub trace_hash: u64,
    pub virtual_seconds: u64,
    /// How often each kind of call, fault and background work happened.
    pub counts: BTreeMap<String, u64>,
    /// Empty if the run passed.
    pub violations: Vec<String>,
}

#[derive(Default)]
struct Journal {
    began: Option<Instant>,
    hasher: DefaultHasher,
    report: Report,
}

thread_local! {
    static JOURNAL: RefCell<Journal> = RefCell::default();
}

/// Virtual time since the run began.
pub fn elapsed() -> Duration {
    JOURNAL.with_borrow_mut(|journal| journal.began.get_or_insert_with(Instant::now).elapsed())
}

/// Adds to the trace hash.
pub fn mix(value: impl Hash) {
    let at = elapsed();
    JOURNAL.with_borrow_mut(|journal| (at, value).hash(&mut journal.hasher));
}

/// Adds to the trace hash, and to the log.
pub fn event(text: fmt::Arguments<'_>) {
    tracing::info!("{text}");
    mix(text.to_string());
}

pub fn count(what: &str) {
    JOURNAL.with_borrow_mut(|journal| match journal.report.counts.get_mut(what) {
        Some(count) => *count += 1,
        None => drop(journal.report.counts.insert(what.into(), 1)),
    });
}

/// Fails the run.
pub fn violation(text: impl fmt::Display) {
    tracing::error!("VIOLATION: {text}");
    let text = format!("at {:.3} s: {text}", elapsed().as_secs_f64());
    JOURNAL.with_borrow_mut(|journal| {
        journal.report.violations.push(text);
        journal.report.violations.truncate(MAX_VIOLATIONS);
    });
}

pub fn has_failed() -> bool {
    JOURNAL.with_borrow(|journal| !journal.report.violations.is_empty())
}

pub fn finish() -> Report {
    let virtual_seconds = elapsed().as_secs();
    let Journal { hasher, report, .. } = JOURNAL.take();
    Report { trace_hash: hasher.finish(), virtual_seconds, ..report }
}
