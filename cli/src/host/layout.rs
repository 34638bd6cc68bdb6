//! Which servers a command adds to this machine, and where. Every local problem shows here, before a token is spent.

use super::existing::Existing;
use super::{CLIENT_FILE, Flags, META_FILE, address, parse_name};
use crate::Usage;
use crate::output::{quoted, warn};
use anyhow::{Context, anyhow, bail, ensure};
use dfs_common::config::DEFAULT_META_PORT;
use dfs_common::data_folder;
use dfs_common::trust::Role;
use nix::unistd::{AccessFlags, access};
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, UdpSocket};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf, absolute};

const BLOCK_FOLDER: &str = "dfs-block";

#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub meta: bool,
    pub disks: bool,
    pub client: Option<Role>,
    /// The cluster's id; `None` for a new one.
    pub cluster: Option<&'a str>,
    pub metas: &'a [String],
    /// A metadata server that is here already makes way.
    pub restoring: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Layout {
    pub config_dir: PathBuf,
    pub data_dir: PathBuf,
    pub name: String,
    pub zone: String,
    #[serde(default)]
    pub behind_nat: bool,
    pub servers: Vec<Server>,
    /// The role for a new `client.toml`.
    pub client: Option<Role>,
}

#[derive(Serialize, Deserialize)]
pub struct Server {
    /// The disk's, or 0 for the metadata server.
    pub number: u16,
    pub name: String,
    pub data: PathBuf,
    pub listen: std::net::SocketAddr,
    pub address: String,
}

impl Server {
    pub fn role(&self) -> Role {
        if self.number == 0 { Role::Meta } else { Role::Block }
    }
}

impl Layout {
    /// Changes nothing.
    pub fn plan(flags: &Flags, wanted: Wanted<'_>) -> anyhow::Result<Self> {
        let (config_dir, data_dir) = (plain_path(&flags.config_dir)?, plain_path(&flags.data_dir)?);
        check_writable(&config_dir, "--config-dir")?;
        let existing = Existing::read(&config_dir)?;
        check_cluster(&existing, wanted.cluster, &config_dir)?;
        let name =
            flags.name.clone().or(existing.inherited(|server| server.host.clone())).map_or_else(host_name, Ok)?;
        let zone = flags.zone.clone().or(existing.inherited(|server| server.zone.clone())).unwrap_or_default();
        let client = wanted.client.filter(|_| existing.client.is_none());
        let behind_nat = flags.behind_nat || existing.servers.iter().any(|server| server.behind_nat);
        if behind_nat && (wanted.meta || !wanted.disks) {
            bail!(Usage(
                "only block servers can be behind NAT, and a mount needs no flag: use a token from `dfs invite disk`"
                    .into()
            ));
        }
        let mut layout = Self { config_dir, data_dir, name, zone, behind_nat, servers: Vec::new(), client };

        let mut folders = Vec::from_iter(layout.meta_folder(&existing, wanted)?.map(|folder| (0, folder)));
        if wanted.disks {
            folders.extend(layout.disk_folders(&existing, &flags.disks)?);
        }
        if folders.is_empty() {
            let file = layout.client_config();
            ensure!(client.is_some(), "{} exists already: move it away, or use another --config-dir", file.display());
            return Ok(layout);
        }
        let host = flags.address.clone().or(existing.inherited(|server| server.address.clone()));
        let host = host.map_or_else(|| address::routable(wanted.metas), Ok)?;
        let base = flags.port.or(existing.inherited(|server| server.listen.port().checked_sub(server.number)));
        // Behind NAT it dials out from this port, and its own address may change.
        let ip = if behind_nat { std::net::Ipv6Addr::UNSPECIFIED.into() } else { address::listener(&host)? };
        for (number, data) in folders {
            let port = base.unwrap_or(DEFAULT_META_PORT).checked_add(number);
            let port =
                port.ok_or(Usage(format!("disk {number} would need a port over 65535: choose a lower --port")))?;
            check_port(ip, port)?;
            let name = if number == 0 { layout.name.clone() } else { format!("{}-disk{number}", layout.name) };
            let (listen, address) = ((ip, port).into(), address::with_port(&host, port));
            layout.servers.push(Server { number, name, data, listen, address });
        }
        Ok(layout)
    }

    fn meta_folder(&self, existing: &Existing, wanted: Wanted<'_>) -> anyhow::Result<Option<PathBuf>> {
        let folder = existing.meta().map_or(self.data_dir.join("meta"), |meta| meta.data.clone());
        let is_in_use = data_folder::is_claimed(&folder) && !wanted.restoring;
        if !wanted.meta || (is_in_use && wanted.disks && existing.meta().is_some()) {
            return Ok(None);
        }
        ensure!(
            !is_in_use,
            "{} holds a metadata server's data already: if that server has been removed, delete the folder",
            folder.display()
        );
        check_writable(folder.parent().unwrap_or(&folder), "--data-dir")?;
        Ok(Some(folder))
    }

