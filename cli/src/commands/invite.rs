//! `dfs invite`.

use crate::output::{Format, span};
use crate::{Usage, cluster};
use anyhow::{Context, bail, ensure};
use dfs_client::{Client, Options};
use dfs_common::config::ClientConfig;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Kind, Rights};
use dfs_common::net::LeaderLink;
use dfs_common::trust::Token;
use dfs_common::wire::enrolment::Invited;
use dfs_common::wire::meta::MetaRequest;
use serde_json::json;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub const DEFAULT_LIFE: Duration = Duration::from_secs(3600);
const CLOSE_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Guest {
    /// A metadata server, disks and an administrator: what the second and third machines need
    Storage,
    /// A metadata server and an administrator
    Meta,
    /// Disks, on a new machine or on one that has joined
    Disk,
    /// A machine that mounts
    Host,
    /// A machine that mounts and administers
    Admin,
}

#[derive(clap::Args)]
#[command(after_help = "A token works once. Until then, treat it as a password.

Examples:
  dfs invite storage
  dfs invite host --subtree /projects --read-only --expires 2d")]
pub struct Args {
    /// What the other machine becomes
    role: Guest,
    /// How long the token works [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = parse_life)]
    expires: Option<Duration>,
    /// For a host: the directory that is all it sees, as /PATH from the filesystem's root, or a path on a mount
    #[arg(long, value_name = "PATH")]
    subtree: Option<PathBuf>,
    /// For a host: it may change nothing
    #[arg(long)]
    read_only: bool,
    /// For a host: its root user is nobody
    #[arg(long)]
    squash_root: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cluster: cluster::Which,
}

fn parse_life(text: &str) -> Result<Duration, String> {
    let life = dfs_common::units::parse_span(text)?;
    if life.as_secs() > 0 { Ok(life) } else { Err("write a duration of at least a second, like 10m, 1h or 7d".into()) }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.role != Guest::Host && (args.subtree.is_some() || args.read_only || args.squash_root) {
        bail!(Usage("--subtree, --read-only and --squash-root are only for `dfs invite host`".into()));
    }
    let life = args.expires.unwrap_or(DEFAULT_LIFE);
    let mount = args.subtree.as_deref().and_then(|path| cluster::mount_of(path).ok());
    let token = args.cluster.with_leader_of(mount.as_ref(), async |leader| {
        let config = args.cluster.load(mount.as_ref())?;
        let top = match &args.subtree {
            Some(path) => find_directory(&config, path, mount.as_ref().map(|mount| InodeId(mount.inode))).await?,
            None => InodeId::ROOT,
        };
        let invited = match args.role {
            Guest::Storage => Invited::Storage,
            Guest::Meta => Invited::Meta,
            Guest::Disk => Invited::Disk,
            Guest::Host => {
                Invited::Host(Rights { top, read_only: args.read_only, squash_root: args.squash_root, person: None })
            }
            Guest::Admin => Invited::Admin,
        };
        token(leader, &config, invited, life).await
    })?;
    let disks = if matches!(args.role, Guest::Storage | Guest::Disk) { " --disk PATH" } else { "" };
    args.format.print(&json!({ "token": token.to_string(), "expires_seconds": life.as_secs() }), |_| {
        let hint = if disks.is_empty() { "" } else { ", with a --disk for each of its mounted disks" };
        format!(
            "Within {}, run this once on the other machine{hint}:\n\n  sudo dfs join {token}{disks}",
            span(life.as_secs())
        )
    })
}

pub async fn token(
    leader: &LeaderLink,
    config: &ClientConfig,
    invited: Invited,
    life: Duration,
) -> anyhow::Result<Token> {
    let mut token = Token::generate(invited, Vec::new(), config.credential.pin()?);
    cluster::call(leader, MetaRequest::Invite(token.invitation(life))).await?;
    token.metas = leader.members().unwrap_or_else(|| leader.addresses());
    Ok(token)
}

async fn find_directory(config: &ClientConfig, path: &Path, inode: Option<InodeId>) -> anyhow::Result<InodeId> {
    let client = Client::connect(config, Options::default()).await?;
    let bytes = path.as_os_str().as_bytes();
    let found = match inode {
        Some(inode) => client.stat(inode).await,
        None => client.resolve(bytes.strip_prefix(b"dfs:").unwrap_or(bytes)).await,
    };
    client.shut_down(CLOSE_LIMIT).await?;
    let found = found.with_context(|| format!("cannot find the subtree {} in the cluster", path.display()))?;
    ensure!(found.inode.kind == Kind::Directory, "the subtree {} is not a directory", path.display());
    Ok(found.id)
}
