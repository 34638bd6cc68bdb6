//! `dfs get`.

use crate::Usage;
use crate::files::copying::{self, Copying, Direction, Flags, require_local};
use crate::files::{FileCommand, Operand, gathering};
use dfs_client::paths::Filesystem;
use dfs_common::units::parse_span;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs get dfs:/films/film.mkv .
  dfs get -r dfs:/backup/photos restored
  dfs get --when-available dfs:/films/film.mkv .

Modes, times, symlinks and holes are kept. If it is interrupted, run it again: it goes on where it stopped.")]
pub struct Args {
    /// dfs:/PATH, or paths on a dfs mount
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// A new name, or a directory to copy into, on this machine
    destination: PathBuf,
    #[command(flatten)]
    flags: Flags,
    /// Collect shards as their servers come online, and copy once all are here
    #[arg(long)]
    when_available: bool,
    /// How long --when-available goes on
    #[arg(long, value_name = "DURATION", value_parser = parse_span, default_value = "7d", requires = "when_available")]
    give_up_after: Duration,
}

impl FileCommand for Args {
    const AFTERMATH: &str = copying::AFTERMATH;

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        require_local(&self.destination, "`put` copies into the cluster")?;
        Ok(Operand::all(&mut self.sources, self.flags.follow()))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let Self { sources, destination, flags, .. } = &self;
        let copy =
            async |fs: &Filesystem| Copying { fs, direction: Direction::Get, sources, destination, flags }.run().await;
        if !self.when_available {
            return copy(fs).await;
        }
        let spool = gathering::gather(fs, sources, destination, flags, self.give_up_after).await?;
        copy(&fs.with_spool(spool.clone())).await?;
        Ok(std::fs::remove_dir_all(spool.folder())?)
    }
}
