//! What the commands on files share, whether they run alone or in `dfs shell`.

pub mod copying;
pub mod gathering;
mod operand;
pub mod walk;

pub use operand::{Follow, Operand, without_scheme};

use crate::consent::Consent;
use crate::{Usage, cluster, process};
use anyhow::{Context, anyhow, bail};
use dfs_client::paths::{Filesystem, escaped};
use dfs_client::{Client, Options};
use operand::Location;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Mutex;

const MAX_BLOCKING_THREADS: usize = 32;

/// Held while a question waits for its answer, which may be longer than its command runs.
pub static QUESTION: Mutex<()> = Mutex::const_new(());

pub trait FileCommand: Sized {
    /// What to add to the word of an interruption.
    const AFTERMATH: &str = "";
    /// An interruption is the way to end it.
    const IS_ENDLESS: bool = false;

    /// The arguments that name files in the cluster.
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage>;

    /// The operands have become absolute paths in the cluster.
    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()>;

    async fn execute_until(self, fs: &Filesystem, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let fs = fs.for_one_command();
        tokio::select! {
            done = self.execute(&fs) => done,
            () = stop => if Self::IS_ENDLESS { Ok(()) } else { Err(anyhow!("interrupted{}", Self::AFTERMATH)) },
        }
    }
}

#[derive(clap::Args)]
pub struct Standalone<C: clap::Args> {
    #[command(flatten)]
    command: C,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run<C: clap::Args + FileCommand>(Standalone { mut command, cluster }: Standalone<C>) -> anyhow::Result<()> {
    let session = Session::open(&cluster, command.operands()?)?;
    let done = session.runtime.block_on(async { command.execute_until(&session.fs, process::stop_signal()?).await });
    session.close(done)
}

pub struct Session {
    /// It has a thread of its own, which keeps the leases while the main one waits for a terminal or a pipe.
    pub runtime: Runtime,
    pub fs: Filesystem,
}

impl Session {
    /// Connects to the cluster that the operands are in, and turns them into paths there.
    pub fn open(cluster: &cluster::Which, operands: Vec<Operand<'_>>) -> anyhow::Result<Self> {
        let locations = operands.iter().map(Location::of).collect::<anyhow::Result<Vec<_>>>()?;
        let mut mounts = locations.iter().filter_map(Location::mount);
        let mount = mounts.next();
        if mounts.any(|other| mount.is_some_and(|mount| mount.cluster != other.cluster)) {
            bail!("those paths are on different clusters: name one cluster's at a time");
        }
        let upkeep = cluster.find(mount)?;
        process::raise_open_file_limit()?;
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).max_blocking_threads(MAX_BLOCKING_THREADS).enable_all().build()?;
        let client = Arc::new(runtime.block_on(Client::connect_with(upkeep, Options::default()))?);
        let session = Self { runtime, fs: Filesystem::over(client.clone()) };
        for (operand, location) in operands.into_iter().zip(locations) {
            match session.runtime.block_on(location.path(&client)).with_context(|| escaped(&*operand.path)) {
                Ok(path) => *operand.path = path,
                Err(error) => return session.close(Err(error)),
            }
        }
        Ok(session)
    }

    /// Also after a failure, so that nobody waits for this session's leases and locks.
    pub fn close<T>(self, done: anyhow::Result<T>) -> anyhow::Result<T> {
        let closed = self.runtime.block_on(async {
            tokio::select! {
                closed = self.fs.close() => Ok(closed?),
                () = process::stop_signal()? => bail!("interrupted before all changes were delivered"),
            }
        });
        self.runtime.shutdown_background();
        done.and_then(|done| closed.map(|()| done))
    }
}

/// On another thread, so that Ctrl-C is heard meanwhile.
pub async fn ask(consent: &Consent, consequence: String) -> anyhow::Result<()> {
    let (consent, asking) = (consent.clone(), QUESTION.lock().await);
    tokio::task::spawn_blocking(move || {
        let _asking = asking;
        consent.ask(&consequence)
    })
    .await?
}

/// A path in the cluster, as messages name it.
pub fn shown(path: &Path) -> String {
    format!("dfs:{}", escaped(path))
}

/// Sources that go into one directory must not take each other's place.
pub fn require_distinct_names(sources: &[PathBuf]) -> Result<(), Usage> {
    let mut seen = HashSet::new();
    match sources.iter().filter_map(|source| source.file_name()).find(|&name| !seen.insert(name)) {
        Some(name) => {
            Err(Usage(format!("two sources are called {}: give each a destination of its own", escaped(name))))
        }
        None => Ok(()),
    }
}

/// Sets a key to a path. JSON has no room for bytes that are not UTF-8, so such a path also comes as `KEY_hex`.
pub fn put_path(object: &mut serde_json::Value, key: &str, path: Option<&OsStr>) {
    object[key] = path.map(|path| path.to_string_lossy()).into();
    if let Some(path) = path.filter(|path| path.to_str().is_none()) {
        object[format!("{key}_hex")] =
            path.as_bytes().iter().map(|byte| format!("{byte:02x}")).collect::<String>().into();
    }
}

/// An object with its `path`.
pub fn with_path(mut object: serde_json::Value, path: &Path) -> serde_json::Value {
    put_path(&mut object, "path", Some(path.as_os_str()));
    object
}

pub fn unexpected<T>() -> anyhow::Result<T> {
    bail!("the leader gave an unexpected reply: are both machines on the same version of dfs?")
}
