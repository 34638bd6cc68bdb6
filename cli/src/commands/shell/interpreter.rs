//! The shell's commands, its working directory and its locks.

use crate::Usage;
use crate::commands::{cat, du, find, get, log, ls, mkdir, mv, put, rm, snapshot, trash};
use crate::files::{FileCommand, shown, without_scheme};
use crate::output::{say, warn};
use anyhow::{Context, bail, ensure};
use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser};
use dfs_client::paths::{File, Filesystem, Lock, OpenOptions};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

const MAX_OPEN_FILES: usize = 1024;
const PATHS: &str = "Paths in the cluster need no dfs: here, and may be relative. Quote words as in sh.";

#[derive(Parser)]
#[command(multicall = true, help_template = "{subcommands}{after-help}", after_help = PATHS)]
enum Line {
    /// List a directory
    Ls(ls::Args),
    /// Change the working directory
    Cd {
        #[arg(default_value = "/")]
        path: PathBuf,
    },
    /// Print the working directory
    Pwd,
    /// Print files
    Cat(cat::Args),
    /// Copy files from this machine into the cluster
    Put(put::Args),
    /// Copy files from the cluster to this machine
    Get(get::Args),
    /// Make directories
    Mkdir(mkdir::Args),
    /// Move or rename files
    Mv(mv::Args),
    /// Remove files
    Rm(rm::Args),
    /// Search names on the server
    Find(find::Args),
    /// Show at once how much a tree holds
    Du(du::Args),
    /// List, restore and purge removed files
    Trash(trash::Args),
    /// Take, list, compare, restore, delete and schedule snapshots
    Snapshot(snapshot::Args),
    /// Show who created, changed, renamed or removed a path
    Log(log::Args),
    /// Lock a file until `close` or the end of the shell; without a path, list the locks
    Open {
        path: Option<PathBuf>,
        /// Take the write lock, which excludes all others, instead of a read lock
        #[arg(long, short, requires = "path")]
        write: bool,
        /// Fail instead of waiting for the lock
        #[arg(long, short, requires = "path")]
        no_wait: bool,
    },
    /// Release a file's lock
    Close { path: PathBuf },
    /// Release all locks and leave
    #[command(alias = "quit")]
    Exit,
}

/// The examples are for the commands as they run alone.
pub fn grammar() -> clap::Command {
    Line::command().mut_subcommands(|command| command.after_help(PATHS))
}

#[derive(PartialEq)]
pub enum Flow {
    GoOn,
    Exit,
}

pub fn resolve(directory: &Path, path: &Path) -> PathBuf {
    directory.join(without_scheme(path).unwrap_or(path))
}

pub struct Interpreter {
    fs: Filesystem,
    directory: PathBuf,
    /// By the canonical path that each had when it was opened.
    locked: BTreeMap<PathBuf, (File, Lock)>,
}

