//! A disk that keeps failing takes itself out of service.

use crate::rig::*;
use dfs_common::wire::block::BlockError;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use tokio::time::sleep;

async fn is_failing(rig: &Rig) -> bool {
    rig.next_heartbeats().await;
    rig.heartbeats.lock()[&0].failing
}

#[tokio::test(start_paused = true)]
async fn failed_syncs_are_never_acknowledged_and_close_the_disk_until_it_works_again() {
    let rig = Rig::start(1).await;
    let put = async |number| rig.put(0, &rig.session_grant(), shard(number), noise(number, 64)).await;
    put(0).await.unwrap();
    rig.disks[0].faults.syncs_fail.store(true, SeqCst);
    for _ in 0..5 {
        assert!(!is_failing(&rig).await);
        assert!(matches!(put(1).await, Err(BlockError::Disk(_))));
    }
    sleep(Duration::from_secs(100)).await;
    assert!(is_failing(&rig).await);
    assert!(rig.get(0, &rig.session_grant(), shard(0), 0..1).await.is_ok());
    assert_eq!(rig.get(0, &rig.session_grant(), shard(1), 0..1).await, Err(BlockError::Missing));

    rig.disks[0].faults.syncs_fail.store(false, SeqCst);
    assert!(matches!(put(1).await, Err(BlockError::Disk(why)) if why.contains("keeps failing")));
    sleep(Duration::from_secs(20)).await;
    assert!(!is_failing(&rig).await && put(1).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn one_unreadable_shard_does_not_condemn_a_disk_but_many_do() {
    let rig = Rig::start(1).await;
    for number in 0..5 {
        rig.put(0, &rig.session_grant(), shard(number), noise(number, 64)).await.unwrap();
    }
    rig.disks[0].faults.reads_fail.store(true, SeqCst);
    for (numbers, failing) in [([0; 5], false), ([0, 1, 2, 3, 4], true)] {
        for number in numbers {
            assert!(matches!(rig.get(0, &rig.session_grant(), shard(number), 0..1).await, Err(BlockError::Disk(_))));
        }
        assert_eq!(is_failing(&rig).await, failing);
    }
}
