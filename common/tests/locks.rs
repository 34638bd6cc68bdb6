//! A set of range locks against a table of who holds each byte.

use dfs_common::locks::{Lock, LockKind, LockSet};
use proptest::prelude::*;

const BYTES: usize = 12;

fn lock() -> impl Strategy<Value = Lock> {
    let kind = prop::sample::select(&[LockKind::Unlock, LockKind::Read, LockKind::Write][..]);
    (0..2u64, kind, 0..BYTES as u64, 0..BYTES as u64).prop_map(|(owner, kind, a, b)| Lock {
        owner,
        kind,
        first: a.min(b),
        last: a.max(b),
        pid: 0,
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn ranges_split_and_merge_as_bytes_would(requests in prop::collection::vec(lock(), 40)) {
        let (mut set, mut table) = (LockSet::default(), [[LockKind::Unlock; BYTES]; 2]);
        for lock in requests {
            let (owner, bytes) = (lock.owner as usize, lock.first as usize..=lock.last as usize);
            let clash = |&held: &LockKind| ![held, lock.kind].contains(&LockKind::Unlock) && [held, lock.kind].contains(&LockKind::Write);
            let conflicts = table[1 - owner][bytes.clone()].iter().any(clash);
            prop_assert_eq!(set.conflicts(&lock).next().is_some(), conflicts);
            prop_assert_eq!(set.covers(&lock), !table[owner][bytes.clone()].contains(&LockKind::Unlock));
            if !conflicts {
                set.set(lock);
                table[owner][bytes].fill(lock.kind);
            }
            let runs = table.iter().flat_map(|row| row.chunk_by(|a, b| a == b)).filter(|run| run[0] != LockKind::Unlock);
            prop_assert_eq!(set.locks().len(), runs.count());
        }
    }
}
