//! `dfs clone`.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand, shown};
use crate::output::say;
use crate::progress::Progress;
use dfs_client::paths::Filesystem;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "The copy counts fully against quotas. To copy a busy tree as of one moment, clone a snapshot.

Examples:
  dfs clone dfs:/images/base dfs:/images/trial
  dfs clone dfs:/projects/.snapshots/monday/site dfs:/projects/site-monday")]
pub struct Args {
    /// A directory or a file: dfs:/PATH, or a path on a dfs mount
    source: PathBuf,
    /// A name that is free, in the same cluster
    destination: PathBuf,
}

impl FileCommand for Args {
    const AFTERMATH: &str = "; the unfinished copy is beside the destination as .dfs-partial-…, and can be removed";

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        let mut operands = Operand::all([&mut self.source], Follow::Always);
        operands.extend(Operand::all([&mut self.destination], Follow::Never));
        Ok(operands)
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let progress = Progress::new(&format!("Cloning {}", shown(&self.source)));
        fs.clone_tree(&self.source, &self.destination).await?;
        drop(progress);
        Ok(say(format!("Cloned {} to {}.", shown(&self.source), shown(&self.destination)))?)
    }
}
