//! `dfs mv`.

use crate::Usage;
use crate::consent::Consent;
use crate::files::{FileCommand, Follow, Operand, ask, require_distinct_names, shown};
use crate::output::count;
use anyhow::ensure;
use dfs_client::paths::{self, Filesystem, Kind, Metadata};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs mv dfs:/draft.txt dfs:/final.txt
  dfs mv dfs:/inbox/a dfs:/inbox/b dfs:/archive/")]
pub struct Args {
    /// dfs:/PATH, or paths on a dfs mount
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// A new name, or a directory to move into, in the same cluster
    destination: PathBuf,
    #[command(flatten)]
    consent: Consent,
}

fn if_any(found: paths::Result<Metadata>) -> paths::Result<Option<Metadata>> {
    found.map(Some).or_else(|error| if error.errno() == libc::ENOENT { Ok(None) } else { Err(error) })
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        let mut operands = Operand::all(&mut self.sources, Follow::Never);
        operands.extend(Operand::all([&mut self.destination], Follow::ToDirectory));
        Ok(operands)
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let Self { sources, destination, consent } = &self;
        require_distinct_names(sources)?;
        let into = if_any(fs.stat(destination).await)?.is_some_and(|found| found.kind == Kind::Directory);
        ensure!(into || sources.len() == 1, "{}: several sources need a directory that exists", shown(destination));
        let mut moves = Vec::new();
        for from in sources {
            let to = from.file_name().filter(|_| into).map_or(destination.clone(), |name| destination.join(name));
            let (moved, old) = (fs.lstat(from).await?, if_any(fs.lstat(&to).await)?);
            let same = old.as_ref().is_some_and(|old| old.inode == moved.inode);
            ensure!(!same, "{} and {} are the same file: choose another destination", shown(from), shown(&to));
            moves.push((from, to, old.is_some()));
        }
        let replaced: Vec<_> = moves.iter().filter(|(_, _, replaces)| *replaces).collect();
        if let Some((_, first, _)) = replaced.first() {
            let more = replaced.len() as u64 - 1;
            let more = if more == 0 { String::new() } else { format!(" and {}", count(more, "other file")) };
            ask(consent, format!("This replaces {}{more}.", shown(first))).await?;
        }
        for (from, to, replaces) in moves {
            if replaces { fs.rename(from, to).await } else { fs.rename_new(from, to).await }?;
        }
        Ok(())
    }
}
