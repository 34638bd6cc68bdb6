//! `dfs login` and `dfs logout`.

use super::user::parse_name;
use crate::output::{quoted, say};
use crate::people::PasswordSource;
use crate::{cluster, process};
use anyhow::{Context, ensure};
use dfs_client::paths::Cluster;
use dfs_common::config::{self, ClientConfig};
use dfs_common::trust::{ClusterAddress, Role};
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Use renews a login. It ends after a day unused, or when the password changes.

Examples:
  dfs login alice --cluster nas1/5f0c…      With the address that `dfs user list` prints
  dfs login alice                           Again, later")]
pub struct Args {
    #[arg(value_parser = parse_name)]
    name: String,
    /// HOST[:PORT][,HOST…]/FINGERPRINT [default: that of the last login, or of the configuration]
    #[arg(long = "cluster", value_name = "ADDRESS")]
    address: Option<ClusterAddress>,
    /// Make the account first, if the cluster allows that
    #[arg(long)]
    register: bool,
    #[command(flatten)]
    password: PasswordSource,
    #[command(flatten)]
    place: LogoutArgs,
    #[command(flatten)]
    cluster: cluster::Which,
}

#[derive(clap::Args)]
pub struct LogoutArgs {
    /// Where the login is kept [default: ~/.config/dfs/client.toml]
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
}

impl LogoutArgs {
    /// It is free, or has a login: any other credential there could not be had back with a password.
    fn path(&self) -> anyhow::Result<PathBuf> {
        let path = self.file.clone().or_else(cluster::personal_config).context("HOME is not set: pass --file FILE")?;
        ensure!(!path.exists() || is_login(&path), "{} is no login: move it away, or pass --file FILE", path.display());
        Ok(path)
    }
}

fn is_login(path: &Path) -> bool {
    let role =
        config::load::<ClientConfig>(path).ok().and_then(|config| config.credential.identity().ok()).map(|it| it.role);
    role == Some(Role::User)
}

pub fn address(cluster: &cluster::Which) -> anyhow::Result<ClusterAddress> {
    let config = cluster.load(None)?;
    Ok(ClusterAddress { pin: config.credential.pin()?, metas: config.metas })
}

pub fn run(Args { name, address: given, register, password, place, cluster }: Args) -> anyhow::Result<()> {
    let path = place.path()?;
    let known = || match config::load::<ClientConfig>(&path).ok().filter(|_| cluster.named().is_none()) {
        Some(last) => Ok(ClusterAddress { pin: last.credential.pin()?, metas: last.metas }),
        None => address(&cluster).context("pass --cluster with the address that `dfs user list` prints"),
    };
    let door = Cluster::at(&given.map_or_else(known, Ok)?.to_string())?;
    let password = if register { password.read_new()?.0 } else { password.read("Password")? };
    let login = process::single_thread()?.block_on(async {
        if register { door.register(&name, &password).await } else { door.log_in(&name, &password).await }
    })?;
    if let Some(folder) = path.parent() {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
    }
    login.save(&path)?;
    let (file, flag) =
        (quoted(&path), if place.file.is_some() { format!(" --config {}", quoted(&path)) } else { String::new() });
    Ok(say(format!("Logged in as {name}. Next: dfs ls dfs:/home/{name}{flag}, or dfs mount {file} MOUNT_POINT"))?)
}

/// The login that was used is replaced, if it is this user's.
pub fn change_password(cluster: &cluster::Which, name: &str, source: &PasswordSource) -> anyhow::Result<()> {
    let (door, person) =
        (Cluster::at(&address(cluster)?.to_string())?, cluster.load(None)?.credential.identity()?.rights.person);
    let (old, new) = (source.read("Old password")?, source.read_new()?);
    let renewed = process::single_thread()?.block_on(door.change_password(name, &old, &new.0))?;
    let path = cluster.named().or_else(cluster::personal_config).filter(|path| is_login(path));
    if let Some(path) = path.filter(|_| person.map(|person| person.uid) == Some(renewed.uid())) {
        renewed.save(path)?;
    }
    Ok(say(format!("Changed the password of {name}. Other logins have ended, and mounts must be made again."))?)
}

pub fn log_out(place: LogoutArgs) -> anyhow::Result<()> {
    let path = place.path()?;
    ensure!(path.exists(), "there is no login in {}", path.display());
    fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
    let _ = fs::remove_file(path.with_added_extension("learned"));
    Ok(say("Logged out. A mount that uses the login goes on until it is unmounted.")?)
}
