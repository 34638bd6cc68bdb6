//! `dfs watch`.

use super::log::{as_json, as_line};
use crate::Usage;
use crate::files::{FileCommand, Follow, Operand, shown, unexpected};
use crate::output::{say, warn};
use crate::people::Names;
use dfs_client::paths::Filesystem;
use dfs_common::wire::tree::{TreeReply, TreeRequest};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "A change shows once its mount has sent it, which takes up to two seconds. Ctrl-C ends it.

Example:
  dfs watch /mnt/shared/inbox --json")]
pub struct Args {
    /// A file, or a directory with all that is below it: dfs:/PATH, or a path on a dfs mount
    path: PathBuf,
    /// Print one line of JSON for each change
    #[arg(long)]
    json: bool,
    /// Stop after so many
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

impl FileCommand for Args {
    const IS_ENDLESS: bool = true;

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all([&mut self.path], Follow::ToDirectory))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        fs.lstat(&self.path).await?;
        let (path, names) = (fs.spell(&self.path).await?, Names::fetch(fs).await?);
        let (mut since, mut left) = (None, self.count.unwrap_or(usize::MAX));
        while left > 0 {
            let reply = fs.ask(&self.path, TreeRequest::Watch { path: path.clone(), since }).await?;
            let TreeReply::Watch { events, next, missed } = reply else { return unexpected() };
            if since.replace(next).is_none() {
                eprintln!("Watching {}", shown(&self.path));
            } else if missed {
                warn("changes came faster than they were read, and some may be missing here");
            }
            for event in events.iter().take(left) {
                say(if self.json { as_json(event, &names).to_string() } else { as_line(event, &names) })?;
                left -= 1;
            }
        }
        Ok(())
    }
}
