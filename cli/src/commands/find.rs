//! `dfs find`. It prints as it goes.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand, shown, unexpected, with_path};
use crate::output::{Format, Listing};
use dfs_client::paths::Filesystem;
use dfs_common::namespace::Kind;
use dfs_common::wire::tree::{Searched, TreeReply, TreeRequest};
use serde_json::json;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Directories that you may not list are left out, and so are snapshots unless PATH is in one.

Examples:
  dfs find dfs:/projects '*.{pdf,odt}'
  dfs find -i . 'readme*'")]
pub struct Args {
    /// The directory to search: dfs:/PATH, or a path on a dfs mount
    path: PathBuf,
    /// For whole names, with *, ?, [a-z] and {one,other}; quote it
    #[arg(default_value = "*")]
    pattern: String,
    /// Take capital and small letters as the same
    #[arg(long, short)]
    ignore_case: bool,
    #[command(flatten)]
    format: Format,
}

pub fn kind_word(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        _ => "special",
    }
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all([&mut self.path], Follow::Always))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let mut open = vec![Searched { dir: fs.directory(&self.path).await?, name: Default::default(), position: 0 }];
        let (top, mut listing) = (fs.canonicalize(&self.path).await?, Listing::new(&self.format));
        fs.ask(&top, TreeRequest::Settle).await?;
        while !open.is_empty() {
            let request = TreeRequest::Find { pattern: self.pattern.clone(), ignore_case: self.ignore_case, open };
            let TreeReply::Find { found, open: rest } = fs.ask(&top, request).await? else { return unexpected() };
            for (path, kind) in found {
                let path = top.join(OsStr::from_bytes(&path));
                listing.add(|| with_path(json!({ "kind": kind_word(kind) }), &path), || shown(&path))?;
            }
            open = rest;
        }
        Ok(listing.end()?)
    }
}
