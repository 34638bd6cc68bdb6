//! The stores under Raft: openraft's own test suite, and what a store does about damage.

use dfs_common::kv::{Edit, Kv, MemoryKv, RocksKv, Workload};
use dfs_common::threads::Threads;
use dfs_meta_server::Safeguards;
use dfs_meta_server::raft::{LogStore, StateMachine, Types};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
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

fn put(kv: &dyn Kv, key: u8, len: usize) {
    kv.write(vec![Edit::Put(vec![key], vec![key; len])]).unwrap();
}

/// Ten synced writes and ten more, each of 10,000 bytes, and the write-ahead log that holds them.
fn log_with_an_unsynced_half() -> (TempDir, File) {
    let folder = tempfile::tempdir().unwrap();
    let kv = RocksKv::open(folder.path(), Workload::RaftLog).unwrap();
    (0..10).for_each(|key| put(&kv, key, 10_000));
    kv.sync().unwrap();
    (10..20).for_each(|key| put(&kv, key, 10_000));
    drop(kv);
    let mut files = std::fs::read_dir(folder.path()).unwrap().map(|file| file.unwrap().path());
    let wal = files.find(|path| path.extension().is_some_and(|extension| extension == "log")).unwrap();
    (folder, File::options().write(true).open(wal).unwrap())
}

const HARMS: [fn(&File, u64); 3] = [
    |wal, at| wal.set_len(at).unwrap(),
    |wal, at| wal.write_all_at(b"rotten", at).unwrap(),
    |wal, at| wal.write_all_at(&[0; 4096], at).unwrap(),
];

#[test]
fn a_log_opens_whatever_a_power_cut_did_to_its_unsynced_tail() {
    for harm in HARMS {
        let (folder, wal) = log_with_an_unsynced_half();
        harm(&wal, 125_000);
        let kv = RocksKv::open(folder.path(), Workload::RaftLog).unwrap();
        assert_eq!(kv.last(&[0], &[255]).unwrap(), Some(vec![11; 10_000]));
    }
}

#[test]
fn a_log_that_has_lost_a_synced_write_is_refused_every_time() {
    for harm in HARMS {
        let (folder, wal) = log_with_an_unsynced_half();
        harm(&wal, 55_000);
        for _ in 0..3 {
            let refusal = RocksKv::open(folder.path(), Workload::RaftLog).err();
            assert_eq!(refusal.map(|error| error.kind()), Some(ErrorKind::InvalidData));
        }
    }
}

#[test]
fn exports_and_views_do_not_see_later_writes() {
    let folder = tempfile::tempdir().unwrap();
    let on_disk = Arc::new(RocksKv::open(folder.path(), Workload::Namespace).unwrap());
    for kv in [on_disk as Arc<dyn Kv>, Arc::new(MemoryKv::default())] {
        (0..20).for_each(|key| put(&*kv, key, 300_000));
        let export = kv.clone().export(&[1], &[19]).unwrap();
        kv.with_view(&mut |view| {
            kv.write(vec![Edit::DeleteRange(vec![0], vec![255])])?;
            assert!(view.get(&[7])?.is_some() && kv.get(&[7])?.is_none());
            Ok(())
        })
        .unwrap();
        let chunks: Vec<_> = export.map(Result::unwrap).collect();
        assert!(chunks.iter().all(|chunk| chunk.len() <= 4));
        assert!(chunks.concat().iter().map(|(key, _)| key[0]).eq(1..19));
    }
}
