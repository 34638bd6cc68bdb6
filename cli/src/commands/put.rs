//! `dfs put`.

use crate::Usage;
use crate::files::copying::{self, Copying, Direction, Flags, require_local};
use crate::files::{FileCommand, Follow, Operand};
use dfs_client::paths::Filesystem;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs put film.mkv dfs:/films/
  dfs put -r photos dfs:/backup/

Modes, times, symlinks and holes are kept. If it is interrupted, run it again: it goes on where it stopped.")]
pub struct Args {
    /// Files on this machine
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// A new name, or a directory to copy into: dfs:/PATH, or a path on a dfs mount
    destination: PathBuf,
    #[command(flatten)]
    flags: Flags,
}

impl FileCommand for Args {
    const AFTERMATH: &str = copying::AFTERMATH;

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        self.sources.iter().try_for_each(|source| require_local(source, "`get` copies out of the cluster"))?;
        Ok(Operand::all([&mut self.destination], Follow::ToDirectory))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let Self { sources, destination, flags } = &self;
        Copying { fs, direction: Direction::Put, sources, destination, flags }.run().await
    }
}
