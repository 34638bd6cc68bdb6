//! The metadata server: the namespace as a Raft state machine, and the leader's sessions, leases and locks.
//!
//! `state` is what is replicated, `raft` replicates it, and `leader` is what only the current leader keeps, in
//! memory.

mod leader;
mod membership;
pub mod raft;
mod service;
pub mod state;

use anyhow::Context;
use dfs_common::clock::SystemClock;
use dfs_common::data_folder::DataFolder;
use dfs_common::kv::{Kv, RocksKv, Workload};
use dfs_common::net::{LeaderLink, Network, Quic};
use dfs_common::trust::{Credential, Role};
use dfs_common::wire::meta::Member;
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
    /// Whom to ask for membership, until this server has it.
    pub metas: Vec<String>,
    /// Makes a new, empty filesystem if the data folder has none. Only for a cluster's first start.
    pub create: Option<Creation>,
    pub credential: Credential,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Creation {
    pub ec: dfs_common::stripe::Code,
    /// The owner of the root directory.
    pub uid: u32,
    pub gid: u32,
}

/// What the parts of one running server share.
struct Server {
    member: Member,
    raft: raft::Raft,
    state: Arc<dyn Kv>,
    spool: raft::Spool,
    network: Arc<dyn Network>,
    clock: Arc<dyn dfs_common::clock::Clock>,
    /// Present while this server leads and has caught up.
    leader: parking_lot::RwLock<Option<Arc<leader::Leader>>>,
}

/// Serves until `stop` completes, or until the disk fails.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let id = config.credential.server_id(Role::Meta)?;
    let _folder = DataFolder::claim(&config.data, &config.credential)?;
    let quic = Arc::new(Quic::server(&config.credential, config.listen)?);
    let open = |name: &str, workload| {
        let path = config.data.join(name);
        RocksKv::open(&path, workload).map(Arc::new).with_context(|| format!("cannot open {}", path.display()))
    };
    let (log, state) = (open("log", Workload::RaftLog)?, open("state", Workload::Namespace)?);
    let network: Arc<dyn Network> = Arc::new(Quic::client(&config.credential)?);
    let spool = raft::Spool::new(&config.data);
    let address = config.advertise.unwrap_or(quic.local_address()?.to_string());
    let server = Arc::new(Server {
        member: Member { id, name: config.name, address },
        raft: raft::start(id, log, state.clone(), spool.clone(), network.clone()).await?,
        state,
        spool,
        network: network.clone(),
        clock: Arc::new(SystemClock),
        leader: Default::default(),
    });
    tracing::info!("{} serves {} at {}", server.member.name, config.data.display(), server.member.address);

    let work = async {
        let others = LeaderLink::new(network, &config.metas);
        tokio::try_join!(
            membership::enter(&server, config.create, &others),
            leader::lead_when_elected(&server, config.create)
        )
    };
    let outcome = tokio::select! {
        () = quic.serve(Arc::new(service::MetaService(server.clone()))) => Ok(()),
        failed = work => failed.map(drop),
        () = stop => Ok(()),
    };
    quic.close().await;
    server.raft.shutdown().await?;
    // Spares the next start a replay of the log.
    outcome.and_then(|()| Ok(server.state.sync()?))
}
