//! The shard store across crashes, on real files.

use crate::rig::{FlakyDisk, noise};
use bytes::Bytes;
use dfs_block_server::disk::{LocalDisk, Patience, Segment};
use dfs_block_server::store::{Appender, Index, Shard, Store, WHOLE};
use dfs_common::ids::StripeId;
use dfs_common::kv::MemoryKv;
use dfs_common::stripe::{Code, ShardId, checksum_pieces, verify_pieces};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// The index is in memory, so each opening is a crash that lost all of it.
fn open(folder: &Path) -> (Arc<Store>, Appender) {
    Store::open(Box::new(LocalDisk::open(folder).unwrap()), Index::on(Box::new(MemoryKv::default()))).unwrap()
}

fn shard_of(number: u64, bytes: Bytes) -> Shard {
    let id = ShardId { stripe: StripeId { number, ..Default::default() }, code: Code::DEFAULT, index: 0 };
    Shard { id, pieces: checksum_pieces(id, &bytes), bytes }
}

fn shard(number: u64) -> Shard {
    shard_of(number, (0..50_000).map(|at| (at / 7 + number) as u8).collect())
}

fn intact(store: &Store, numbers: std::ops::Range<u64>) -> Vec<u64> {
    let read = |number| store.read(shard(number).id, 0..50_000, Patience::Wait).unwrap();
    numbers.filter(|&number| read(number).is_some_and(|found| found.bytes == shard(number).bytes)).collect()
}

fn first_segment(folder: &Path) -> File {
    File::options().write(true).open(folder.join("00000001.segment")).unwrap()
}

#[test]
fn a_range_comes_as_whole_pieces_that_verify() {
    let folder = tempfile::tempdir().unwrap();
    let (store, mut appender) = open(folder.path());
    appender.put(&[shard(0)]).unwrap();
    for (asked, given) in [
        (0..1, 0..16_384),
        (16_384..32_768, 16_384..32_768),
        (16_383..49_153, 0..50_000),
        (60_000..70_000, 50_000..50_000),
    ] {
        let found = store.read(shard(0).id, asked, Patience::Wait).unwrap().unwrap();
        assert_eq!((found.start as usize, &found.bytes), (given.start, &shard(0).bytes.slice(given)));
        assert!(verify_pieces(shard(0).id, found.start, &found.pieces, &found.bytes));
    }
}

#[test]
fn a_scan_passes_holes_damage_and_a_torn_end() {
    let folder = tempfile::tempdir().unwrap();
    let (_, mut appender) = open(folder.path());
    appender.put(&[0, 1, 2, 3, 4].map(shard)).unwrap();
    appender.delete(&[shard(1).id]).unwrap();
    let record_bytes = 13 * 4096;
    first_segment(folder.path()).write_all_at(b"rot", 2 * record_bytes + 30).unwrap();
    first_segment(folder.path()).set_len(4 * record_bytes + 20_000).unwrap();

    let (store, mut appender) = open(folder.path());
    assert_eq!(intact(&store, 0..5), [0, 3]);
    appender.put(&[shard(4)]).unwrap();
    assert_eq!(intact(&open(folder.path()).0, 0..5), [0, 3, 4]);
}

#[test]
fn a_segment_stored_inside_a_shard_is_not_taken_for_records() {
    let (inner, outer) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    open(inner.path()).1.put(&[shard(1)]).unwrap();
    open(outer.path()).1.put(&[shard(0)]).unwrap();
    first_segment(outer.path()).write_all_at(&fs::read(inner.path().join("00000001.segment")).unwrap(), 4096).unwrap();
    first_segment(outer.path()).write_all_at(b"rot", 0).unwrap();
    assert!(intact(&open(outer.path()).0, 0..2).is_empty());
}

#[test]
fn storing_again_replaces_and_deleting_everything_leaves_no_old_segment() {
    let folder = tempfile::tempdir().unwrap();
    open(folder.path()).1.put(&[shard_of(0, vec![0; 64].into()), shard(1), shard(1)]).unwrap();
    open(folder.path()).1.put(&[shard(0)]).unwrap();
    let (store, mut appender) = open(folder.path());
    assert_eq!(intact(&store, 0..2), [0, 1]);
    appender.put(&[shard(2)]).unwrap();
    appender.delete(&[0, 1, 9].map(|number| shard(number).id)).unwrap();
    assert_eq!((fs::read_dir(folder.path()).unwrap().count(), intact(&open(folder.path()).0, 0..3)), (1, vec![2]));
}

fn open_with_rocksdb(folder: &Path) -> (Arc<Store>, Appender) {
    let disk = LocalDisk::open(&folder.join("segments")).unwrap();
    Store::open(Box::new(disk), Index::in_folder(&folder.join("index"))).unwrap()
}

fn files_in(folder: &Path) -> BTreeSet<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Counts the blocks that are no holes, since a file's own count includes the filesystem's bookkeeping.
fn bytes_taken(folder: &Path) -> u64 {
    let blocks = |file: File| {
        let offsets = (0..file.metadata().unwrap().len()).step_by(4096);
        offsets.filter(|&offset| file.next_data(offset).unwrap() == Some(offset)).count() as u64
    };
    files_in(folder).iter().map(|path| 4096 * blocks(File::open(path).unwrap())).sum()
}

fn overwrite(path: &Path, seed: u64) {
    let (file, dice) = (File::options().write(true).open(path).unwrap(), noise(seed, 24));
    let offset = u64::from_le_bytes(*dice.first_chunk().unwrap()) % file.metadata().unwrap().len().max(1);
    file.write_all_at(&dice[8..], offset).unwrap();
}

fn audit_all(appender: &mut Appender) {
    let mut after = 0;
    while let Some((number, outcome)) = appender.audit(after).unwrap() {
        outcome.unwrap();
        after = number;
    }
}

