//! `dfs backup`.

use crate::cluster;
use crate::consent::Consent;
use crate::output::{Format, date, quoted, say, size, titled};
use crate::progress::Progress;
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::report::BackupReport;
use dfs_meta_server::backup;
use std::path::{Path, PathBuf, absolute};

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("action").required(true).args(["file", "list", "forget"]),
    after_help = "The file holds the namespace, small files' contents and the cluster's keys; other data stays on the block \
                  servers, which keep all that a backup needs until it is forgotten.

Examples:
  dfs backup /media/usb/dfs.backup
  dfs backup --list
  dfs backup --forget 3"
)]
pub struct Args {
    /// A new file
    file: Option<PathBuf>,
    /// List the retained backups
    #[arg(long)]
    list: bool,
    /// Release the data that only this backup needs
    #[arg(long, value_name = "ID")]
    forget: Option<u64>,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    args.cluster.with_leader(async |leader| match (&args.file, args.forget) {
        (Some(file), _) => take(&args, leader, &absolute(file)?).await,
        (_, Some(id)) => {
            args.consent
                .ask(&format!("Backup {id} will no longer bring back files that have changed since it was taken."))?;
            cluster::call(leader, MetaRequest::ForgetBackup { id }).await?;
            Ok(say(format!("Backup {id} is forgotten. Its file can be deleted."))?)
        }
        _ => {
            let backups: Vec<BackupReport> = cluster::report(leader, MetaRequest::Backups).await?;
            args.format.print(&backups, |backups| match &backups[..] {
                [] => format!("No backup is retained. To take one: dfs backup FILE{}", args.cluster.flag()),
                _ => titled(["ID", "TAKEN", "BY", "FILE"], backups.iter().map(row)),
            })
        }
    })
}

async fn take(args: &Args, leader: &LeaderLink, file: &Path) -> anyhow::Result<()> {
    let progress = Progress::new("backing up");
    let report = backup::download(leader, file, |bytes| progress.show(0, 0, &format!("{} saved", size(bytes)))).await?;
    drop(progress);
    args.format.print(&report, |BackupReport { id, .. }| {
        format!(
            "Backup {id} is in {}. It holds the cluster's keys: keep it secret, and on another machine.\n\
             The data that it needs stays on disk until: dfs backup --forget {id}{}",
            quoted(file),
            args.cluster.flag()
        )
    })
}

fn row(backup: &BackupReport) -> [String; 4] {
    let by = if backup.scheduled { "schedule" } else { "command" };
    [backup.id.to_string(), date(backup.taken), by.into(), backup.place.clone()]
}
