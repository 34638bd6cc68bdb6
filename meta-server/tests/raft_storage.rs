//! The stores under Raft: openraft's own test suite, and what a store does about damage.

use dfs_common::kv::{Edit, Kv, MemoryKv, RocksKv, Workload};
use dfs_common::threads::Threads;
use dfs_meta_server::Safeguards;
use dfs_meta_server::raft::{LogStore, StateMachine, Types};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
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

/// The store as a crash would leave it now. Closing it would flush it.
fn crash_image(folder: &TempDir) -> TempDir {
    let files = || -> Option<Vec<_>> {
        let files = std::fs::read_dir(folder.path()).unwrap().map(Result::unwrap);
        files.map(|file| Some((file.file_name(), file.metadata().ok()?.len()))).collect()
    };
    // A copy is of one moment only if RocksDB's own threads changed nothing meanwhile.
    let attempt = |_| {
        let (image, before) = (tempfile::tempdir().unwrap(), files()?);
        for (name, _) in &before {
            std::fs::copy(folder.path().join(name), image.path().join(name)).ok()?;
        }
        (files()? == before).then_some(image)
    };
    (0..1000).find_map(attempt).expect("the store comes to rest")
}

/// Ten synced writes and ten more whose sync never ended, each of 10,000 bytes, and the journal that holds them.
fn log_with_an_unsynced_half() -> (TempDir, File) {
    let folder = tempfile::tempdir().unwrap();
    let kv = RocksKv::open(folder.path(), Workload::RaftLog).unwrap();
    kv.sync().unwrap();
    (0..10).for_each(|key| put(&kv, key, 10_000));
    kv.sync().unwrap();
    let image = crash_image(&folder);
    (10..20).for_each(|key| put(&kv, key, 10_000));
    kv.sync().unwrap();
    let journal = image.path().join("JOURNAL");
    std::fs::copy(folder.path().join("JOURNAL"), &journal).unwrap();
    (image, File::options().write(true).open(journal).unwrap())
}

#[test]
fn a_log_keeps_its_synced_writes_through_laps_of_its_journal_and_crashes() {
    let mut folder = tempfile::tempdir().unwrap();
    let mut last = 0;
    // The writes of each life, in bytes: the journal wraps, takes a write larger than itself, and is left unused.
    for lives in [&[100, 5000][..], &[9 << 20, 9 << 20, 70, 80], &[], &[17 << 20, 90], &[1 << 20, 0, 60], &[50]] {
        let kv = RocksKv::open(folder.path(), Workload::RaftLog).unwrap();
        kv.sync().unwrap();
        for &len in lives {
            if len == 0 {
                kv.compact().unwrap();
                continue;
            }
            last += 1;
            kv.write(vec![Edit::DeleteRange(vec![1], vec![last]), Edit::Put(vec![last], vec![last; len])]).unwrap();
            kv.sync().unwrap();
        }
        let image = crash_image(&folder);
        drop(kv);
        let (mut kept, checked) = (Vec::new(), crash_image(&image));
        let reopened = RocksKv::open(checked.path(), Workload::RaftLog).unwrap();
        let mut note = |key: &[u8], value: &[u8]| {
            kept.push((key[0], value[0]));
            Ok(true)
        };
        reopened.scan(&[1], &[255], &mut note).unwrap();
        assert_eq!(kept, [(last, last)]);
        folder = image;
    }
}

const HARMS: [fn(&File, u64); 3] = [
    |journal, at| journal.set_len(at).unwrap(),
    |journal, at| journal.write_all_at(b"rotten", at).unwrap(),
    |journal, at| journal.write_all_at(&[0; 4096], at).unwrap(),
];

#[test]
fn a_log_opens_whatever_a_power_cut_did_to_its_unsynced_tail() {
    for harm in HARMS {
        let (folder, journal) = log_with_an_unsynced_half();
        harm(&journal, 125_000);
        let kv = RocksKv::open(folder.path(), Workload::RaftLog).unwrap();
        assert_eq!(kv.last(&[0], &[255]).unwrap(), Some(vec![11; 10_000]));
    }
}

#[test]
fn a_log_that_has_lost_a_synced_write_is_refused_every_time() {
    for harm in HARMS {
        let (folder, journal) = log_with_an_unsynced_half();
        harm(&journal, 55_000);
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

#[test]
fn a_store_on_disk_answers_as_one_in_memory_does() {
    for (seed, workload) in [(1, Workload::Namespace), (2, Workload::RaftLog)] {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let (disk, memory) = (RocksKv::open(folder.path(), workload).unwrap(), MemoryKv::default());
        for round in 0..5000u32 {
            let mut key = || vec![random.random_range(1..30), random.random_range(0..30)];
            let (one, other, from, until) = (key(), key(), key(), key());
            let mut edits = vec![Edit::Put(one, round.to_le_bytes().into()), Edit::Delete(other.clone())];
            edits.extend((round % 900 == 0 && from < until).then(|| Edit::DeleteRange(from.clone(), until.clone())));
            let limit = random.random_range(1..20);
            let answers = [&disk as &dyn Kv, &memory].map(|kv| {
                let mut seen = Vec::new();
                let mut visit = |key: &[u8], value: &[u8]| {
                    seen.push((key.to_vec(), value.to_vec()));
                    Ok(seen.len() < limit)
                };
                kv.scan(from.as_slice().min(&until), from.as_slice().max(&until), &mut visit).unwrap();
                let last = (round % 700 == 1).then(|| kv.last(&[1], &from).unwrap());
                let answer = (seen, last, kv.get(&other).unwrap());
                kv.write(edits.clone()).map(|()| answer).unwrap()
            });
            assert_eq!(answers[0], answers[1], "seed {seed}, round {round}");
        }
    }
}
