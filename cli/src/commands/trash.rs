//! `dfs trash`.

mod folding;

use super::find::kind_word;
use crate::Usage;
use crate::consent::Consent;
use crate::files::{FileCommand, Follow, Operand, ask, shown, with_path};
use crate::output::{Format, Listing, count, date, say, size, titled, warn};
use crate::people::Names;
use crate::progress::Progress;
use dfs_client::paths::Filesystem;
use dfs_client::paths::trees::{Removed, path_of};
use dfs_common::units::parse_span;
use folding::Row;
use serde_json::json;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(clap::Args)]
#[command(
    after_help = "You see what you removed, and what was yours; root sees all. `dfs set trash-keep` says for how long.

Examples:
  dfs trash list
  dfs trash restore /mnt/shared/thesis          Undo an rm -r
  dfs trash restore dfs:/notes.txt --to dfs:/notes-old.txt
  dfs trash purge --older-than 2d"
)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Args)]
struct Place {
    /// Only what was at or below it: dfs:/PATH, or a path on a dfs mount
    #[arg(default_value = "dfs:", hide_default_value = true)]
    path: PathBuf,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List what has been removed, the latest last. A tree takes one line, and so do many files in one place
    List {
        #[command(flatten)]
        place: Place,
        /// Give every item its own line, as --json does
        #[arg(long, short)]
        all: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Undo the latest removal at or below a path. Nothing is ever overwritten
    Restore {
        /// The old path: dfs:/PATH, or a path on a dfs mount
        path: PathBuf,
        /// Undo the removal that has this id in the list, instead of the latest
        #[arg(long)]
        id: Option<u64>,
        /// Undo all earlier removals there too
        #[arg(long, short)]
        all: bool,
        /// Give it this new path
        #[arg(long, value_name = "PATH")]
        to: Option<PathBuf>,
    },
    /// Delete from the trash for good
    Purge {
        #[command(flatten)]
        place: Place,
        /// Only what was removed longer ago, such as 2d
        #[arg(long, value_name = "DURATION", value_parser = parse_span)]
        older_than: Option<Duration>,
        #[command(flatten)]
        consent: Consent,
    },
}

impl FileCommand for Args {
    const AFTERMATH: &str = "; run the same command again to go on";

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        let paths = match &mut self.action {
            Action::List { place, .. } | Action::Purge { place, .. } => [Some(&mut place.path), None],
            Action::Restore { path, to, .. } => [Some(path), to.as_mut()],
        };
        Ok(Operand::all(paths.into_iter().flatten(), Follow::Never))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        match self.action {
            Action::List { place, all, format } => {
                list(&fs.trash(&place.path).await?, &Names::fetch(fs).await?, all, &format)
            }
            Action::Restore { path, id, all, to } => {
                let progress = Progress::new("Reading the trash");
                let plan = fs.plan_restore(&path, id, all, to.as_deref()).await?;
                let restored =
                    fs.restore(&path, &plan, |done, all| progress.show(done as u64, all as u64, "Restoring")).await?;
                drop(progress);
                if let Some(first) = plan.obstructed.first() {
                    let left = count(plan.obstructed.len() as u64, "item");
                    warn(&format!("left {left} in the trash whose name is taken, such as {}: use --to", shown(first)));
                }
                Ok(say(format!(
                    "Restored {} at {}.",
                    count(restored as u64, "item"),
                    shown(to.as_ref().unwrap_or(&path))
                ))?)
            }
            Action::Purge { place, older_than, consent } => purge(fs, &place.path, older_than, &consent).await,
        }
    }
}

fn list(items: &[Removed], names: &Names, all: bool, format: &Format) -> anyhow::Result<()> {
    if format.json {
        let mut listing = Listing::new(format);
        for (path, item) in items {
            let object = json!({
                "id": item.serial, "kind": kind_word(item.kind), "bytes": item.bytes, "owner": item.owner,
                "removed": item.time.seconds, "uid": item.by.uid, "user": names.of(item.by.uid), "replaced": item.replaced,
            });
            listing.add(|| with_path(object, &path_of(path)), String::new)?;
        }
        return Ok(listing.end()?);
    } else if items.is_empty() {
        return Ok(say("Your trash has nothing from there.")?);
    }
    let rows = if all { items.iter().map(Row::of).collect() } else { folding::fold(items) };
    let cells = rows.iter().map(|Row { path, latest, items, bytes, .. }| {
        let note = if latest.replaced && *items == 1 { " (replaced)" } else { "" };
        let (id, user) = (latest.serial.to_string(), names.of(latest.by.uid));
        [id, date(latest.time.seconds), user, items.to_string(), size(*bytes), shown(&path_of(path)) + note]
    });
    let hint =
        if rows.iter().any(|row| row.is_summary) { "\nA line with * stands for many; --all lists them." } else { "" };
    Ok(say(titled(["ID", "REMOVED", "BY", "ITEMS", "BYTES", "PATH"], cells) + hint)?)
}

async fn purge(fs: &Filesystem, path: &Path, older_than: Option<Duration>, consent: &Consent) -> anyhow::Result<()> {
    let (mut items, now) = (fs.trash(path).await?, fs.client().wall_time().seconds);
    items.retain(|(_, item)| {
        older_than.is_none_or(|age| item.time.seconds <= now.saturating_sub_unsigned(age.as_secs()))
    });
    let what =
        format!("{} ({})", count(items.len() as u64, "item"), size(items.iter().map(|(_, item)| item.bytes).sum()));
    if !items.is_empty() {
        ask(consent, format!("This deletes {what} from the trash of {}, for good.", shown(path))).await?;
    }
    fs.purge(path, &items).await?;
    Ok(say(format!("Purged {what}."))?)
}
