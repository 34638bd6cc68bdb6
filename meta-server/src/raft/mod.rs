//! openraft, joined to our store and our network. What is stored and sent is in the project's own types.

mod directory;
mod log_store;
pub(crate) mod offline;
mod peer_client;
mod peer_service;
pub(crate) mod snapshot;
mod state_machine;
pub mod stored;
pub(crate) mod stores;

pub(crate) use directory::Directory;
pub use log_store::LogStore;
pub(crate) use peer_service::serve_peer;
pub use state_machine::StateMachine;

use crate::state::{Command, Outcome};
use dfs_common::ids::ServerId;
use dfs_common::net::Network;
use dfs_common::wire::meta::Member;
use openraft::{Config, SnapshotPolicy};
use std::sync::Arc;

openraft::declare_raft_types!(pub Types: D = Arc<Command>, R = Outcome, Node = Member);

pub type Raft = openraft::Raft<Types, StateMachine>;

pub(crate) async fn start(
    id: ServerId,
    log: LogStore,
    state: StateMachine,
    network: Arc<dyn Network>,
    directory: Arc<Directory>,
) -> anyhow::Result<Raft> {
    let config = Config {
        cluster_name: "dfs".into(),
        // A follower waits out the leader's lease, which is the maximum, and then a timeout: 1.0 to 1.4 s in all.
        // openraft's much shorter defaults depose a healthy leader on a busy host.
        heartbeat_interval: 125,
        election_timeout_min: 300,
        election_timeout_max: 700,
        enable_pre_vote: Some(true),
        // A restarted leader has lost its leases and locks, so it must start a new term.
        enable_leader_restore: Some(false),
        install_snapshot_timeout: 60_000,
        // `tidy` decides both, by bytes.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    };
    let peers = peer_client::Peers { network, directory, threads: log.threads.clone() };
    Ok(Raft::new(id.0.into(), Arc::new(config.validate()?), peers, log, state).await?)
}
