//! `dfs log`. It prints as it goes.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand, put_path, shown, unexpected};
use crate::output::{Format, Listing, date, warn};
use crate::people::Names;
use dfs_client::paths::Filesystem;
use dfs_client::paths::trees::path_of;
use dfs_common::wire::tree::{Deed, Happening, TreeReply, TreeRequest};
use serde_json::{Value, json};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(
    after_help = "The latest comes first. A file is followed back through its renames, and a directory shows all that
happened below it. One user's changes to a file within a minute show once.

Example:
  dfs log /mnt/shared/budget.ods"
)]
pub struct Args {
    /// dfs:/PATH, or a path on a dfs mount; it need not exist any more
    path: PathBuf,
    /// Stop after so many
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    format: Format,
}

fn word(deed: Deed) -> &'static str {
    match deed {
        Deed::Created => "created",
        Deed::Changed => "changed",
        Deed::Linked => "linked",
        Deed::Renamed => "renamed",
        Deed::Removed => "removed",
        Deed::Restored => "restored",
    }
}

pub fn as_json(event: &Happening, names: &Names) -> Value {
    let Happening { time, uid, deed, inode, .. } = *event;
    let mut object = json!({
        "time": time.seconds, "time_nanos": time.nanos, "uid": uid, "user": names.of(uid), "event": word(deed), "inode": inode.0,
    });
    for (key, path) in [("path", &event.path), ("old_path", &event.old_path)] {
        put_path(&mut object, key, path.as_deref().map(path_of).as_deref().map(AsRef::as_ref));
    }
    object
}

pub fn as_line(event: &Happening, names: &Names) -> String {
    let unknown =
        || if event.deed == Deed::Renamed { "(elsewhere)".into() } else { format!("(inode {})", event.inode) };
    let place = |path: Option<&[u8]>| path.map_or_else(unknown, |path| shown(&path_of(path)));
    let from = if event.deed == Deed::Renamed { place(event.old_path.as_deref()) + " -> " } else { String::new() };
    let (time, user) = (date(event.time.seconds), names.of(event.uid));
    format!("{time}  {user:8}  {:8}  {from}{}", word(event.deed), place(event.path.as_deref()))
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        Ok(Operand::all([&mut self.path], Follow::Never))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let (path, names, limit) =
            (fs.spell(&self.path).await?, Names::fetch(fs).await?, self.limit.unwrap_or(u64::MAX));
        fs.ask(&self.path, TreeRequest::Settle).await?;
        let (mut listing, mut place) = (Listing::new(&self.format), Some((Vec::new(), u64::MAX)));
        while let Some((followed, before)) = place.filter(|_| listing.len < limit) {
            let request = TreeRequest::Log { path: path.clone(), followed, before };
            let TreeReply::Log { events, followed, next } = fs.ask(&self.path, request).await? else {
                return unexpected();
            };
            for event in events.iter().take((limit - listing.len) as usize) {
                listing.add(|| as_json(event, &names), || as_line(event, &names))?;
            }
            place = next.map(|next| (followed, next));
        }
        if listing.len == 0 && limit > 0 {
            warn(&format!("the history has nothing on {} that you may see", shown(&self.path)));
        }
        Ok(listing.end()?)
    }
}
