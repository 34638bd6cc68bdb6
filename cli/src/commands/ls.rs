//! `dfs ls`. It prints as it goes, since a directory may have millions of entries.

use crate::Usage;
use crate::files::walk::Walk;
use crate::files::{FileCommand, Follow, Operand, put_path};
use crate::output::{Format, Listing, date};
use dfs_client::paths::{Filesystem, Kind, Metadata, escaped};
use dfs_common::clock::Timestamp;
use serde_json::{Value, json};

use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs ls -l dfs:/projects
  dfs ls -R --json dfs:/projects")]
pub struct Args {
    /// dfs:/PATH, or paths on a dfs mount [default: the top directory, or the shell's]
    #[arg(value_name = "PATH", default_value = "dfs:", hide_default_value = true)]
    paths: Vec<PathBuf>,
    /// Also show the mode, owner, group, size and time
    #[arg(long, short)]
    long: bool,
    /// Also list all that is below
    #[arg(long, short = 'R', short_alias = 'r')]
    recursive: bool,
    #[command(flatten)]
    format: Format,
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all(&mut self.paths, Follow::ToDirectory))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let mut listing = Listing::new(&self.format);
        let mut print = |path: &Path, name: &Path, found: &Metadata| {
            listing.add(|| as_json(path, found), || if self.long { as_line(name, found) } else { escaped(name) })
        };
        for top in &self.paths {
            let found = fs.lstat(top).await?;
            if !fs.stat(top).await.is_ok_and(|found| found.kind == Kind::Directory) {
                print(top, top, &found)?;
                continue;
            }
            let mut walk = Walk::new(fs, top, self.recursive);
            while let Some((path, found)) = walk.next().await? {
                print(&path, path.strip_prefix(top).ok().filter(|_| self.paths.len() == 1).unwrap_or(&path), &found)?;
            }
        }
        Ok(listing.end()?)
    }
}

/// Its letter and its word.
fn kind(found: &Metadata) -> (char, &'static str) {
    match found.kind {
        Kind::File => ('-', "file"),
        Kind::Directory => ('d', "directory"),
        Kind::Symlink => ('l', "symlink"),
        _ => ('?', "special"),
    }
}

fn as_line(name: &Path, found: &Metadata) -> String {
    let has = |bit: u32| found.mode & bit != 0;
    let mut mode = String::from(kind(found).0);
    for (shift, extra, letters) in [(6, 0o4000, "-xSs"), (3, 0o2000, "-xSs"), (0, 0o1000, "-xTt")] {
        mode.push(if has(4 << shift) { 'r' } else { '-' });
        mode.push(if has(2 << shift) { 'w' } else { '-' });
        mode.extend(letters.chars().nth(usize::from(has(1 << shift)) + 2 * usize::from(has(extra))));
    }
    let target = found.target.as_ref().map(|target| format!(" -> {}", escaped(target))).unwrap_or_default();
    let (Metadata { uid, gid, size, .. }, time) = (found, date(Timestamp::from(found.modified).seconds));
    format!("{mode} {uid:>5} {gid:>5} {size:>13} {time} {}{target}", escaped(name))
}

fn as_json(path: &Path, found: &Metadata) -> Value {
    let modified = Timestamp::from(found.modified);
    let mut entry = json!({
        "kind": kind(found).1,
        "inode": found.inode,
        "size": found.size,
        "mode": format!("{:04o}", found.mode),
        "uid": found.uid,
        "gid": found.gid,
        "links": found.links,
        "modified": modified.seconds,
        "modified_nanos": modified.nanos,
    });
    let target = found.target.as_ref().map(|target| target.as_os_str());
    for (key, text) in [("path", Some(path.as_os_str())), ("name", path.file_name()), ("target", target)] {
        put_path(&mut entry, key, text);
    }
    entry
}
