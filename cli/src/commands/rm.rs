//! `dfs rm`.

use crate::Usage;
use crate::consent::Consent;
use crate::files::walk::Walk;
use crate::files::{FileCommand, Follow, Operand, ask, shown};
use crate::output::{count, size};
use crate::progress::Progress;
use anyhow::ensure;
use dfs_client::paths::{Filesystem, Kind};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs rm dfs:/draft.txt
  dfs rm -r dfs:/projects/old")]
pub struct Args {
    /// Files, symlinks or empty directories: dfs:/PATH, or paths on a dfs mount
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Remove directories with all that is in them
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    consent: Consent,
}

impl FileCommand for Args {
    const AFTERMATH: &str = "; what has been removed stays so";

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all(&mut self.paths, Follow::Never))
    }

    /// Every path is looked at before any is removed, so a mistyped one costs nothing.
    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let mut trees = Vec::new();
        for path in &self.paths {
            let last = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/').find(|part| !part.is_empty());
            let advice = "the top directory, `.` and `..` cannot be removed; name what is to go";
            ensure!(!matches!(last, None | Some(b"." | b"..")), "{}: {advice}", shown(path));
            let found = fs.lstat(path).await?;
            if found.kind == Kind::Directory && found.size > 0 {
                ensure!(self.recursive, "{}: the directory is not empty; -r removes all that is in it", shown(path));
                trees.push(path);
            }
        }
        if !trees.is_empty() && !self.consent.is_given() {
            ask(&self.consent, self.consequence(fs, &trees).await?).await?;
        }
        for path in &self.paths {
            if trees.contains(&path) {
                let _progress = Progress::new(&format!("Removing {}", shown(path)));
                fs.remove_all(path).await?;
            } else {
                fs.remove(path).await?;
            }
        }
        Ok(())
    }
}

impl Args {
    async fn consequence(&self, fs: &Filesystem, trees: &[&PathBuf]) -> anyhow::Result<String> {
        let (_progress, mut files, mut bytes) = (Progress::new("Counting"), 0, 0u64);
        for tree in trees {
            let mut walk = Walk::new(fs, tree, true);
            while let Some((_, found)) = walk.next().await? {
                files += u64::from(found.kind != Kind::Directory);
                bytes = bytes.saturating_add(if found.kind == Kind::File { found.size } else { 0 });
            }
        }
        let more = self.paths.len() as u64 - 1;
        let more = if more == 0 { String::new() } else { format!(" and {}", count(more, "other path")) };
        Ok(format!("This removes {}{more}, with {} ({}) inside.", shown(trees[0]), count(files, "file"), size(bytes)))
    }
}
