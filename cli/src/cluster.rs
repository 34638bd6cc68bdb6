//! Finding the cluster that a command means, and calling it.

use crate::local::Folder;
use crate::output::quoted;
use crate::process;
use anyhow::{Context, bail};
use dfs_common::config::{self, ClientConfig};
use dfs_common::net::{LeaderLink, Quic};
use dfs_common::trust::Upkeep;
use dfs_common::wire::meta::{MetaReply, MetaRequest};
use dfs_fs_mount::control::{self, MountInfo};
use serde::de::DeserializeOwned;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub const SYSTEM_CONFIG: &str = "/etc/dfs/client.toml";
/// Long enough for an election.
pub const CALL_LIMIT: Duration = Duration::from_secs(6);
/// For a command that follows a long job, and for changes to the group of metadata servers.
pub const LONG_LIMIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Which {
    /// The cluster's client configuration [default: $DFS_CONFIG, a path's mount, then the usual places]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Which {
    /// With the latest certificate and addresses. `mount` is that of a path argument, if it is on one.
    pub fn load(&self, mount: Option<&MountInfo>) -> anyhow::Result<ClientConfig> {
        let upkeep = self.find(mount)?;
        Ok(ClientConfig { metas: upkeep.metas(), credential: upkeep.credential() })
    }

    pub fn find(&self, mount: Option<&MountInfo>) -> anyhow::Result<Upkeep> {
        let named = self.named();
        let through_mount = mount.filter(|_| named.is_none());
        // Root's mount has a configuration that others cannot read, but they may have logged in.
        let of_mount = mount.map(|mount| mount.config.clone());
        let login = personal_config()
            .filter(|login| login.exists() && of_mount.as_ref().is_some_and(|path| File::open(path).is_err()));
        let path = named.or(login).or(of_mount).map_or_else(default_config, Ok)?;
        let mut config: ClientConfig = config::load(&path)?;
        if let Some(mount) = through_mount {
            config.metas = mount.metas.clone();
        }
        if let Some(mount) = mount.filter(|mount| config.credential.cluster().is_ok_and(|ours| ours != mount.cluster)) {
            bail!("that path is on another cluster than the configuration's: use --config {}", mount.config.display());
        }
        Ok(Upkeep::for_client(&config, Some(&path)))
    }

    pub fn named(&self) -> Option<PathBuf> {
        self.config.clone().or(std::env::var_os("DFS_CONFIG").filter(|path| !path.is_empty()).map(Into::into))
    }

    /// Runs a command's calls to the cluster.
    pub fn with_leader<T>(&self, work: impl AsyncFnOnce(&LeaderLink) -> anyhow::Result<T>) -> anyhow::Result<T> {
        self.with_leader_of(None, work)
    }

    /// Renews the certificate first if that is due, and afterwards saves the addresses that were learnt.
    pub fn with_leader_of<T>(
        &self,
        mount: Option<&MountInfo>,
        work: impl AsyncFnOnce(&LeaderLink) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let upkeep = self.find(mount)?;
        process::single_thread()?.block_on(async {
            let leader = LeaderLink::new(upkeep.client()?, &upkeep.metas());
            upkeep.once(&leader).await?;
            let done = work(&leader).await?;
            let _ = upkeep.once(&leader).await;
            Ok(done)
        })
    }

    /// What a suggested command needs to mean the same cluster.
    pub fn flag(&self) -> String {
        self.config.as_deref().map(|path| format!(" --config {}", quoted(path))).unwrap_or_default()
    }
}

pub fn personal_config() -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(".config/dfs/client.toml"))
}

fn default_config() -> anyhow::Result<PathBuf> {
    let local = Folder::at(None).ok().map(|folder| folder.client_config());
    let places: Vec<PathBuf> = [personal_config(), Some(SYSTEM_CONFIG.into()), local].into_iter().flatten().collect();
    let tried = places.iter().map(|place| place.display().to_string()).collect::<Vec<_>>().join(", ");
    let found = places.into_iter().find(|place| place.exists());
    found.with_context(|| {
        format!(
            "no cluster is configured (tried {tried}): pass --config FILE, or see `dfs login`, `dfs up`, `dfs init` and `dfs join`"
        )
    })
}

/// The mount that a path is on.
pub fn mount_of(path: &Path) -> anyhow::Result<MountInfo> {
    let info = control::describe(path).with_context(|| format!("cannot look at {}", path.display()))?;
    info.with_context(|| format!("{} is not on a dfs mount: without one, name a file as dfs:/PATH", path.display()))
}

/// Needs a runtime.
pub fn link(config: &ClientConfig) -> anyhow::Result<LeaderLink> {
    Ok(LeaderLink::new(Arc::new(Quic::client(&config.credential)?), &config.metas))
}

pub async fn call(leader: &LeaderLink, request: MetaRequest) -> anyhow::Result<MetaReply> {
    Ok(leader.call_within(CALL_LIMIT, &request).await?)
}

pub async fn report<T: DeserializeOwned>(leader: &LeaderLink, request: MetaRequest) -> anyhow::Result<T> {
    Ok(call(leader, request).await?.into_report()?)
}

/// The next look at something that takes long. It waits out a change of leader.
pub async fn poll<T: DeserializeOwned>(leader: &LeaderLink, request: MetaRequest) -> anyhow::Result<T> {
    tokio::time::sleep(POLL_INTERVAL).await;
    Ok(leader.call_within(LONG_LIMIT, &request).await?.into_report()?)
}
