//! openraft's own test suite, on our log and state machine over RocksDB.

use dfs_common::kv::{RocksKv, Workload};
use dfs_common::threads::Threads;
use dfs_meta_server::Safeguards;
use dfs_meta_server::raft::{LogStore, StateMachine, Types};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use std::sync::Arc;
use tempfile::TempDir;

struct OnDisk;

impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, LogStore, StateMachine), StorageError<Types>> {
        let folder = tempfile::tempdir().unwrap();
        let open = |name, workload| Arc::new(RocksKv::open(&folder.path().join(name), workload).unwrap());
        let log = LogStore::open(open("log", Workload::RaftLog), Threads::Real).unwrap();
        let state =
            StateMachine::open(open("state", Workload::Namespace), Threads::Real, Safeguards::default()).unwrap();
        Ok((folder, log, state))
    }
}

#[tokio::test]
async fn the_store_passes_openrafts_suite() {
    Suite::test_all(OnDisk).await.unwrap();
}
