//! What `put` and `get` share: a dry run, which finds the total and what would be replaced, and then the transfer.

use super::{Follow, ask, require_distinct_names, shown, without_scheme};
use crate::Usage;
use crate::consent::Consent;
use crate::output::{count, say, size, warn};
use crate::progress::Progress;
use dfs_client::paths::{Filesystem, Kind, Tally, TransferOptions, escaped};
use futures::{StreamExt, TryStreamExt, stream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub const AFTERMATH: &str = "; run the same command again to go on";
/// Of those that are named on the command line. A tree has its own files in flight, so trees go one by one.
const FILES_AT_ONCE: usize = 32;
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Flags {
    /// Copy directories with all that is in them, and symlinks as symlinks
    #[arg(long, short)]
    pub recursive: bool,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Put,
    Get,
}

pub struct Copying<'a> {
    pub fs: &'a Filesystem,
    pub direction: Direction,
    pub sources: &'a [PathBuf],
    pub destination: &'a Path,
    pub flags: &'a Flags,
}

impl Flags {
    pub fn follow(&self) -> Follow {
        if self.recursive { Follow::Never } else { Follow::Always }
    }
}

/// `advice` says what to do instead.
pub fn require_local(path: &Path, advice: &str) -> Result<(), Usage> {
    without_scheme(path).map_or(Ok(()), |_| Err(Usage(format!("{} is not on this machine: {advice}", escaped(path)))))
}

/// Files and bytes.
#[derive(Default)]
struct Counts([AtomicU64; 2]);

fn sum(tallies: &[Tally], part: fn(&Tally) -> u64) -> u64 {
    tallies.iter().map(part).fold(0, u64::saturating_add)
}

impl Copying<'_> {
    pub async fn run(&self) -> anyhow::Result<()> {
        let destination = self.destination();
        if self.sources.len() > 1 {
            require_distinct_names(self.sources)?;
            anyhow::ensure!(
                self.goes_into_directory().await?,
                "{destination}: several sources need a directory that exists"
            );
        }
        let options = TransferOptions::new().recursive(self.flags.recursive).nest(true);
        let plan = self.pass(options.clone().dry_run(true).replace(true), None).await?;
        let replaced = sum(&plan, |tally| tally.replaced);
        if replaced > 0 {
            let consequence = format!("This replaces {} at {destination}.", count(replaced, "existing file"));
            ask(&self.flags.consent, consequence).await?;
        }
        let done = self.pass(options.replace(replaced > 0), Some(&plan)).await?;

        let (skipped, reused) = (sum(&done, |tally| tally.skipped), sum(&done, |tally| tally.reused_bytes));
        if skipped > 0 {
            warn(&format!(
                "left out {}: FIFOs, sockets, devices and partial files are not copied",
                count(skipped, "file")
            ));
        }
        let (files, bytes) = (count(sum(&done, |tally| tally.files), "file"), size(sum(&done, |tally| tally.bytes)));
        let reused = if reused == 0 { String::new() } else { format!(", of which {} was there already", size(reused)) };
        Ok(say(format!("Copied {files} to {destination}: {bytes}{reused}."))?)
    }

    fn destination(&self) -> String {
        if self.direction == Direction::Put { shown(self.destination) } else { escaped(self.destination) }
    }

    async fn goes_into_directory(&self) -> anyhow::Result<bool> {
        Ok(match self.direction {
            Direction::Put => self.fs.stat(self.destination).await?.kind == Kind::Directory,
            Direction::Get => self.destination.is_dir(),
        })
    }

    /// Goes over every source once, with a progress bar. The dry run has no `plan`, and returns one.
    async fn pass(&self, options: TransferOptions, plan: Option<&[Tally]>) -> anyhow::Result<Vec<Tally>> {
        let counts = Arc::new(Counts::default());
        let one = async |index: usize| {
            let tally = self.transfer(&self.sources[index], options.clone(), counts.clone()).await;
            tally.map(|tally| (index, tally))
        };
        let all = async {
            let is_tree = |&index: &usize| plan.map_or(self.flags.recursive, |plan| plan[index].directories > 0);
            let (trees, files): (Vec<_>, Vec<_>) = (0..self.sources.len()).partition(is_tree);
            let files = stream::iter(files).map(&one).buffer_unordered(FILES_AT_ONCE);
            let mut tallies: Vec<_> = files.chain(stream::iter(trees).then(&one)).try_collect().await?;
            tallies.sort_by_key(|&(index, _)| index);
            Ok(tallies.into_iter().map(|(_, tally)| tally).collect())
        };
        tokio::select! {
            tallies = all => tallies,
            never = draw(&counts, plan) => match never {},
        }
    }

    async fn transfer(&self, source: &Path, options: TransferOptions, counts: Arc<Counts>) -> anyhow::Result<Tally> {
        let reported = Counts::default();
        let options = options.on_progress(move |tally| {
            for (index, now) in [tally.files, tally.bytes].into_iter().enumerate() {
                counts.0[index].fetch_add(now - reported.0[index].swap(now, Relaxed), Relaxed);
            }
        });
        let done = match self.direction {
            Direction::Put => self.fs.upload(source, self.destination, options).await,
            Direction::Get => self.fs.download(source, self.destination, options).await,
        };
        done.map_err(|error| match error.errno() {
            libc::EISDIR if error.path() == source && !self.flags.recursive => anyhow::anyhow!("{error}, with -r"),
            libc::EIO | libc::ENOSPC => anyhow::anyhow!("{error}{AFTERMATH} once that is mended"),
            _ => error.into(),
        })
    }
}

async fn draw(counts: &Counts, plan: Option<&[Tally]>) -> std::convert::Infallible {
    let progress = Progress::new("");
    let totals = plan.map(|plan| (sum(plan, |tally| tally.files), sum(plan, |tally| tally.bytes)));
    loop {
        let [files, bytes] = counts.0.each_ref().map(|count| count.load(Relaxed));
        match totals {
            None => progress.show(0, 0, &format!("Looking: {}, {}", count(files, "file"), size(bytes))),
            Some((all_files, all_bytes)) => {
                let message =
                    format!("{files} of {}, {} of {}", count(all_files, "file"), size(bytes), size(all_bytes));
                progress.show(bytes, all_bytes, &message);
            }
        }
        tokio::time::sleep(REDRAW_INTERVAL).await;
    }
}
