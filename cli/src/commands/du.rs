//! `dfs du`.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand, shown, unexpected, with_path};
use crate::output::{Format, size, titled};
use dfs_client::paths::{Filesystem, Kind};
use dfs_common::ids::InodeId;
use dfs_common::quota::{Account, Amount};
use dfs_common::wire::tree::{TreeReply, TreeRequest};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "It counts as quotas do: bytes without holes and parity, and every kind of file below PATH.

Example:
  dfs du /mnt/shared/*")]
pub struct Args {
    /// dfs:/PATH, or paths on a dfs mount [default: the top directory, or the shell's]
    #[arg(value_name = "PATH", default_value = "dfs:", hide_default_value = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all(&mut self.paths, Follow::ToDirectory))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        fs.ask(Path::new("/"), TreeRequest::Settle).await?;
        let mut amounts = Vec::new();
        for path in &self.paths {
            let found = fs.lstat(path).await?;
            if found.kind != Kind::Directory {
                amounts.push((path, Amount { bytes: found.allocated, files: 1 }));
                continue;
            }
            let tally = TreeRequest::Tally(Account::Tree(InodeId(found.inode)));
            let TreeReply::Accounts(reports) = fs.ask(path, tally).await? else { return unexpected() };
            amounts.extend(reports.first().map(|report| (path, report.used)));
        }
        let objects =
            amounts.iter().map(|(path, used)| with_path(json!({ "bytes": used.bytes, "files": used.files }), path));
        let rows = amounts.iter().map(|(path, used)| [size(used.bytes), used.files.to_string(), shown(path)]);
        self.format.print(&objects.collect::<Value>(), |_| titled(["BYTES", "FILES", "PATH"], rows))
    }
}
