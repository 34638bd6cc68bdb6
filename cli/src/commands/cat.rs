//! `dfs cat`.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand};
use dfs_client::paths::{Filesystem, OpenOptions};
use dfs_common::MIB;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs cat dfs:/notes.txt
  dfs cat dfs:/backup/home.tar | tar -t")]
pub struct Args {
    /// dfs:/PATH, or paths on a dfs mount
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all(&mut self.paths, Follow::Always))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        // Not through the standard stream, whose lock a write to a stalled pipe would keep past an interruption.
        let output = std::sync::Arc::new(std::fs::File::from(nix::unistd::dup(io::stdout())?));
        for path in self.paths {
            let (file, mut offset) = (fs.open(path, OpenOptions::new().read(true)).await?, 0);
            loop {
                let (bytes, output) = (file.read_at(offset, MIB).await?, output.clone());
                if bytes.is_empty() {
                    break;
                }
                offset += bytes.len() as u64;
                tokio::task::spawn_blocking(move || (&*output).write_all(&bytes)).await??;
            }
        }
        Ok(())
    }
}
