//! What a block server counts.

use dfs_common::metrics::{Counter, Family, Gauge, Histogram, Label, exponential_buckets, register};
use std::sync::LazyLock;

pub struct Measures {
    pub call_seconds: Family<Label, Histogram, fn() -> Histogram>,
    pub refused_calls: Counter,
    pub read_bytes: Counter,
    pub written_bytes: Counter,
    pub built_bytes: Counter,
    pub relayed_bytes: Counter,
    pub damaged_shards: Counter,
    pub disk_errors: Counter,
    pub index_rebuilds: Counter,
    pub free_bytes: Gauge,
    pub total_bytes: Gauge,
    pub failing: Gauge,
}

pub static MEASURES: LazyLock<Measures> = LazyLock::new(|| {
    let counter = |name, help| register(name, help, Counter::default());
    let gauge = |name, help| register(name, help, Gauge::default());
    let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(0.0001, 4.0, 10));
    Measures {
        call_seconds: register("block_call_seconds", "How long calls take", Family::new_with_constructor(seconds)),
        refused_calls: counter("block_refused_calls", "Calls that were refused, or whose grant had expired"),
        read_bytes: counter("block_read_bytes", "Bytes of shards read"),
        written_bytes: counter("block_written_bytes", "Bytes of shards stored"),
        built_bytes: counter("block_built_bytes", "Bytes of shards made here for repair, moving and packing"),
        relayed_bytes: counter("block_relayed_bytes", "Bytes passed on to and from block servers behind NAT"),
        damaged_shards: counter("block_damaged_shards", "Shards that a scrub or a deep fsck found damaged"),
        disk_errors: counter("block_disk_errors", "Reads, writes and syncs that the disk failed"),
        index_rebuilds: counter("block_index_rebuilds", "How often the index was rebuilt from the segments"),
        free_bytes: gauge("block_free_bytes", "Space on the disk that writers can still use"),
        total_bytes: gauge("block_total_bytes", "The size of the disk"),
        failing: gauge("block_failing", "1 while the disk keeps failing and takes no shards"),
    }
});