impl Interpreter {
    pub fn new(fs: Filesystem) -> Self {
        Self { fs, directory: "/".into(), locked: BTreeMap::new() }
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub async fn change_directory(&mut self, path: &Path) -> anyhow::Result<()> {
        // The dot makes sure of a directory that may be searched.
        self.directory = self.fs.canonicalize(resolve(&self.directory, path).join(".")).await?;
        Ok(())
    }

    pub async fn interpret(&mut self, line: &[u8], stop: impl Future<Output = ()>) -> anyhow::Result<Flow> {
        let words = shlex::bytes::split(line.strip_suffix(b"\r\n").unwrap_or(line));
        let words = words.ok_or_else(|| Usage("a quote is not closed, or the line ends in a backslash".into()))?;
        if words.is_empty() {
            return Ok(Flow::GoOn);
        }
        let line = match grammar().try_get_matches_from(words.into_iter().map(OsString::from_vec)) {
            Ok(matches) => Line::from_arg_matches(&matches)?,
            Err(help) if help.kind() == ErrorKind::DisplayHelp => return Ok(help.print().map(|()| Flow::GoOn)?),
            Err(error) => {
                let text = error.to_string();
                let complaint = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
                let complaint = complaint.split_whitespace().collect::<Vec<_>>().join(" ");
                return Err(Usage(format!("{complaint}; see `help`")).into());
            }
        };
        match line {
            Line::Ls(command) => self.execute(command, stop).await,
            Line::Cat(command) => self.execute(command, stop).await,
            Line::Put(command) => self.execute(command, stop).await,
            Line::Get(command) => self.execute(command, stop).await,
            Line::Mkdir(command) => self.execute(command, stop).await,
            Line::Mv(command) => self.execute(command, stop).await,
            Line::Rm(command) => self.execute(command, stop).await,
            Line::Find(command) => self.execute(command, stop).await,
            Line::Du(command) => self.execute(command, stop).await,
            Line::Trash(command) => self.execute(command, stop).await,
            Line::Snapshot(command) => self.execute(command, stop).await,
            Line::Log(command) => self.execute(command, stop).await,
            Line::Cd { path } => until(self.change_directory(&path), stop).await,
            Line::Pwd => Ok(say(shown(&self.directory))?),
            Line::Open { path: None, .. } => self.list_locks(),
            Line::Open { path: Some(path), write, no_wait } => until(self.open(&path, write, no_wait), stop).await,
            Line::Close { path } => until(self.close(&path), stop).await,
            Line::Exit => return Ok(Flow::Exit),
        }?;
        Ok(Flow::GoOn)
    }

    async fn execute(&self, mut command: impl FileCommand, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        for operand in command.operands()? {
            *operand.path = resolve(&self.directory, operand.path);
        }
        command.execute_until(&self.fs, stop).await
    }

    async fn open(&mut self, path: &Path, write: bool, no_wait: bool) -> anyhow::Result<()> {
        let path = self.fs.canonicalize(resolve(&self.directory, path)).await?;
        ensure!(self.locked.len() < MAX_OPEN_FILES, "{MAX_OPEN_FILES} files are open: `close` one first");
        ensure!(!self.locked.contains_key(&path), "{} is open already: `close` it first", shown(&path));
        let file = self.fs.open(&path, OpenOptions::new().read(!write).write(write)).await?;
        // It would wait for itself.
        if let Some(other) = self.holder_of(file.stat().await?.inode).await? {
            bail!("{} is open already, as {}: `close` that first", shown(&path), shown(&other));
        }
        let lock = if write { Lock::Write } else { Lock::Read };
        if !file.try_lock(lock).await? {
            ensure!(!no_wait, "{} is locked by another: try again later, or wait without --no-wait", shown(&path));
            warn(&format!("{} is locked by another; waiting, until Ctrl-C", shown(&path)));
            file.lock(lock).await?;
        }
        self.locked.insert(path, (file, lock));
        Ok(())
    }

    async fn holder_of(&self, inode: u64) -> anyhow::Result<Option<PathBuf>> {
        for (path, (file, _)) in &self.locked {
            if file.stat().await?.inode == inode {
                return Ok(Some(path.clone()));
            }
        }
        Ok(None)
    }

    /// By its old name too, if it has been moved or removed.
    async fn close(&mut self, path: &Path) -> anyhow::Result<()> {
        let mut path = resolve(&self.directory, path);
        if !self.locked.contains_key(&path)
            && let Ok(found) = self.fs.stat(&path).await
        {
            path = self.holder_of(found.inode).await?.unwrap_or(path);
        }
        let closed = self.locked.remove(&path);
        Ok(closed.with_context(|| format!("{} is not open: `open` lists what is", shown(&path)))?.0.close().await?)
    }

    fn list_locks(&self) -> anyhow::Result<()> {
        for (path, (_, lock)) in &self.locked {
            say(format!("{:5} {}", if *lock == Lock::Write { "write" } else { "read" }, shown(path)))?;
        }
        Ok(())
    }
}

async fn until(work: impl Future<Output = anyhow::Result<()>>, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    tokio::select! {
        done = work => done,
        () = stop => bail!("interrupted"),
    }
}