#[test]
fn damage_to_any_file_of_the_index_loses_no_shard() {
    for seed in 0..12 {
        let folder = tempfile::tempdir().unwrap();
        for first in [0, 2] {
            open_with_rocksdb(folder.path()).1.put(&[shard(first), shard(first + 1)]).unwrap();
        }
        let files = files_in(&folder.path().join("index"));
        overwrite(files.iter().nth(seed as usize % files.len()).unwrap(), seed);
        let (store, mut appender) = open_with_rocksdb(folder.path());
        let _ = store.list(None, 10, false);
        audit_all(&mut appender);
        assert_eq!(intact(&store, 0..4), [0, 1, 2, 3], "seed {seed}");
    }
}

#[test]
fn damage_that_shows_only_at_a_read_is_no_missing_shard_and_is_mended() {
    let folder = tempfile::tempdir().unwrap();
    let shards: Vec<_> = (0..600).map(|number| shard_of(number, noise(number, 64))).collect();
    open_with_rocksdb(folder.path()).1.put(&shards).unwrap();
    let (store, mut appender) = open_with_rocksdb(folder.path());
    let tables = files_in(&folder.path().join("index"));
    let table = tables.iter().find(|path| path.extension().is_some_and(|kind| kind == "sst")).unwrap();
    let middle = table.metadata().unwrap().len() * 2 / 3;
    File::options().write(true).open(table).unwrap().write_all_at(b"rot", middle).unwrap();
    let read =
        |shard: &Shard| store.read(shard.id, WHOLE, Patience::Wait).map(|found| found.unwrap().bytes == shard.bytes);
    assert!(shards.iter().map(read).any(|outcome| outcome.is_err()) && !store.knows_its_shards());
    appender.mend_index().unwrap();
    assert!(shards.iter().all(|shard| read(shard).unwrap()));
}

#[test]
fn bytes_that_belong_to_no_record_return_to_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    open(folder.path()).1.put(&[0, 1, 2].map(shard)).unwrap();
    first_segment(folder.path()).write_all_at(b"rot", 13 * 4096 + 30).unwrap();
    let (store, mut appender) = open(folder.path());
    assert_eq!(bytes_taken(folder.path()), 2 * 13 * 4096);

    first_segment(folder.path()).write_all_at(&noise(0, 9000), 14 * 4096 + 5).unwrap();
    first_segment(folder.path()).write_all_at(&noise(0, 9000), 100 * 4096).unwrap();
    audit_all(&mut appender);
    assert_eq!((bytes_taken(folder.path()), intact(&store, 0..3)), (2 * 13 * 4096, vec![0, 2]));

    first_segment(folder.path()).write_all_at(b"rot", 30).unwrap();
    appender.delete(&[shard(0).id, shard(2).id]).unwrap();
    assert_eq!(bytes_taken(folder.path()), 0);
}

#[test]
fn a_listing_comes_in_pages_names_damage_and_leaves_out_a_removed_segment() {
    let folder = tempfile::tempdir().unwrap();
    open(folder.path()).1.put(&[4, 0, 2].map(shard)).unwrap();
    let (store, mut appender) = open(folder.path());
    appender.put(&[1, 3].map(shard)).unwrap();
    first_segment(folder.path()).write_all_at(b"rot", 20_000).unwrap();
    let list = |after: Option<u64>, limit, verify| {
        let listing = store.list(after.map(|number| shard(number).id), limit, verify).unwrap();
        (listing.shards.iter().map(|one| (one.shard.stripe.number, one.damaged)).collect::<Vec<_>>(), listing.ended)
    };
    assert_eq!(list(None, 2, true), (vec![(0, false), (1, false)], false));
    assert_eq!(list(Some(2), 2, true), (vec![(3, false), (4, true)], true));
    fs::remove_file(folder.path().join("00000001.segment")).unwrap();
    assert_eq!(list(Some(1), 2, false), (vec![(3, false)], true));
}

#[test]
fn what_a_failed_sync_covered_is_gone_and_the_copy_before_it_stays() {
    let folder = tempfile::tempdir().unwrap();
    let disk = FlakyDisk::new(folder.path());
    let (store, mut appender) = Store::open(Box::new(disk.clone()), Index::on(Box::new(MemoryKv::default()))).unwrap();
    appender.put(&[shard(0)]).unwrap();
    disk.faults.syncs_fail.store(true, SeqCst);
    assert!(appender.put(&[shard(0), shard(1)]).is_err());
    disk.faults.syncs_fail.store(false, SeqCst);
    appender.put(&[shard(2)]).unwrap();
    audit_all(&mut appender);
    assert_eq!((intact(&store, 0..3), intact(&open(folder.path()).0, 0..3)), (vec![0, 2], vec![0, 2]));
    assert_eq!(bytes_taken(folder.path()), 2 * 13 * 4096);
}

#[test]
fn without_a_place_for_the_index_the_store_opens_reads_and_deletes() {
    let folder = tempfile::tempdir().unwrap();
    open_with_rocksdb(folder.path()).1.put(&[0, 1].map(shard)).unwrap();
    let index = folder.path().join("index");
    fs::remove_dir_all(&index).unwrap();
    fs::write(&index, "in the way").unwrap();
    let (store, mut appender) = open_with_rocksdb(folder.path());
    appender.delete(&[shard(0).id]).unwrap();
    assert_eq!((intact(&store, 0..2), bytes_taken(&folder.path().join("segments"))), (vec![1], 13 * 4096));
    fs::remove_file(&index).unwrap();
    appender.mend_index().unwrap();
    assert!(index.is_dir() && intact(&store, 0..2) == [1]);
}
