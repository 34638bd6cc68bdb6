//! The shard store across crashes, on real files.

use bytes::Bytes;
use dfs_block_server::disk::{LocalDisk, Patience};
use dfs_block_server::store::{Appender, Shard, Store};
use dfs_common::ids::StripeId;
use dfs_common::kv::MemoryKv;
use dfs_common::stripe::{Code, ShardId, checksum_pieces, verify_pieces};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

/// The index is in memory, so each opening is a crash that lost all of it.
fn open(folder: &Path) -> (Arc<Store>, Appender) {
    Store::open(Box::new(LocalDisk::open(folder).unwrap()), Box::new(MemoryKv::default())).unwrap()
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
