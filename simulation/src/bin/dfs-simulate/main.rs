//! Runs seeds of the simulation, and reports those that fail.

mod child;
mod entropy;

use child::Children;
use clap::Parser;
use dfs_common::stripe::{self, Code};
use dfs_common::trust::Authority;
use dfs_simulation::Sabotage;
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::process::ExitCode;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs a dfs cluster through faults in virtual time, once for each seed.
#[derive(Parser)]
struct Arguments {
    /// One seed, or a range without its end, such as 0..10000
    #[arg(value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// How many seeds run at once [default: one for each core]
    #[arg(long)]
    jobs: Option<std::num::NonZeroUsize>,
    /// Switch a safeguard off, which should make seeds fail
    #[arg(long, value_name = "SAFEGUARD")]
    without: Option<Sabotage>,
    /// Start no more seeds once one has failed with this text in its message; may be repeated
    #[arg(long, value_name = "TEXT")]
    until: Vec<String>,
    /// Print each seed's trace hash
    #[arg(long)]
    hashes: bool,
    /// Print events and logs; a filter such as info,openraft=debug chooses which
    #[arg(long, value_name = "FILTER", num_args = 0..=1, require_equals = true, default_missing_value = "debug,openraft=off")]
    trace: Option<Targets>,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| text.parse::<u32>().map(u64::from).map_err(|_| format!("{text:?} is not a seed"));
    let seeds = match text.split_once("..") {
        Some((first, end)) => number(first)?..number(end)?,
        None => number(text)?..number(text)? + 1,
    };
    if seeds.is_empty() { Err("that range has no seeds".into()) } else { Ok(seeds) }
}

fn write_virtual_time(writer: &mut Writer<'_>) -> fmt::Result {
    write!(writer, "{:8.3}", dfs_simulation::elapsed().as_secs_f64())
}

/// Builds the erasure code's tables once, for every child to inherit.
fn warm_up() -> anyhow::Result<()> {
    let shards = stripe::encode(Code::DEFAULT, &vec![0; 4096].into())?;
    let others: Vec<_> = shards.into_iter().enumerate().skip(1).take(Code::DEFAULT.data()).collect();
    stripe::decode(Code::DEFAULT, 0, &others)?;
    Ok(())
}

fn main() -> anyhow::Result<ExitCode> {
    let Arguments { mut seeds, jobs, without, until, hashes, trace } = Arguments::parse();
    let jobs = if trace.is_some() { 1 } else { jobs.map_or_else(std::thread::available_parallelism, Ok)?.get() };
    if let Some(filter) = trace {
        let timer = write_virtual_time as fn(&mut Writer<'_>) -> fmt::Result;
        tracing_subscriber::registry().with(tracing_subscriber::fmt::layer().with_timer(timer)).with(filter).init();
    }
    warm_up()?;
    let authority = Authority::generate()?;

    let (mut children, mut counts) = (Children::default(), BTreeMap::<String, u64>::new());
    let (mut passed, mut failed, mut virtual_seconds) = (0, 0, 0);
    loop {
        for seed in seeds.by_ref().take(jobs - children.len()) {
            children.start(seed, || dfs_simulation::simulate(seed, without, &authority))?;
        }
        if children.len() == 0 {
            break;
        }
        let (seed, report) = children.next_report()?;
        if hashes {
            println!("seed {seed} has the trace hash {:016x}", report.trace_hash);
        }
        report.violations.iter().for_each(|violation| println!("seed {seed} FAILED {violation}"));
        *(if report.violations.is_empty() { &mut passed } else { &mut failed }) += 1;
        if report.violations.iter().any(|violation| until.iter().any(|text| violation.contains(text))) {
            seeds = 0..0;
        }
        virtual_seconds += report.virtual_seconds;
        report.counts.into_iter().for_each(|(what, count)| *counts.entry(what).or_default() += count);
    }
    counts.iter().for_each(|(what, count)| println!("{count:>10} {what}"));
    println!("{passed} seeds passed and {failed} failed, in {virtual_seconds} s of virtual time");
    if failed > 0 {
        println!("to replay one with its events: scripts/simulate SEED --trace");
    }
    Ok(if failed > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}
