//! Each seed runs in a forked process, so that no counter, cache or leaked task of one reaches the next.

use crate::entropy;
use anyhow::Context;
use dfs_simulation::Report;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::wait::wait;
use nix::unistd::{ForkResult, Pid, fork};
use std::collections::BTreeMap;
use std::io::{self, PipeReader, Read, Write};

/// Only a run that spins without virtual time passing takes this long.
const CPU_LIMIT_SECONDS: u64 = 120;
const STACK_BYTES: usize = 16 << 20;
/// A report must fit in a pipe, since the parent reads it only after the child has ended.
const MAX_VIOLATION_CHARS: usize = 2000;

#[derive(Default)]
pub struct Children(BTreeMap<Pid, (u64, PipeReader)>);

impl Children {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The caller must have no other thread.
    pub fn start(&mut self, seed: u64, run: impl FnOnce() -> io::Result<Report> + Send) -> anyhow::Result<()> {
        let (reader, mut writer) = io::pipe()?;
        // SAFETY: this process has one thread, so the child inherits no held lock.
        if let ForkResult::Parent { child } = unsafe { fork() }.context("cannot fork")? {
            self.0.insert(child, (seed, reader));
            return Ok(());
        }
        let sent = run_seeded(seed, run).and_then(|report| Ok(writer.write_all(&serde_json::to_vec(&report)?)?));
        // SAFETY: it ends the child, without running the parent's exit handlers.
        unsafe { libc::_exit(sent.inspect_err(|error| eprintln!("seed {seed}: {error:#}")).is_err().into()) }
    }

    /// Waits for any child to end.
    pub fn next_report(&mut self) -> anyhow::Result<(u64, Report)> {
        let status = wait()?;
        let (seed, mut reader) = status.pid().and_then(|pid| self.0.remove(&pid)).context("an unknown child ended")?;
        let mut json = Vec::new();
        reader.read_to_end(&mut json)?;
        let died = || Report { violations: vec![format!("its process ended with {status:?}")], ..Report::default() };
        Ok((seed, serde_json::from_slice(&json).unwrap_or_else(|_| died())))
    }
}

/// A new thread has new generators, which draw on the seed.
fn run_seeded(seed: u64, run: impl FnOnce() -> io::Result<Report> + Send) -> anyhow::Result<Report> {
    setrlimit(Resource::RLIMIT_CPU, CPU_LIMIT_SECONDS, CPU_LIMIT_SECONDS)?;
    entropy::seed(seed);
    let mut report = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, run)?;
        thread.join().map_err(|_| io::Error::other("the simulation panicked: --trace shows where"))?
    })?;
    report.violations.iter_mut().for_each(|text| *text = text.chars().take(MAX_VIOLATION_CHARS).collect());
    Ok(report)
}
