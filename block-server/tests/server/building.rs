//! Shards made from other shards.

use crate::rig::*;
use bytes::Bytes;
use dfs_common::grant::Scope;
use dfs_common::ids::ServerId;
use dfs_common::stripe::{Code, Layout, checksum_pieces};
use dfs_common::wire::block::{BlockError, BlockReply, BlockRequest, Build, BuildPart};
use std::sync::atomic::Ordering::SeqCst;

const LEN: usize = 400_001;

/// Each pair is a shard, and the server that it is to be on.
fn mending(from: &Layout, homes: &[(u8, u32)]) -> Build {
    let mut target = from.clone();
    homes.iter().for_each(|&(index, home)| target.servers[usize::from(index)] = ServerId(home));
    let parts = vec![BuildPart::Stored { source: 0, range: 0..from.len }];
    Build { sources: vec![from.clone()], parts, target, indexes: homes.iter().map(|&(index, _)| index).collect() }
}

fn calls(rig: &Rig) -> Vec<u32> {
    let mut calls = std::mem::take(&mut *rig.peer_calls.lock());
    calls.sort_unstable();
    calls
}

#[tokio::test(start_paused = true)]
async fn a_good_shard_that_moves_is_only_copied() {
    let rig = Rig::start(7).await;
    let build = mending(&rig.store(1, LEN).await, &[(5, 6)]);
    assert_eq!(rig.build(6, &build, Bytes::new()).await, Ok(BlockReply::Built { bad: vec![] }));
    assert!(calls(&rig) == [5] && rig.holds(&build.target, &noise(1, LEN)).await);
}

#[tokio::test(start_paused = true)]
async fn lost_data_and_parity_come_from_one_read_and_silent_servers_are_then_skipped() {
    let rig = Rig::start(8).await;
    let layouts = [rig.store(1, LEN).await, rig.store(2, LEN).await];
    rig.silent.lock().extend([1, 4]);
    for (layout, asked) in layouts.iter().zip([&[0, 1, 2, 3, 4, 5, 7][..], &[0, 2, 3, 5, 7]]) {
        let build = mending(layout, &[(1, 6), (4, 7)]);
        assert_eq!(rig.build(6, &build, Bytes::new()).await, Ok(BlockReply::Built { bad: vec![] }));
        assert_eq!(calls(&rig), asked);
        assert!(rig.holds(&build.target, &noise(layout.stripe.number, LEN)).await);
    }
}

#[tokio::test(start_paused = true)]
async fn rot_in_every_shard_is_repaired_unless_more_than_m_have_it_in_one_place() {
    let rig = Rig::start(6).await;
    let layout = rig.store(1, LEN).await;
    (0..6).for_each(|server| rig.rot(server, u64::from(server / 2) * 32_768));
    let Ok(BlockReply::Built { bad }) = rig.build(0, &mending(&layout, &[(0, 0)]), Bytes::new()).await else {
        panic!()
    };
    assert_eq!(bad, [1, 2, 3, 4, 5].map(|index| layout.shard(index)));
    let rest = mending(&layout, &[(1, 1), (2, 2), (3, 3), (4, 4), (5, 5)]);
    rig.build(1, &rest, Bytes::new()).await.unwrap();
    assert!(rig.holds(&layout, &noise(1, LEN)).await);

    let rig = Rig::start(6).await;
    let layout = rig.store(1, LEN).await;
    (0..3).for_each(|server| rig.rot(server, 0));
    let lost = BlockError::Unreadable([0, 1, 2].map(|index| layout.shard(index)).into());
    assert_eq!(rig.build(0, &mending(&layout, &[(0, 0)]), Bytes::new()).await, Err(lost));
}

#[tokio::test(start_paused = true)]
async fn a_new_stripe_is_made_of_inline_bytes_and_ranges_that_are_fetched_together() {
    let rig = Rig::start(6).await;
    let sources = vec![rig.store(1, LEN).await, rig.store(2, 1000).await];
    let stored = |source, range| BuildPart::Stored { source, range };
    let (inline, first, second) = (noise(9, 30), noise(1, LEN), noise(2, 1000));
    let parts = vec![
        stored(0, 130_000..130_007),
        BuildPart::Inline { len: 10 },
        stored(1, 3..1000),
        stored(0, 110_001..120_000),
        BuildPart::Inline { len: 20 },
    ];
    let expected =
        [&first[130_000..130_007], &inline[..10], &second[3..], &first[110_001..120_000], &inline[10..]].concat();
    let target = layout(3, "2+1".parse().unwrap(), expected.len(), &[0, 4, 5]);
    let mut build = Build { sources, parts, target, indexes: vec![0, 1, 2] };
    rig.build(0, &build, inline.clone()).await.unwrap();
    assert_eq!(calls(&rig), [1, 1, 2, 3, 4, 5]);
    assert!(rig.holds(&build.target, &expected.clone().into()).await);

    rig.silent.lock().extend([1, 2]);
    build.target.stripe.number = 4;
    rig.build(0, &build, inline).await.unwrap();
    assert!(rig.holds(&build.target, &expected.into()).await);
}

