//! openraft, joined to our store and our network. What is stored and sent is in the project's own types.

mod log_store;
mod peer_client;
mod peer_service;
mod snapshot;
mod state_machine;
mod stored;

pub use log_store::LogStore;
pub use peer_service::serve_peer;
pub use snapshot::Spool;
pub use state_machine::StateMachine;

use crate::state::{Command, Outcome};
use dfs_common::ids::ServerId;
use dfs_common::kv::Kv;
use dfs_common::net::Network;
use dfs_common::wire::meta::Member;
use openraft::{Config, SnapshotPolicy};
use std::sync::Arc;

openraft::declare_raft_types!(pub Types: D = Arc<Command>, R = Outcome, Node = Member);

pub type Raft = openraft::Raft<Types, StateMachine>;

pub async fn start(
    id: ServerId,
    log: Arc<dyn Kv>,
    state: Arc<dyn Kv>,
    spool: Spool,
    network: Arc<dyn Network>,
) -> anyhow::Result<Raft> {
    let config = Config {
        cluster_name: "dfs".into(),
        // Several times openraft's defaults, which depose a healthy leader on a busy host.
        heartbeat_interval: 150,
        election_timeout_min: 500,
        election_timeout_max: 800,
        enable_pre_vote: Some(true),
        // A restarted leader has lost its leases and locks, so it must start a new term.
        enable_leader_restore: Some(false),
        install_snapshot_timeout: 60_000,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(20_000),
        max_in_snapshot_log_to_keep: 256,
        ..Config::default()
    };
    let (log, state) = (LogStore::open(log)?, StateMachine::open(state, spool)?);
    Ok(Raft::new(id.0.into(), Arc::new(config.validate()?), peer_client::Peers(network), log, state).await?)
}
