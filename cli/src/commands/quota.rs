//! `dfs quota`.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand, shown, unexpected, with_path};
use crate::output::{Format, size, titled};
use crate::people::Names;
use dfs_client::paths::Filesystem;
use dfs_client::paths::trees::path_of;
use dfs_common::quota::Account;
use dfs_common::units::parse_size;
use dfs_common::wire::tree::{AccountReport, TreeReply, TreeRequest};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Bytes count without holes and parity, and directories count as files. Neither the trash nor
snapshots count. Only an administrator sets quotas.

Examples:
  dfs quota list
  sudo dfs quota set dfs:/projects --bytes 1.5T --files 1000000
  sudo dfs quota set --user alice --bytes '10 GiB'
  sudo dfs quota set --user alice --bytes none")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Set or lift the limits of a directory or a user
    #[command(mut_group("Subject", |group| group.required(true)))]
    Set {
        #[command(flatten)]
        subject: Subject,
        #[command(flatten)]
        limits: Limits,
        #[command(flatten)]
        format: Format,
    },
    /// Show use and limits: of every quota, or of one directory or user
    #[command(visible_alias = "show")]
    List {
        #[command(flatten)]
        subject: Subject,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
#[group(multiple = false)]
struct Subject {
    /// A directory: dfs:/PATH, or a path on a dfs mount
    path: Option<PathBuf>,
    /// A user's name or a uid, in place of a directory
    #[arg(long)]
    user: Option<String>,
}

#[derive(clap::Args)]
#[group(required = true)]
struct Limits {
    /// The limit on bytes, or `none`
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes, allow_hyphen_values = true)]
    bytes: Option<u64>,
    /// The limit on files, or `none`
    #[arg(long, value_name = "COUNT", value_parser = parse_files, allow_hyphen_values = true)]
    files: Option<u64>,
}

fn parse_limit(text: &str, parse: fn(&str) -> Result<u64, String>) -> Result<u64, String> {
    match text.trim() {
        text if text.eq_ignore_ascii_case("none") => Ok(u64::MAX),
        text if parse(text)? == 0 => Err("0 can mean nothing allowed or no limit; write 1, or none".into()),
        text => parse(text),
    }
}

fn parse_bytes(text: &str) -> Result<u64, String> {
    parse_limit(text, parse_size)
}

fn parse_files(text: &str) -> Result<u64, String> {
    parse_limit(text, |text| text.parse().map_err(|_| "write a whole number in digits alone, or none".into()))
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        let (Action::Set { subject, .. } | Action::List { subject, .. }) = &mut self.action;
        Ok(Operand::all(&mut subject.path, Follow::Always))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let (subject, limits, format) = match self.action {
            Action::Set { subject, limits, format } => (subject, Some(limits), format),
            Action::List { subject, format } => (subject, None, format),
        };
        let (names, place) = (Names::fetch(fs).await?, subject.path.as_deref().unwrap_or(Path::new("/")));
        let account = match &subject.path {
            Some(path) => Some(Account::Tree(fs.directory(path).await?)),
            None => subject.user.as_deref().map(|user| names.uid(user)).transpose()?.map(Account::User),
        };
        let request = match account.zip(limits) {
            Some((account, Limits { bytes, files })) => TreeRequest::SetQuota { account, bytes, files },
            None => TreeRequest::Settle,
        };
        // The credential decides here, and not the local user who holds it.
        fs.client().ask_about_trees(request, None).await?;
        let reply = fs.client().ask_about_trees(account.map_or(TreeRequest::Quotas, TreeRequest::Tally), None).await?;
        let TreeReply::Accounts(reports) = reply else { return unexpected() };
        let path = |report: &AccountReport| if account.is_some() { place.into() } else { path_of(&report.path) };
        let limit = |limit: u64| (limit < u64::MAX).then_some(limit);
        let as_json = |report: &AccountReport| {
            let (used, most) = (report.used, report.limit);
            let mut object = json!({
                "bytes": used.bytes, "files": used.files, "max_bytes": limit(most.bytes), "max_files": limit(most.files),
            });
            let Account::User(uid) = report.account else { return with_path(object, &path(report)) };
            (object["uid"], object["user"]) = (uid.into(), names.of(uid).into());
            object
        };
        let row = |report: &AccountReport| {
            let subject = if let Account::User(uid) = report.account {
                format!("user {}", names.of(uid))
            } else {
                shown(&path(report))
            };
            let most_bytes = limit(report.limit.bytes).map_or("none".into(), size);
            let most_files = limit(report.limit.files).map_or("none".into(), |files| files.to_string());
            [subject, size(report.used.bytes), most_bytes, report.used.files.to_string(), most_files]
        };
        format.print(&reports.iter().map(as_json).collect::<Value>(), |_| match reports.is_empty() {
            true => "There are no quotas.".into(),
            false => titled(["QUOTA ON", "BYTES", "LIMIT", "FILES", "LIMIT"], reports.iter().map(row)),
        })
    }
}
