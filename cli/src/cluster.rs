//! Finding the cluster that a command means, and calling it.

use crate::local::Folder;
use anyhow::{Context, bail};
use dfs_common::config::{self, ClientConfig};
use dfs_common::net::{LeaderLink, Quic};
use dfs_common::wire::meta::{MetaReply, MetaRequest};
use dfs_fs_mount::control::{self, MountInfo};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub const SYSTEM_CONFIG: &str = "/etc/dfs/client.toml";
/// Long enough for an election.
const CALL_LIMIT: Duration = Duration::from_secs(6);

#[derive(clap::Args)]
pub struct Which {
    /// The cluster's client configuration [default: $DFS_CONFIG, a path's mount, then the usual places]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Which {
    /// `mount` is that of a path argument, if it is on one.
    pub fn load(&self, mount: Option<&MountInfo>) -> anyhow::Result<ClientConfig> {
        let named =
            self.config.clone().or(std::env::var_os("DFS_CONFIG").filter(|path| !path.is_empty()).map(Into::into));
        let config: ClientConfig = match (named, mount) {
            (Some(path), _) => config::load(&path)?,
            (None, Some(mount)) => ClientConfig { metas: mount.metas.clone(), ..config::load(&mount.config)? },
            (None, None) => config::load(&default_config()?)?,
        };
        if let Some(mount) = mount.filter(|mount| config.credential.cluster().is_ok_and(|ours| ours != mount.cluster)) {
            bail!("that path is on another cluster than the configuration's: use --config {}", mount.config.display());
        }
        Ok(config)
    }
}

fn default_config() -> anyhow::Result<PathBuf> {
    let personal = std::env::home_dir().map(|home| home.join(".config/dfs/client.toml"));
    let local = Folder::at(None).ok().map(|folder| folder.client_config());
    let places: Vec<PathBuf> = [personal, Some(SYSTEM_CONFIG.into()), local].into_iter().flatten().collect();
    let tried = places.iter().map(|place| place.display().to_string()).collect::<Vec<_>>().join(", ");
    let found = places.into_iter().find(|place| place.exists());
    found.with_context(|| {
        format!("no cluster is configured (tried {tried}): pass --config FILE, or start one with `dfs up`")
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
