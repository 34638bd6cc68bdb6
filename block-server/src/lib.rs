//! The block server: stores, serves, verifies and rebuilds shards, and knows nothing about files.

mod access;
mod browsers;
mod build;
pub mod disk;
mod fence;
mod gate;
mod gather;
mod heartbeat;
mod measures;
mod mosaic;
mod nat;
mod peers;
mod relay;
mod server;
mod service;
mod shelf;
pub mod store;
mod wear;
mod writer;

pub use server::{Environment, Running, serve};

use anyhow::Context;
use dfs_common::clock::SystemClock;
use dfs_common::data_folder::DataFolder;
use dfs_common::net::Relays;
use dfs_common::threads::Threads;
use dfs_common::trust::{Credential, Role, Upkeep};
use dfs_common::wire::meta::Registration;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::path::PathBuf;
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
    /// Others cannot call this server, so it keeps lines open to block servers that they can.
    #[serde(default)]
    pub behind_nat: bool,
    /// Shards of a stripe are spread over zones first, then over hosts.
    #[serde(default)]
    pub zone: String,
    /// The machine's name, by default.
    pub host: Option<String>,
    /// Where metrics and health are served over HTTP.
    pub metrics: Option<SocketAddr>,
    pub metas: Vec<String>,
    pub credential: Credential,
}

/// Calls `ready` once it listens, and serves until `stop` completes.
pub async fn run(config: Config, ready: impl FnOnce(), stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let id = config.credential.server_id(Role::Block)?;
    let _folder = DataFolder::claim(&config.data, &config.credential)?;
    let upkeep = Upkeep::for_server(&config.credential, &config.metas, &config.data);
    let quic = upkeep.server(config.listen)?;
    let registration = Registration {
        name: config.name,
        address: if config.behind_nat {
            Relays::default().to_string()
        } else {
            config.advertise.unwrap_or(quic.local_address()?.to_string())
        },
        zone: config.zone,
        host: config.host.unwrap_or(nix::unistd::gethostname()?.to_string_lossy().into()),
    };
    let greeting = format!("{} serves {} at {}", registration.name, config.data.display(), registration.address);
    let unusable = || format!("cannot open the shards in {}", config.data.display());
    let running = serve(Environment {
        id,
        registration,
        metas: upkeep.metas(),
        disk: Box::new(disk::LocalDisk::open(&config.data.join("segments")).with_context(unusable)?),
        index: store::Index::in_folder(&config.data.join("index")),
        // The listening socket may be bound to an address from which the other servers cannot be reached.
        network: upkeep.client()?,
        clock: Arc::new(SystemClock),
        threads: Threads::Real,
    });
    let running = running.await.with_context(unusable)?;
    quic.portal().into_iter().for_each(|portal| running.serve_browsers(portal));
    tracing::info!("{greeting}");
    ready();
    let ended = tokio::select! {
        () = quic.serve(running.service()) => Ok(()),
        never = nat::stay_reachable(&quic, &running), if config.behind_nat => match never {},
        error = running.run() => Err(error),
        never = upkeep.run(&running.leader) => match never {},
        () = stop => Ok(()),
    };
    quic.close().await;
    running.close().await;
    ended
}
