//! The block server: stores and serves shards, and knows nothing about files.

pub mod disk;
mod heartbeat;
mod record;
mod recovery;
mod service;
pub mod store;
mod writer;

use anyhow::Context;
use dfs_common::data_folder::DataFolder;
use dfs_common::kv::{RocksKv, Workload};
use dfs_common::net::{LeaderLink, Quic};
use dfs_common::trust::{Credential, Role};
use dfs_common::wire::meta::Registration;
use serde::{Deserialize, Serialize};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub name: String,
    /// Relative to the configuration file.
    pub data: PathBuf,
    pub listen: SocketAddr,
    /// Where others reach this server, if not at `listen`.
    pub advertise: Option<String>,
    /// Shards of a stripe are spread over zones first, then over hosts.
    #[serde(default)]
    pub zone: String,
    /// The machine's name, by default.
    pub host: Option<String>,
    pub metas: Vec<String>,
    pub credential: Credential,
}

/// Serves until `stop` completes.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    config.credential.server_id(Role::Block)?;
    let _folder = DataFolder::claim(&config.data, &config.credential)?;
    let quic = Arc::new(Quic::server(&config.credential, config.listen)?);
    let (store, appender) =
        open_store(&config.data).with_context(|| format!("cannot open the shards in {}", config.data.display()))?;
    let registration = Registration {
        name: config.name,
        address: config.advertise.unwrap_or(quic.local_address()?.to_string()),
        zone: config.zone,
        host: config.host.unwrap_or(nix::unistd::gethostname()?.to_string_lossy().into()),
    };
    tracing::info!("{} serves {} at {}", registration.name, config.data.display(), registration.address);
    let service = service::BlockService { store: store.clone(), writer: writer::Writer::start(appender)? };
    // The listening socket may be bound to an address from which the metadata servers cannot be reached.
    let leader = LeaderLink::new(Arc::new(Quic::client(&config.credential)?), &config.metas);
    tokio::select! {
        () = quic.serve(Arc::new(service)) => {},
        () = heartbeat::run(&leader, &store, registration) => {},
        () = stop => {},
    }
    quic.close().await;
    Ok(())
}

fn open_store(folder: &Path) -> io::Result<(Arc<store::Store>, store::Appender)> {
    let path = folder.join("index");
    let index = match RocksKv::open(&path, Workload::ShardIndex) {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            tracing::warn!("rebuilding the damaged index from the segments: {error}");
            std::fs::remove_dir_all(&path)?;
            RocksKv::open(&path, Workload::ShardIndex)?
        }
        other => other?,
    };
    store::Store::open(Box::new(disk::LocalDisk::open(&folder.join("segments"))?), Box::new(index))
}