    /// An empty disk in the place of an earlier one takes over its number, and so its name.
    fn disk_folders(&self, existing: &Existing, disks: &[PathBuf]) -> anyhow::Result<Vec<(u16, PathBuf)>> {
        let mut disks = disks.iter().map(|disk| find_disk(disk)).collect::<anyhow::Result<Vec<_>>>()?;
        if disks.is_empty() {
            disks.push(self.data_dir.clone());
        }
        let mut last = existing.servers.last().map_or(0, |server| server.number);
        let mut folders: Vec<(u16, PathBuf)> = Vec::new();
        let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
        for (index, disk) in disks.iter().enumerate() {
            let folder = disk.join(BLOCK_FOLDER);
            if disks[..index].contains(disk) {
                bail!(Usage(format!("--disk {} is given twice", quoted(disk))));
            }
            ensure!(
                !data_folder::is_claimed(&folder),
                "{} holds a block server's data already: name another --disk, or delete it if that server has been removed",
                folder.display()
            );
            check_writable(disk, "--disk")?;
            let earlier = existing.servers.iter().find(|server| server.number > 0 && server.data == folder);
            last = last.saturating_add(earlier.is_none().into());
            folders.push((earlier.map_or(last, |server| server.number), folder));
        }
        let pairs = disks.iter().enumerate().flat_map(|(index, a)| disks[index + 1..].iter().map(move |b| (a, b)));
        if let Some((a, b)) = pairs.into_iter().find(|(a, b)| device(a) == device(b)) {
            warn(&format!("{} and {} are on one filesystem, and will fail together", quoted(a), quoted(b)));
        }
        Ok(folders)
    }

    pub fn meta(&self) -> Option<&Server> {
        self.servers.iter().find(|server| server.role() == Role::Meta)
    }

    pub fn disks(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().filter(|server| server.role() == Role::Block)
    }

    /// The role and the name of each credential that it needs: the servers', then the client's.
    pub fn holders(&self) -> impl Iterator<Item = (Role, &str)> {
        let servers = self.servers.iter().map(|server| (server.role(), &*server.name));
        servers.chain(self.client.map(|role| (role, &*self.name)))
    }

    pub fn config_of(&self, server: &Server) -> PathBuf {
        self.config_dir.join(if server.number == 0 {
            META_FILE.into()
        } else {
            format!("block-{}.toml", server.number)
        })
    }

    pub fn client_config(&self) -> PathBuf {
        self.config_dir.join(CLIENT_FILE)
    }

    pub fn backups(&self) -> PathBuf {
        self.data_dir.join("backups")
    }
}

fn check_cluster(existing: &Existing, cluster: Option<&str>, config_dir: &Path) -> anyhow::Result<()> {
    let shown = config_dir.display();
    for credential in existing.credentials() {
        let Some(cluster) = cluster else {
            bail!("this machine is in a cluster already ({shown}): `dfs join` adds disks to it, `dfs status` shows it");
        };
        ensure!(
            credential.cluster()? == cluster,
            "{shown} is for another cluster: move it away, or use another --config-dir"
        );
    }
    Ok(())
}

fn host_name() -> anyhow::Result<String> {
    let name = nix::unistd::gethostname()?;
    let name = name.to_string_lossy();
    parse_name(name.split('.').next().unwrap_or_default())
        .map_err(|_| anyhow!("the host name {name:?} cannot name a server: choose one with --name"))
}

/// One that fits on a line of a configuration or a unit file.
fn plain_path(path: &Path) -> anyhow::Result<PathBuf> {
    let path = absolute(path)?;
    if path.to_str().is_none_or(|text| text.contains(char::is_control)) {
        bail!(Usage(format!("the path {} is not plain UTF-8 text: choose another", quoted(&path))));
    }
    Ok(path)
}

fn find_disk(disk: &Path) -> anyhow::Result<PathBuf> {
    let advice = "--disk takes the directory on which a disk is mounted";
    let found = disk.canonicalize().map_err(|error| anyhow!("cannot use {}: {error}; {advice}", quoted(disk)))?;
    ensure!(found.is_dir(), "{} is not a directory; {advice}", quoted(disk));
    plain_path(&found)
}

/// Of the folder, or of the place where it would be made.
fn check_writable(folder: &Path, flag: &str) -> anyhow::Result<()> {
    let nearest = folder.ancestors().find(|path| path.exists()).context("there is no root directory")?;
    ensure!(nearest.is_dir(), "{} is not a directory: choose another {flag}", nearest.display());
    access(nearest, AccessFlags::W_OK | AccessFlags::X_OK).map_err(|error| {
        anyhow!("cannot write in {}: {}; use sudo, or choose another {flag}", nearest.display(), error.desc())
    })
}

fn check_port(ip: IpAddr, port: u16) -> anyhow::Result<()> {
    UdpSocket::bind((ip, port)).map(drop).map_err(|error| {
        anyhow!("cannot listen on UDP port {port}: {error}; stop what uses it, or choose another --port")
    })
}