#[tokio::test(start_paused = true)]
async fn a_build_that_is_malformed_or_not_the_granted_one_is_refused() {
    let rig = Rig::start(7).await;
    let (good, other) = (mending(&rig.store(1, 1000).await, &[(0, 6)]), rig.store(2, 1000).await);
    let with_part = |source, range| Build { parts: vec![BuildPart::Stored { source, range }], ..good.clone() };
    for (build, words) in [
        (with_part(1, 0..1000), "outside its source"),
        (with_part(0, 1..1001), "outside its source"),
        (with_part(0, 0..999), "do not add up"),
        (Build { indexes: vec![6], ..good.clone() }, "no such shards"),
        (Build { target: layout(1, Code::DEFAULT, 1000, &[0]), ..good.clone() }, "malformed"),
    ] {
        assert_refused(rig.build(6, &build, Bytes::new()).await, words);
    }
    let grant = rig.build_grant(6, &good);
    let changed = BlockRequest::Build(Build { indexes: vec![1], ..good.clone() });
    assert_refused(rig.call(leader(), 6, &grant, changed, Bytes::new()).await, "does not cover");
    assert_refused(rig.call(leader(), 5, &grant, BlockRequest::Build(good.clone()), Bytes::new()).await, "is for 6");
    let get = BlockRequest::Get { shard: other.shard(0), range: 0..1 };
    assert_refused(rig.call(block(6), 0, &grant, get, Bytes::new()).await, "does not cover");
    let (shard, bytes) = (good.target.shard(0), noise(0, 64));
    let put = BlockRequest::Put { shard, pieces: checksum_pieces(shard, &bytes) };
    assert_refused(rig.call(block(6), 0, &grant, put, bytes).await, "does not cover");

    rig.disks[6].faults.syncs_fail.store(true, SeqCst);
    assert_eq!(rig.build(6, &good, Bytes::new()).await, Err(BlockError::NotStored(0)));
}

#[tokio::test(start_paused = true)]
async fn a_late_delete_does_not_undo_a_later_build() {
    let rig = Rig::start(6).await;
    let (rebuilt, dead) = (rig.store(1, 1000).await, rig.store(2, 1000).await);
    let early = rig.grant(&leader(), Scope::Upkeep);
    rig.next_heartbeats().await;
    rig.build(1, &mending(&rebuilt, &[(0, 0)]), Bytes::new()).await.unwrap();
    let delete = async |grant, shard| {
        rig.call(leader(), 0, grant, BlockRequest::Delete { shards: vec![shard] }, Bytes::new()).await
    };
    assert_refused(delete(&early, rebuilt.shard(0)).await, "later grant");
    assert_eq!(delete(&early, dead.shard(0)).await, Ok(BlockReply::Done));
    assert!(rig.holds(&rebuilt, &noise(1, 1000)).await);
    let fresh = rig.grant(&leader(), Scope::Upkeep);
    assert_eq!(delete(&fresh, rebuilt.shard(0)).await, Ok(BlockReply::Done));
    let verify = rig.call(leader(), 0, &fresh, BlockRequest::Verify(rebuilt.shard(0)), Bytes::new());
    assert_eq!(verify.await, Err(BlockError::Missing));
}

#[tokio::test(start_paused = true)]
async fn repair_still_works_where_users_are_told_that_the_disk_is_full() {
    let rig = Rig::start(6).await;
    let layout = rig.store(1, LEN).await;
    rig.disks[0].faults.used_bytes.store((1 << 30) - (32 << 20), SeqCst);
    assert_eq!(rig.put(0, &rig.session_grant(), shard(2), noise(2, 64)).await, Err(BlockError::Full));
    rig.build(0, &mending(&layout, &[(0, 0)]), Bytes::new()).await.unwrap();
    rig.disks[0].faults.used_bytes.store(1 << 30, SeqCst);
    let (grant, delete) = (rig.grant(&leader(), Scope::Upkeep), BlockRequest::Delete { shards: vec![layout.shard(0)] });
    assert_eq!(rig.call(leader(), 0, &grant, delete, Bytes::new()).await, Ok(BlockReply::Done));
}
