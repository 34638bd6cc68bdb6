//! Writing a machine's folders, and its commented configuration.

use super::layout::{Layout, Server};
use anyhow::Context;
use dfs_common::config::{self, ClientConfig};
use dfs_common::data_folder;
use dfs_common::trust::{Credential, Role};
use dfs_meta_server::Creation;
use nix::unistd::User;
use serde::Serialize;
use std::fs;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

pub const SERVER_HEADING: &str = "A dfs server. This file holds its private key. After an edit, restart the server.";
const CLIENT_HEADING: &str = "This machine's access to a dfs cluster, for mounts and commands. It holds a private key.";

/// Each goes above the line that starts so.
const COMMENTS: [(&str, &str); 11] = [
    ("name = ", "What reports call this server."),
    ("data = ", "Its data. The server refuses a folder that is not its own, such as an empty mount point."),
    ("listen = ", "The UDP address to bind."),
    ("advertise = ", "Where the other machines reach it. If this changes, edit it and restart the server."),
    ("zone = ", "A rack, room or site. A stripe is spread over zones first, then over hosts, then over disks."),
    ("host = ", "Servers with the same host are taken to fail together."),
    ("metas = ", "Metadata servers. One that answers is enough: it names the rest."),
    ("metrics = ", "The TCP address of /metrics and /health, which ask for no credential. Delete the line for none."),
    ("backups = ", "Where scheduled backups go while this server leads. Copy them off this machine."),
    ("[create]", "Used only at the cluster's first start; the `create` tables can be deleted after it."),
    ("[credential]", "Who this is. Renewed certificates are kept in a file of their own."),
];

pub fn save_commented<T: Serialize>(path: &Path, heading: &str, value: &T) -> anyhow::Result<()> {
    let mut text = format!("# {heading}\n");
    for line in toml::to_string(value)?.lines().filter(|line| !line.is_empty()) {
        if let Some((_, comment)) = COMMENTS.iter().find(|(start, _)| line.starts_with(start)) {
            text += &format!("\n# {comment}\n");
        }
        text += &format!("{line}\n");
    }
    config::save_text(path, &text).with_context(|| format!("cannot write {}", path.display()))
}

/// Everyone may search it, whatever the umask, since the servers run as a user of their own.
pub fn make_folder(folder: &Path) -> anyhow::Result<()> {
    let missing: Vec<_> = folder.ancestors().take_while(|path| !path.exists()).collect();
    let make = |path: &Path| {
        fs::create_dir(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o755))?;
        data_folder::sync_parent(path)
    };
    missing.into_iter().rev().try_for_each(make).with_context(|| format!("cannot create {}", folder.display()))
}

/// Gives a file, or a folder with all that is in it, to an owner.
pub fn hand_over(path: &Path, uid: u32, gid: u32) -> io::Result<()> {
    if path.symlink_metadata()?.is_dir() {
        path.read_dir()?.try_for_each(|entry| hand_over(&entry?.path(), uid, gid))?;
    }
    lchown(path, Some(uid), Some(gid))
}

/// Renames it to the first of `PATH.old`, `PATH.old2` and so on that is free.
pub fn set_aside(path: &Path) -> anyhow::Result<PathBuf> {
    let names =
        (1..).map(|number| path.with_added_extension(if number == 1 { "old".into() } else { format!("old{number}") }));
    let aside = names.take(1000).find(|name| !name.exists()).context("too many old copies are in the way")?;
    fs::rename(path, &aside).with_context(|| format!("cannot move {} aside", path.display()))?;
    Ok(aside)
}

impl Layout {
    /// The credentials are in the order of [`Self::holders`]. It is safe to repeat.
    pub fn write(&self, credentials: &[Credential], metas: &[String], create: Option<Creation>) -> anyhow::Result<()> {
        let own = self.meta().map(|meta| meta.address.clone()).filter(|own| !metas.contains(own));
        let metas: Vec<_> = metas.iter().cloned().chain(own).collect();
        make_folder(&self.config_dir)?;
        for (server, credential) in self.servers.iter().zip(credentials) {
            let path = self.config_of(server);
            // Its key is the only way back to a disk that was merely not mounted.
            if fs::read_to_string(&path).is_ok_and(|old| !old.contains(credential.key.trim())) {
                set_aside(&path)?;
            }
            self.write_server(server, credential.clone(), metas.clone(), create.clone())?;
            server.data.parent().map(make_folder).transpose()?;
            data_folder::prepare(&server.data, credential)?;
        }
        if self.meta().is_some() {
            make_folder(&self.data_dir)?;
            let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(self.backups());
            made.with_context(|| format!("cannot create {}", self.backups().display()))?;
        }
        if let Some(credential) = credentials.get(self.servers.len()).cloned() {
            save_commented(&self.client_config(), CLIENT_HEADING, &ClientConfig { metas, credential })?;
        }
        self.hand_to_service_user()
    }

    fn write_server(
        &self,
        server: &Server,
        credential: Credential,
        metas: Vec<String>,
        create: Option<Creation>,
    ) -> anyhow::Result<()> {
        let (path, name, data, listen) =
            (self.config_of(server), server.name.clone(), server.data.clone(), server.listen);
        let (advertise, host, metrics) =
            (Some(server.address.clone()), Some(self.name.clone()), Some(server.metrics()));
        if server.role() == Role::Meta {
            let backups = Some(self.backups());
            let config = dfs_meta_server::Config {
                name,
                data,
                listen,
                advertise,
                metas,
                host,
                backups,
                metrics,
                create,
                credential,
            };
            save_commented(&path, SERVER_HEADING, &config)
        } else {
            let zone = self.zone.clone();
            let config = dfs_block_server::Config {
                name,
                data,
                listen,
                advertise,
                behind_nat: self.behind_nat,
                zone,
                host,
                metas,
                metrics,
                credential,
            };
            save_commented(&path, SERVER_HEADING, &config)
        }
    }

    /// The client's configuration stays root's.
    pub(super) fn hand_to_service_user(&self) -> anyhow::Result<()> {
        let Some(user) = User::from_name("dfs").ok().flatten().filter(|_| nix::unistd::geteuid().is_root()) else {
            return Ok(());
        };
        let paths = self.servers.iter().flat_map(|server| [self.config_of(server), server.data.clone()]);
        paths.chain(self.meta().map(|_| self.backups())).try_for_each(|path| {
            hand_over(&path, user.uid.as_raw(), user.gid.as_raw())
                .with_context(|| format!("cannot give {} to the user dfs", path.display()))
        })
    }
}

impl Server {
    pub fn metrics(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.listen.port()).into()
    }
}
