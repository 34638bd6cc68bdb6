//! A whole cluster in one folder, as `dfs up` runs it.
//!
//! ```text
//! cluster.toml      the plan: the authority, and each server's port and credential
//! client.toml       an administrator's credential, and the addresses
//! config/NAME.toml  each server's configuration, written from the plan
//! logs/NAME.log
//! backups/          scheduled backups, if `dfs set backup-every` asks for them
//! gateway/          the gateway's pid file, and the password of its first login
//! NAME/             each server's data, and its pid file
//! ```

mod children;
mod gateway;
mod plan;
mod revival;

pub use children::Children;
pub use gateway::GATEWAY;
pub use plan::{Plan, Shape};

use crate::process;
use anyhow::{Context, bail};
use dfs_common::{config, data_folder};
use dfs_fs_mount::control;
use dfs_fs_mount::mount_point::{self, MountEntry};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

const STOP_LIMIT: Duration = Duration::from_secs(15);
const LOCK_LIMIT: Duration = Duration::from_secs(30);

pub struct Folder {
    path: PathBuf,
    default_mount: Option<PathBuf>,
}

impl Folder {
    pub fn at(dir: Option<&Path>) -> anyhow::Result<Self> {
        let (path, default_mount) = match dir {
            Some(dir) => (std::path::absolute(dir)?, None),
            None => {
                let home = std::env::home_dir().context("there is no home directory: name a folder for the cluster")?;
                (home.join(".local/share/dfs/local"), Some(home.join("dfs")))
            }
        };
        Ok(Self { path: path.canonicalize().unwrap_or(path), default_mount })
    }

    pub fn create(self) -> anyhow::Result<Self> {
        let made = ["config", "logs"].iter().try_for_each(|part| fs::create_dir_all(self.path.join(part)));
        made.and_then(|()| data_folder::sync_parent(&self.path))
            .with_context(|| format!("cannot create {}", self.path.display()))?;
        Ok(Self { path: self.path.canonicalize()?, ..self })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn client_config(&self) -> PathBuf {
        self.path.join("client.toml")
    }

    pub fn logs(&self) -> PathBuf {
        self.path.join("logs")
    }

    pub fn default_mount(&self) -> PathBuf {
        self.default_mount.clone().unwrap_or(self.path.join("mnt"))
    }

    pub fn server_config(&self, name: &str) -> PathBuf {
        self.path.join("config").join(format!("{name}.toml"))
    }

    /// One `dfs up` or `dfs down` at a time.
    pub fn lock(&self) -> anyhow::Result<File> {
        let file =
            File::create(self.path.join("lock")).with_context(|| format!("cannot write in {}", self.path.display()))?;
        if !process::wait_until(LOCK_LIMIT, || file.try_lock().is_ok()) {
            bail!("another `dfs up` or `dfs down` is at work on {}: wait for it", self.path.display());
        }
        Ok(file)
    }

    pub fn load(&self) -> anyhow::Result<Option<Plan>> {
        let path = self.path.join("cluster.toml");
        Ok(path.exists().then(|| config::load(&path)).transpose()?)
    }

    pub fn save(&self, plan: &Plan) -> anyhow::Result<()> {
        let write = || {
            config::save(&self.path.join("cluster.toml"), "This cluster's keys and servers. Kept by `dfs up`.", plan)?;
            config::save(
                &self.client_config(),
                "An administrator's access to this cluster. Keep it secret.",
                &plan.client_config(),
            )?;
            plan.servers
                .iter()
                .try_for_each(|server| plan.save_server_config(server, &self.server_config(&server.name)))
        };
        write().with_context(|| format!("cannot write the configuration in {}", self.path.display()))?;
        plan.prepare_folders(self)
    }

    /// Oldest first. A dead mount cannot say whose it is, but one made from this folder's configuration shows that.
    pub fn mounts(&self, plan: &Plan) -> anyhow::Result<Vec<MountEntry>> {
        let cluster = plan.admin.cluster()?;
        let is_ours = |entry: &MountEntry| {
            let names_our_port =
                || plan.client_config().metas.iter().any(|meta| entry.source.to_string_lossy().contains(meta));
            let says_so =
                || control::describe(&entry.path).is_ok_and(|info| info.is_some_and(|info| info.cluster == cluster));
            entry.filesystem == mount_point::FILESYSTEM_TYPE
                && (entry.source == self.client_config() || names_our_port() || says_so())
        };
        Ok(mount_point::mounts()?.into_iter().filter(is_ours).collect())
    }

    pub fn is_running(&self, name: &str) -> bool {
        data_folder::running_pid(&self.path.join(name)).is_some()
    }

    pub fn has_running_meta(&self, plan: &Plan) -> bool {
        plan.metas().any(|server| self.is_running(&server.name))
    }

    /// Asks, and then insists: a server loses nothing by being killed.
    pub fn stop_servers<'a>(&self, names: impl Iterator<Item = &'a str> + Clone) -> anyhow::Result<()> {
        let running = || names.clone().filter_map(|name| data_folder::running_pid(&self.path.join(name)));
        let pids: Vec<_> = running().collect();
        for signals in [&[Signal::SIGTERM, Signal::SIGCONT][..], &[Signal::SIGKILL]] {
            for (pid, &signal) in running().flat_map(|pid| signals.iter().map(move |signal| (pid, signal))) {
                let _ = kill(Pid::from_raw(pid), signal);
            }
            if process::wait_until(STOP_LIMIT, || {
                running().next().is_none() && pids.iter().all(|&pid| process::has_ended(pid))
            }) {
                return Ok(());
            }
        }
        bail!("cannot stop the processes {:?}: do they belong to another user?", running().collect::<Vec<_>>())
    }
}
