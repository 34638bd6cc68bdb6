//! `dfs get`.

use crate::Usage;
use crate::files::copying::{self, Copying, Direction, Flags, require_local};
use crate::files::{FileCommand, Operand};
use dfs_client::paths::Filesystem;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs get dfs:/films/film.mkv .
  dfs get -r dfs:/backup/photos restored

Modes, times, symlinks and holes are kept. If it is interrupted, run it again: it goes on where it stopped.")]
pub struct Args {
    /// dfs:/PATH, or paths on a dfs mount
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// A new name, or a directory to copy into, on this machine
    destination: PathBuf,
    #[command(flatten)]
    flags: Flags,
}

impl FileCommand for Args {
    const AFTERMATH: &str = copying::AFTERMATH;

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        require_local(&self.destination, "`put` copies into the cluster")?;
        Ok(Operand::all(&mut self.sources, self.flags.follow()))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let Self { sources, destination, flags } = &self;
        Copying { fs, direction: Direction::Get, sources, destination, flags }.run().await
    }
}
