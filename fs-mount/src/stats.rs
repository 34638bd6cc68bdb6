//! Counts and times the kernel's requests. Recording one takes two additions and no lock.

use dfs_client::{Activity, Client};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Bucket `i` is for less than 2^i microseconds, and the last for all that is slower, from about a minute on.
pub const BUCKETS: usize = 28;

macro_rules! operations {
    ($($op:ident),*) => {
        #[derive(Clone, Copy)]
        pub(crate) enum Op { $($op),* }
        const NAMES: &[&str] = &[$(stringify!($op)),*];
    };
}

operations!(
    Lookup, Getattr, Setattr, Readlink, Make, Create, Link, Remove, Rename, Open, Read, Write, Flush, Fsync, Readdir,
    Statfs, Getxattr, Setxattr, Lock, Fallocate, Seek, Copy
);

#[derive(Default)]
struct Counters {
    buckets: [AtomicU64; BUCKETS],
    nanos: AtomicU64,
    errors: AtomicU64,
    waiting: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Stats {
    operations: [Counters; NAMES.len()],
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
}

/// Counts a request as waiting until it is dropped.
pub(crate) struct Waiting<'a>(&'a AtomicU64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// The finished requests of one kind.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Operation {
    pub buckets: [u64; BUCKETS],
    pub nanos: u64,
    /// Those that failed through trouble with the cluster.
    pub errors: u64,
    /// Those not yet finished.
    pub waiting: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    pub connected: bool,
    pub operations: BTreeMap<String, Operation>,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub activity: Activity,
}

impl Stats {
    pub fn record(&self, op: Op, took: Duration, fault: bool) {
        let (counters, nanos) = (&self.operations[op as usize], took.as_nanos() as u64);
        let bucket = (u64::BITS - (nanos / 1000).leading_zeros()) as usize;
        counters.buckets[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        counters.nanos.fetch_add(nanos, Relaxed);
        if fault {
            counters.errors.fetch_add(1, Relaxed);
        }
    }

    pub fn waiting(&self, op: Op) -> Waiting<'_> {
        let waiting = &self.operations[op as usize].waiting;
        waiting.fetch_add(1, Relaxed);
        Waiting(waiting)
    }

    pub fn count_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn count_written(&self, bytes: u32) {
        self.written_bytes.fetch_add(bytes.into(), Relaxed);
    }

    fn operations(&self) -> BTreeMap<String, Operation> {
        let read = |Counters { buckets, nanos, errors, waiting }: &Counters| Operation {
            buckets: buckets.each_ref().map(|bucket| bucket.load(Relaxed)),
            nanos: nanos.load(Relaxed),
            errors: errors.load(Relaxed),
            waiting: waiting.load(Relaxed),
        };
        NAMES.iter().map(|name| name.to_lowercase()).zip(self.operations.iter().map(read)).collect()
    }

    pub fn snapshot(&self, client: &Client) -> Snapshot {
        Snapshot {
            connected: client.standing().is_ok(),
            operations: self.operations(),
            read_bytes: self.read_bytes.load(Relaxed),
            written_bytes: self.written_bytes.load(Relaxed),
            activity: client.activity(),
        }
    }
}

/// What every request in the bucket took less than, the last bucket aside.
pub fn bucket_bound(bucket: usize) -> Duration {
    Duration::from_micros(1 << bucket)
}

impl Operation {
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// What has been added to `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            buckets: std::array::from_fn(|bucket| self.buckets[bucket].saturating_sub(earlier.buckets[bucket])),
            nanos: self.nanos.wrapping_sub(earlier.nanos),
            errors: self.errors.saturating_sub(earlier.errors),
            waiting: self.waiting,
        }
    }

    /// A time within which this share of the requests finished. `None` if there were none.
    pub fn percentile(&self, percent: u64) -> Option<Duration> {
        let (rank, mut seen) = ((self.count() * percent).div_ceil(100).max(1), 0);
        let reaches = |count: &u64| {
            seen += count;
            seen >= rank
        };
        self.buckets.iter().position(reaches).map(bucket_bound)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_bound_the_requests_of_an_interval() {
        let stats = Stats::default();
        stats.record(Op::Read, Duration::from_secs(3600), true);
        let before = stats.operations().remove("read").unwrap();
        assert_eq!(before.since(&before).percentile(50), None);
        for micros in [3; 98].into_iter().chain([1000, 1024]) {
            stats.record(Op::Read, Duration::from_micros(micros), false);
        }
        let lately = stats.operations()["read"].since(&before);
        assert_eq!((lately.count(), lately.errors), (100, 0));
        assert_eq!([50, 99, 100].map(|percent| lately.percentile(percent).unwrap().as_micros()), [4, 1024, 2048]);
    }
}
