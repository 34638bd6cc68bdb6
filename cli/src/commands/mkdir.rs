//! `dfs mkdir`.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand};
use anyhow::bail;
use dfs_client::paths::Filesystem;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Example:
  dfs mkdir -p dfs:/projects/new/data")]
pub struct Args {
    /// dfs:/PATH, or paths on a dfs mount
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also make the directories above it, and accept those that exist
    #[arg(long, short)]
    parents: bool,
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all(&mut self.paths, Follow::ToDirectory))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        for path in self.paths {
            match if self.parents { fs.mkdir_all(path).await } else { fs.mkdir(path).await } {
                Err(error) if error.errno() == libc::ENOENT && !self.parents => {
                    bail!("{error}; -p makes the directories above it")
                }
                made => made?,
            }
        }
        Ok(())
    }
}
