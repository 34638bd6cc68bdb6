//! `dfs snapshot`.

use crate::Usage;
use crate::consent::Consent;
use crate::files::{FileCommand, Follow, Operand, ask, shown, unexpected, with_path};
use crate::output::{Format, Listing, count, date, say, titled};
use crate::progress::Progress;
use anyhow::{Context, ensure};
use bytes::Bytes;
use dfs_client::paths::trees::{Mark, path_of};
use dfs_client::paths::{Filesystem, escaped};
use dfs_common::namespace::Name;
use dfs_common::units::{parse_span, write_span, write_time};
use dfs_common::wire::tree::{Schedule, Snapshot, TreeReply, TreeRequest};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(clap::Args)]
#[command(after_help = "A snapshot is read at DIR/.snapshots/NAME, which no listing of DIR shows.

Examples:
  dfs snapshot create /mnt/shared/site before-upgrade
  dfs snapshot diff /mnt/shared/site before-upgrade
  dfs snapshot restore /mnt/shared/site before-upgrade
  dfs snapshot schedule dfs:/home --every 1h --keep 48")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Args)]
struct Named {
    /// dfs:/PATH, or a path on a dfs mount
    dir: PathBuf,
    /// The snapshot
    #[arg(value_parser = parse_name)]
    name: String,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Take a snapshot of a directory, with all that mounts have accepted so far
    Create {
        /// dfs:/PATH, or a path on a dfs mount
        dir: PathBuf,
        /// [default: the time]
        #[arg(value_parser = parse_name)]
        name: Option<String>,
    },
    /// List the snapshots and schedules of a directory, or of all
    List {
        dir: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// List what has been added (+), removed (-) and changed (M) since a snapshot
    Diff {
        #[command(flatten)]
        snapshot: Named,
        /// A later snapshot [default: the directory as it is]
        #[arg(value_parser = parse_name)]
        later: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Make the directory as it was; what that replaces goes to the trash
    Restore {
        #[command(flatten)]
        snapshot: Named,
        /// Leave the directory alone, and restore to this new path
        #[arg(long, value_name = "PATH")]
        to: Option<PathBuf>,
        #[command(flatten)]
        consent: Consent,
    },
    /// Delete a snapshot, and free what only it keeps
    Delete {
        #[command(flatten)]
        snapshot: Named,
        #[command(flatten)]
        consent: Consent,
    },
    /// Take snapshots regularly and keep the latest; a directory can have a schedule for each period
    Schedule {
        dir: PathBuf,
        /// The period, such as 1h or 7d
        #[arg(long, value_name = "DURATION", value_parser = parse_period)]
        every: u64,
        /// How many to keep
        #[arg(long, value_name = "N", required_unless_present = "off", value_parser = clap::value_parser!(u32).range(1..))]
        keep: Option<u32>,
        /// End that schedule; its snapshots stay
        #[arg(long, conflicts_with = "keep")]
        off: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

fn parse_name(text: &str) -> Result<String, &'static str> {
    let fits = Name::new(text.as_bytes()).is_ok() && !text.contains(char::is_control);
    if fits {
        Ok(text.into())
    } else {
        Err("a name has 1 to 255 bytes, no `/` and no control character, and is not `.` or `..`")
    }
}

fn parse_period(text: &str) -> Result<u64, String> {
    let period = parse_span(text)?;
    if period.subsec_nanos() == 0 && !period.is_zero() {
        Ok(period.as_secs())
    } else {
        Err("write whole seconds, at least 1s".into())
    }
}

fn period(seconds: u64) -> String {
    write_span(Duration::from_secs(seconds))
}

type Lists = (Vec<(Bytes, Snapshot)>, Vec<(Bytes, Schedule)>);

async fn fetch(fs: &Filesystem, path: Option<&Path>) -> anyhow::Result<Lists> {
    let dir = match path {
        Some(path) => Some(fs.directory(path).await?),
        None => None,
    };
    match fs.ask(path.unwrap_or(Path::new("/")), TreeRequest::Snapshots { dir }).await? {
        TreeReply::Snapshots { snapshots, schedules } => Ok((snapshots, schedules)),
        _ => unexpected(),
    }
}

/// The snapshot, and where it is read.
async fn find(fs: &Filesystem, dir: &Path, name: &str) -> anyhow::Result<(Snapshot, PathBuf)> {
    let found = fetch(fs, Some(dir)).await?.0.into_iter().find(|(_, one)| one.name.as_bytes() == name.as_bytes());
    let found = found.with_context(|| {
        format!("{} has no snapshot {name:?}: `dfs snapshot list` shows those there are", shown(dir))
    })?;
    Ok((found.1, dir.join(".snapshots").join(name)))
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        let paths = match &mut self.action {
            Action::Create { dir, .. } | Action::Schedule { dir, .. } => [Some(dir), None],
            Action::List { dir, .. } => [dir.as_mut(), None],
            Action::Diff { snapshot, .. } | Action::Delete { snapshot, .. } => [Some(&mut snapshot.dir), None],
            Action::Restore { snapshot, to, .. } => [Some(&mut snapshot.dir), to.as_mut()],
        };
        Ok(Operand::all(paths.into_iter().flatten(), Follow::ToDirectory))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        match self.action {
            Action::Create { dir: path, name } => {
                let (dir, text) =
                    (fs.directory(&path).await?, name.unwrap_or_else(|| write_time(fs.client().wall_time())));
                fs.ask(&path, TreeRequest::Snapshot { dir, name: Name::new(text.as_bytes())?, nonce: rand::random() })
                    .await?;
                Ok(say(format!("Took the snapshot {}.", shown(&path.join(".snapshots").join(text))))?)
            }
            Action::List { dir, format } => list(fetch(fs, dir.as_deref()).await?, &format),
            Action::Diff { snapshot, later, format } => diff(fs, snapshot, later, &format).await,
            Action::Restore { snapshot: Named { dir, name }, to: Some(to), .. } => {
                fs.clone_tree(&find(fs, &dir, &name).await?.1, &to).await?;
                Ok(say(format!("Restored {name} to {}.", shown(&to)))?)
            }
            Action::Restore { snapshot, to: None, consent } => restore(fs, snapshot, &consent).await,
            Action::Delete { snapshot: Named { dir: path, name }, consent } => {
                let (Snapshot { dir, epoch, taken, .. }, place) = find(fs, &path, &name).await?;
                ask(&consent, format!("This deletes {}, taken at {}, for good.", shown(&place), date(taken.seconds)))
                    .await?;
                fs.ask(&path, TreeRequest::DeleteSnapshot { dir, epoch }).await?;
                Ok(say(format!("Deleted {}.", shown(&place)))?)
            }
            Action::Schedule { dir, every, keep, consent, .. } => schedule(fs, &dir, every, keep, &consent).await,
        }
    }
}

fn list((snapshots, schedules): Lists, format: &Format) -> anyhow::Result<()> {
    let name = |one: &Snapshot| String::from_utf8_lossy(one.name.as_bytes()).into_owned();
    let taken = snapshots.iter().map(|(path, one)| {
        with_path(
            json!({ "name": name(one), "taken": one.taken.seconds, "every_seconds": one.every_seconds }),
            &path_of(path),
        )
    });
    let planned = schedules
        .iter()
        .map(|(path, one)| with_path(json!({ "every_seconds": one.every_seconds, "keep": one.keep }), &path_of(path)));
    format.print(&json!({ "snapshots": taken.collect::<Value>(), "schedules": planned.collect::<Value>() }), |_| {
        let rows = snapshots.iter().map(|(path, one)| [shown(&path_of(path)), name(one), date(one.taken.seconds)]);
        let table = if snapshots.is_empty() {
            "There are no snapshots.\n".into()
        } else {
            titled(["DIRECTORY", "NAME", "TAKEN"], rows)
        };
        schedules.iter().fold(table, |text, (path, one)| {
            format!(
                "{text}\nSchedule: {} every {}, keeping {}",
                shown(&path_of(path)),
                period(one.every_seconds),
                one.keep
            )
        })
    })
}

async fn diff(
    fs: &Filesystem,
    Named { dir, name }: Named,
    later: Option<String>,
    format: &Format,
) -> anyhow::Result<()> {
    let new = match later {
        Some(later) => find(fs, &dir, &later).await?.1,
        None => dir.clone(),
    };
    let mut listing = Listing::new(format);
    for one in fs.diff(&find(fs, &dir, &name).await?.1, &new).await? {
        let (sign, word) = match one.mark {
            Mark::Added => ('+', "added"),
            Mark::Removed => ('-', "removed"),
            Mark::Changed => ('M', "changed"),
            Mark::Touched => continue,
        };
        let path = if one.path.as_os_str().is_empty() { Path::new(".") } else { &one.path };
        let line = || format!("{sign} {}{}", escaped(path), if one.is_directory { "/" } else { "" });
        listing.add(|| with_path(json!({ "change": word, "directory": one.is_directory }), path), line)?;
    }
    Ok(listing.end()?)
}

async fn restore(fs: &Filesystem, Named { dir, name }: Named, consent: &Consent) -> anyhow::Result<()> {
    let (place, progress) = (find(fs, &dir, &name).await?.1, Progress::new("Comparing"));
    let differences = fs.diff(&place, &dir).await?;
    drop(progress);
    let marked = |mark| differences.iter().filter(|one| one.mark == mark).count() as u64;
    let [added, changed, removed] = [Mark::Added, Mark::Changed, Mark::Removed].map(marked);
    if added + changed > 0 {
        let (added, changed) = (count(added, "newer path"), count(changed, "changed one"));
        ask(
            consent,
            format!("In {}, this removes {added}, overwrites {changed}, and brings back {removed}.", shown(&dir)),
        )
        .await?;
    }
    let progress = Progress::new("Restoring");
    fs.revert(&place, &dir, &differences).await?;
    drop(progress);
    Ok(say(format!("{} is as it was in {name}.", shown(&dir)))?)
}

async fn schedule(
    fs: &Filesystem,
    path: &Path,
    every_seconds: u64,
    keep: Option<u32>,
    consent: &Consent,
) -> anyhow::Result<()> {
    let ((snapshots, schedules), every) = (fetch(fs, Some(path)).await?, period(every_seconds));
    let exists = schedules.iter().any(|(_, one)| one.every_seconds == every_seconds);
    ensure!(keep.is_some() || exists, "{} has no schedule of every {every}: see `dfs snapshot list`", shown(path));
    let taken = snapshots.iter().filter(|(_, one)| one.every_seconds == Some(every_seconds)).count() as u64;
    if let Some(surplus @ 1..) = keep.map(|keep| taken.saturating_sub(keep.into())) {
        ask(consent, format!("This deletes the oldest {} of that schedule, for good.", count(surplus, "snapshot")))
            .await?;
    }
    fs.ask(path, TreeRequest::Schedule { dir: fs.directory(path).await?, every_seconds, keep: keep.unwrap_or(0) })
        .await?;
    Ok(say(match keep {
        Some(keep) => format!("{} gets a snapshot now and every {every}, and keeps the latest {keep}.", shown(path)),
        None => format!("{} no longer gets a snapshot every {every}. Those that it has stay.", shown(path)),
    })?)
}
