//! `dfs bench`. It knows nothing of dfs: it makes only the calls that any program would.

mod big_file;
mod session;
mod small_files;

use crate::output::{Format, printable, quoted, size, table};
use crate::process;
use anyhow::{Context, anyhow, bail};
use dfs_common::MIB;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::sys::statvfs::statvfs;
use serde::Serialize;
use session::{Outcome, Plan, Session};
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

type Workload = fn(&Session) -> anyhow::Result<Outcome>;

/// In running order: later workloads use what earlier ones wrote.
const WORKLOADS: [(&str, &str, Workload); 9] = [
    ("write_big", "MiB/s", big_file::write),
    ("read_big", "MiB/s", big_file::read),
    ("read_random", "4 KiB reads/s", big_file::read_random),
    ("overwrite_fsync", "4 KiB writes/s", big_file::overwrite_fsync),
    ("create_fsync", "files/s", small_files::create_fsync),
    ("untar", "files/s", small_files::untar),
    ("stat_tree", "files/s", small_files::stat_tree),
    ("read_tree", "files/s", small_files::read_tree),
    ("remove_tree", "files/s", small_files::remove_tree),
];

const PAGES_DROPPED: &str =
    "This machine's page cache was emptied of the files before each read; servers' caches were not.";
const IN_MEMORY: &str = "This filesystem lives in the page cache, so every row measures memory.";
const WARM_TREE: &str = "stat_tree, read_tree and remove_tree ran with this mount's own metadata cache warm, which on \
                         dfs holds small files too: a fresh mount is slower.";

#[derive(clap::Args)]
#[command(after_help = "It works in a new directory under PATH, checks every byte that it reads, and removes the \
directory afterwards.

Examples:
  dfs bench /mnt/shared
  dfs bench /var/tmp --size 128M --seconds 2 --json")]
pub struct Args {
    /// A directory, on a dfs mount or any other filesystem
    path: PathBuf,
    /// Of the large file, in whole MiB
    #[arg(long, default_value = "1G", value_parser = parse_mebibytes)]
    size: u64,
    /// The longest that each of the three 4 KiB workloads runs
    #[arg(long, default_value = "5", value_parser = parse_seconds)]
    seconds: Duration,
    /// Files in the tree
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    files: u64,
    #[command(flatten)]
    format: Format,
}

fn parse_mebibytes(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor = match unit.trim_start().to_ascii_uppercase().as_str() {
        "M" | "MIB" => Some(1),
        "G" | "GIB" => Some(1 << 10),
        "T" | "TIB" => Some(1 << 20),
        _ => None,
    };
    let mebibytes = digits.parse::<u64>().ok().zip(factor).and_then(|(number, factor)| number.checked_mul(factor));
    mebibytes
        .filter(|mebibytes| (1..=1 << 30).contains(mebibytes))
        .ok_or("give a size like 256M or 4G, from 1M to 1024T")
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("give a number of seconds above 0, like 5 or 0.5")
}

#[derive(Serialize)]
struct Report {
    path: String,
    size_bytes: u64,
    workloads: Vec<Row>,
    notes: [&'static str; 2],
}

#[derive(Serialize)]
struct Row {
    name: &'static str,
    rate: f64,
    unit: &'static str,
    /// MiB, calls or files, as the unit says.
    amount: u64,
    seconds: f64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let plan = Plan { mebibytes: args.size, limit: args.seconds, files: args.files };
    require_room(&args.path, &plan)?;
    let in_memory = statfs(&args.path)?.filesystem_type() == TMPFS_MAGIC;
    let report = Report {
        path: args.path.to_string_lossy().into(),
        size_bytes: plan.mebibytes * MIB as u64,
        workloads: measure_until_stopped(&args.path, plan)?,
        notes: [if in_memory { IN_MEMORY } else { PAGES_DROPPED }, WARM_TREE],
    };
    args.format.print(&report, describe)
}

fn require_room(path: &Path, plan: &Plan) -> anyhow::Result<()> {
    let shown = quoted(path);
    if !fs::metadata(path).with_context(|| format!("cannot measure {shown}"))?.is_dir() {
        bail!("{shown} is not a directory: name one on the filesystem to measure");
    }
    let space = statvfs(path).with_context(|| format!("cannot tell how much is free in {shown}"))?;
    let free = space.blocks_available().saturating_mul(space.fragment_size());
    let needed = plan.mebibytes * MIB as u64 + 2 * plan.most_steps() * session::PAGE as u64;
    let needed = needed + small_files::tree_bytes(plan.files);
    // A filesystem that keeps no count reports no blocks at all.
    if space.blocks() > 0 && free < needed {
        bail!("{shown} has {} free, and this needs {}: lower --size or --files", size(free), size(needed));
    }
    Ok(())
}

/// The first signal ends the work and cleans up. A second gives up on that, for a filesystem that does not answer.
fn measure_until_stopped(parent: &Path, plan: Plan) -> anyhow::Result<Vec<Row>> {
    let folder = parent.join(format!("dfs-bench-{:08x}", rand::random::<u32>()));
    let stopping = Arc::new(AtomicBool::new(false));
    let session = Session::new(folder.clone(), plan, stopping.clone());
    process::single_thread()?.block_on(async {
        let stop = process::stop_signal()?;
        let (sender, mut finished) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || {
            let rows = measure_and_clean_up(&session);
            // Its progress bar goes before anything else is printed.
            drop(session);
            let _ = sender.send(rows);
        });
        tokio::select! {
            rows = &mut finished => return rows?,
            () = stop => stopping.store(true, Ordering::Relaxed),
        }
        let stop_again = process::stop_signal()?;
        tokio::select! {
            rows = finished => rows?,
            () = stop_again => Err(anyhow!("interrupted again: remove {} yourself", quoted(&folder))),
        }
    })
}

fn measure_and_clean_up(session: &Session) -> anyhow::Result<Vec<Row>> {
    let folder = &session.folder;
    DirBuilder::new().mode(0o700).create(folder).with_context(|| {
        format!("cannot write in {}, so name another directory", quoted(folder.parent().unwrap_or(folder)))
    })?;
    let rows = WORKLOADS.iter().enumerate().map(|(place, &(name, unit, workload))| {
        session.announce(format!("{name} ({} of {})", place + 1, WORKLOADS.len()));
        let Outcome { amount, took } = workload(session).with_context(|| format!("{name} did not finish"))?;
        Ok(Row { name, rate: amount as f64 / took.as_secs_f64(), unit, amount, seconds: took.as_secs_f64() })
    });
    let rows: anyhow::Result<Vec<_>> = rows.collect();
    session.announce("cleaning up".into());
    match (fs::remove_dir_all(folder), rows) {
        (Ok(()), rows) => rows,
        (Err(error), Ok(_)) => Err(error).with_context(|| format!("cannot remove {}", quoted(folder))),
        (Err(_), Err(error)) => Err(anyhow!("{error:#}; and {} could not be removed", quoted(folder))),
    }
}

fn describe(report: &Report) -> String {
    let figure = |rate: f64| format!("{rate:9.*}", usize::from(rate < 100.0));
    let rows = report.workloads.iter().map(|row| vec![row.name.into(), figure(row.rate), row.unit.into()]);
    let (path, rows) = (printable(&report.path), table(&rows.collect::<Vec<_>>()));
    format!("{path}, with a large file of {}:\n\n{rows}\n{}", size(report.size_bytes), report.notes.join("\n"))
}
