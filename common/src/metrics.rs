//! This process's measurements and health. Each part registers its own; the binary serves them.

use parking_lot::Mutex;
use prometheus_client::registry::{Metric, Registry};
use std::sync::LazyLock;

pub use prometheus_client::metrics::counter::Counter;
pub use prometheus_client::metrics::family::Family;
pub use prometheus_client::metrics::gauge::Gauge;
pub use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

/// One label. Names and values are the program's own words, never a user's.
pub type Label = [(&'static str, &'static str); 1];

static REGISTRY: LazyLock<Mutex<Registry>> = LazyLock::new(|| Mutex::new(Registry::with_prefix("dfs")));
static HEALTH: Mutex<Option<Result<(), String>>> = Mutex::new(None);

/// The name gets the prefix `dfs_`, and a counter's the suffix `_total`. Call it once for each, from a static.
pub fn register<M: Metric + Clone>(name: &str, help: &str, metric: M) -> M {
    REGISTRY.lock().register(name, help, metric.clone());
    metric
}

/// In the OpenMetrics text format.
pub fn render() -> String {
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &REGISTRY.lock()).expect("a String takes any text");
    text
}

/// Says whether this process can do its job, or why not.
pub fn set_health(health: Result<(), String>) {
    *HEALTH.lock() = Some(health);
}

pub fn health() -> Result<(), String> {
    HEALTH.lock().clone().unwrap_or_else(|| Err("starting".into()))
}
