//! `dfs top`: what a mount is doing, interval by interval.

use crate::{cluster, output};
use anyhow::Context;
use dfs_fs_mount::control;
use dfs_fs_mount::stats::{Operation, Snapshot};
use serde::Serialize;
use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
#[command(after_help = "Calls that the kernel answers from its own caches never reach the mount, and are not counted.")]
pub struct Args {
    /// Any path on the mount
    path: PathBuf,
    /// Print one line of JSON for each interval
    #[arg(long)]
    json: bool,
    /// Stop after so many intervals
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The length of an interval, such as 500ms or 10s
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let interval = seconds.or_else(|| dfs_common::units::parse_span(text).ok());
    interval.filter(|&interval| interval >= SHORTEST_INTERVAL).ok_or("write a time of at least 10ms, such as 2s".into())
}

#[derive(Serialize)]
struct Row {
    count: u64,
    /// Since the mount began.
    total: u64,
    waiting: u64,
    errors: u64,
    mean_micros: Option<u64>,
    /// These two are upper bounds, and powers of two.
    p50_micros: Option<u64>,
    p99_micros: Option<u64>,
}

#[derive(Serialize)]
struct Report {
    seconds: f64,
    connected: bool,
    metrics: Option<SocketAddr>,
    read_bytes: u64,
    written_bytes: u64,
    unsent_bytes: u64,
    cache_hit_rate: Option<f64>,
    read_ahead_hit_rate: Option<f64>,
    degraded_reads: u64,
    operations: BTreeMap<String, Row>,
}

impl Report {
    fn between(before: &Snapshot, now: &Snapshot, took: Duration, metrics: Option<SocketAddr>) -> Self {
        let added = |read: fn(&Snapshot) -> u64| read(now).saturating_sub(read(before));
        let rate = |hits: u64, misses: u64| (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64);
        let row = |(name, all): (&String, &Operation)| {
            let lately = all.since(before.operations.get(name).unwrap_or(all));
            let percentile = |percent| lately.percentile(percent).map(|time| time.as_micros() as u64);
            let row = Row {
                count: lately.count(),
                total: all.count(),
                waiting: lately.waiting,
                errors: lately.errors,
                mean_micros: (lately.nanos / 1000).checked_div(lately.count()),
                p50_micros: percentile(50),
                p99_micros: percentile(99),
            };
            (row.total + row.waiting > 0).then(|| (name.clone(), row))
        };
        Self {
            seconds: took.as_secs_f64(),
            connected: now.connected,
            metrics,
            read_bytes: added(|at| at.read_bytes),
            written_bytes: added(|at| at.written_bytes),
            unsent_bytes: now.activity.unsent_bytes,
            cache_hit_rate: rate(added(|at| at.activity.cache_hits), added(|at| at.activity.cache_misses)),
            read_ahead_hit_rate: rate(
                added(|at| at.activity.read_ahead_hits),
                added(|at| at.activity.read_ahead_misses),
            ),
            degraded_reads: added(|at| at.activity.degraded_reads),
            operations: now.operations.iter().filter_map(row).collect(),
        }
    }

    fn describe(&self) -> String {
        let per_second = |count: u64| (count as f64 / self.seconds).round() as u64;
        let percent = |rate: Option<f64>| rate.map_or("-".into(), |rate| format!("{:.1}%", 100.0 * rate));
        let time =
            |micros: Option<u64>| micros.map_or("-".into(), |micros| format!("{:.1?}", Duration::from_micros(micros)));
        let mut rows: Vec<_> = self.operations.iter().collect();
        rows.sort_by_key(|(_, row)| std::cmp::Reverse((row.count + row.waiting, row.total)));
        let cells = rows.into_iter().map(|(name, row)| {
            let [rate, waiting, errors, total] =
                [per_second(row.count), row.waiting, row.errors, row.total].map(|number| number.to_string());
            [
                name.clone(),
                rate,
                time(row.mean_micros),
                time(row.p50_micros),
                time(row.p99_micros),
                waiting,
                errors,
                total,
            ]
        });
        format!(
            "{}{}\nread {}/s, written {}/s, {} not yet durable\nhits: cache {}, read-ahead {}; {}\n\n{}",
            if self.connected { "connected" } else { "NOT CONNECTED: see `dfs status` and the mount's log" },
            self.metrics.map(|address| format!("; metrics at http://{address}/metrics")).unwrap_or_default(),
            output::size(per_second(self.read_bytes)),
            output::size(per_second(self.written_bytes)),
            output::size(self.unsent_bytes),
            percent(self.cache_hit_rate),
            percent(self.read_ahead_hit_rate),
            output::count(self.degraded_reads, "degraded read"),
            output::titled(
                ["OPERATION", "PER SECOND", "MEAN", "50% UNDER", "99% UNDER", "WAITING", "ERRORS", "TOTAL"],
                cells
            ),
        )
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (metrics, shown) = (cluster::mount_of(&args.path)?.metrics, args.path.display());
    let sample = || {
        let snapshot = control::stats(&args.path).with_context(|| format!("the mount of {shown} does not answer"))?;
        anyhow::Ok((snapshot.with_context(|| format!("{shown} is no longer on a dfs mount"))?, Instant::now()))
    };
    let redraws = io::stdout().is_terminal() && args.count != Some(1);
    let (mut before, mut began) = sample()?;
    for round in 0..args.count.unwrap_or(u64::MAX) {
        std::thread::sleep(args.interval);
        let (now, ended) = sample()?;
        let report = Report::between(&before, &now, ended - began, metrics);
        let gap = match round {
            _ if redraws => CLEAR_SCREEN,
            0 => "",
            _ => "\n",
        };
        output::say(if args.json { serde_json::to_string(&report)? } else { format!("{gap}{}", report.describe()) })?;
        (before, began) = (now, ended);
    }
    Ok(())
}
