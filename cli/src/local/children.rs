//! The servers that one `dfs up` has started.

use super::{Folder, Plan};
use crate::output::ERROR_PREFIX;
use crate::process;
use anyhow::{Context, bail};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::Child;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(20);
/// A longer log is set aside at the next start, in place of the one before.
const MAX_LOG_BYTES: u64 = 1 << 20;

pub struct Children<'a> {
    folder: &'a Folder,
    started: BTreeMap<String, Child>,
}

impl<'a> Children<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self { folder, started: BTreeMap::new() }
    }

    /// Starts each server that is not running, once, and returns only if one fails. It keeps looking, since a server
    /// that was killed just now may still seem to run.
    pub async fn keep_starting(&mut self, plan: &Plan) -> anyhow::Error {
        loop {
            if let Err(error) = self.start_missing(plan).and_then(|()| self.check()) {
                return error;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    fn start_missing(&mut self, plan: &Plan) -> anyhow::Result<()> {
        for server in plan.active() {
            if self.started.contains_key(&server.name) || self.folder.is_running(&server.name) {
                continue;
            }
            let log = self.folder.logs().join(format!("{}.log", server.name));
            if fs::metadata(&log).is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
                fs::rename(&log, log.with_extension("log.old"))?;
            }
            let mut command = process::detached_self()?;
            command
                .arg(format!("{}-server", server.role().label()))
                .arg("--config")
                .arg(self.folder.server_config(&server.name));
            command.stderr(File::options().create(true).append(true).open(log)?);
            self.started
                .insert(server.name.clone(), command.spawn().with_context(|| format!("cannot start {}", server.name))?);
        }
        Ok(())
    }

    fn check(&mut self) -> anyhow::Result<()> {
        for (name, child) in &mut self.started {
            let Some(status) = child.try_wait()? else { continue };
            let log = self.folder.logs().join(format!("{name}.log"));
            match String::from_utf8_lossy(&fs::read(&log)?)
                .lines()
                .last()
                .and_then(|line| line.strip_prefix(ERROR_PREFIX))
            {
                Some(complaint) => bail!("{name} cannot start: {complaint}"),
                None => bail!("{name} ended with {status}: see {}", log.display()),
            }
        }
        Ok(())
    }

    /// Its end is no longer a failure.
    pub fn dismiss(&mut self, name: &str) {
        if let Some(mut child) = self.started.remove(name) {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }

    pub fn reap(&mut self) {
        self.started.retain(|_, child| matches!(child.try_wait(), Ok(None)));
    }

    /// After a failed start, leaves the cluster as it was found.
    pub fn stop(&mut self) {
        for child in self.started.values_mut() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
