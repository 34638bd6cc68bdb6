//! The mount's metrics and health. Metrics are read from its counters when they are asked for.

use crate::stats::{self, BUCKETS, Operation, Snapshot, Stats};
use dfs_client::Client;
use dfs_common::metrics;
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

const HEALTH_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
enum Reading {
    Counter(fn(&Snapshot) -> u64),
    Gauge(fn(&Snapshot) -> u64),
    Latencies,
}

#[rustfmt::skip]
const METRICS: [(&str, &str, Reading); 12] = [
    ("mount_connected", "Whether the mount's session is in force", Reading::Gauge(|now| now.connected.into())),
    ("mount_operation_seconds", "How long the kernel's requests took", Reading::Latencies),
    ("mount_waiting", "Requests that are waiting", Reading::Gauge(|now| total(now, |op| op.waiting))),
    ("mount_errors", "Requests failed by trouble with the cluster", Reading::Counter(|now| total(now, |op| op.errors))),
    ("mount_read_bytes", "Bytes that the kernel has read", Reading::Counter(|now| now.read_bytes)),
    ("mount_written_bytes", "Bytes that the kernel has written", Reading::Counter(|now| now.written_bytes)),
    ("mount_unsent_bytes", "Written bytes that are not yet durable", Reading::Gauge(|now| now.activity.unsent_bytes)),
    ("mount_cache_hits", "Calls answered from the cache", Reading::Counter(|now| now.activity.cache_hits)),
    ("mount_cache_misses", "Calls that asked the leader", Reading::Counter(|now| now.activity.cache_misses)),
    ("mount_read_ahead_hits", "Reads of a shard at hand", Reading::Counter(|now| now.activity.read_ahead_hits)),
    ("mount_read_ahead_misses", "Other reads of a shard", Reading::Counter(|now| now.activity.read_ahead_misses)),
    ("mount_degraded_reads", "Ranges decoded from other shards", Reading::Counter(|now| now.activity.degraded_reads)),
];

fn total(snapshot: &Snapshot, part: fn(&Operation) -> u64) -> u64 {
    snapshot.operations.values().map(part).sum()
}

#[derive(Clone)]
struct Sampled {
    client: Arc<Client>,
    stats: Arc<Stats>,
    reading: Reading,
}

impl fmt::Debug for Sampled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reading.fmt(f)
    }
}

impl EncodeMetric for Sampled {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let now = self.stats.snapshot(&self.client);
        match self.reading {
            Reading::Counter(read) => encoder.encode_counter::<NoLabelSet, _, u64>(&read(&now), None),
            Reading::Gauge(read) => encoder.encode_gauge(&(read(&now) as i64)),
            Reading::Latencies => now.operations.iter().filter(|(_, op)| op.count() > 0).try_for_each(|(name, op)| {
                let bound = |i| if i + 1 < BUCKETS { stats::bucket_bound(i).as_secs_f64() } else { f64::MAX };
                let buckets: Vec<_> = (0..BUCKETS).map(bound).zip(op.buckets).collect();
                let seconds = Duration::from_nanos(op.nanos).as_secs_f64();
                let label = [("op", name.as_str())];
                encoder.encode_family(&label)?.encode_histogram::<NoLabelSet>(seconds, op.count(), &buckets, None)
            }),
        }
    }

    fn metric_type(&self) -> MetricType {
        match self.reading {
            Reading::Counter(_) => MetricType::Counter,
            Reading::Gauge(_) => MetricType::Gauge,
            Reading::Latencies => MetricType::Histogram,
        }
    }
}

pub fn start(client: &Arc<Client>, stats: &Arc<Stats>) {
    for (name, help, reading) in METRICS {
        metrics::register(name, help, Sampled { client: client.clone(), stats: stats.clone(), reading });
    }
    let client = client.clone();
    tokio::spawn(async move {
        loop {
            metrics::set_health(client.standing().map_err(|error| error.to_string()));
            tokio::time::sleep(HEALTH_INTERVAL).await;
        }
    });
}
