//! What a configuration folder already holds.

use super::{CLIENT_FILE, META_FILE, address};
use crate::commands::server::beside;
use anyhow::Context;
use dfs_common::config::{self, ClientConfig};
use dfs_common::trust::Credential;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

#[derive(Default)]
pub struct Existing {
    /// In the order of their numbers.
    pub servers: Vec<Server>,
    pub client: Option<Credential>,
}

pub struct Server {
    /// The disk's, or 0 for the metadata server.
    pub number: u16,
    pub data: PathBuf,
    pub listen: SocketAddr,
    pub address: Option<String>,
    pub host: Option<String>,
    pub zone: Option<String>,
    pub behind_nat: bool,
    pub credential: Credential,
}

impl Existing {
    pub fn read(folder: &Path) -> anyhow::Result<Self> {
        let entries = match folder.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            entries => entries.with_context(|| format!("cannot read {}", folder.display()))?,
        };
        let mut existing = Self::default();
        for entry in entries {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            let disk = name.strip_prefix("block-").and_then(|rest| rest.strip_suffix(".toml")?.parse().ok());
            let bare = |advertise: Option<String>| advertise.as_deref().and_then(address::without_port);
            if name == CLIENT_FILE {
                existing.client = Some(config::load::<ClientConfig>(&path)?.credential);
            } else if name == META_FILE {
                let dfs_meta_server::Config { data, listen, advertise, host, credential, .. } = config::load(&path)?;
                let (data, address) = (beside(&path, &data), bare(advertise));
                existing.servers.push(Server {
                    number: 0,
                    data,
                    listen,
                    address,
                    host,
                    zone: None,
                    behind_nat: false,
                    credential,
                });
            } else if let Some(number) = disk {
                let dfs_block_server::Config { data, listen, advertise, host, zone, behind_nat, credential, .. } =
                    config::load(&path)?;
                let (data, address) = (beside(&path, &data), bare(advertise));
                existing.servers.push(Server {
                    number,
                    data,
                    listen,
                    address,
                    host,
                    zone: Some(zone),
                    behind_nat,
                    credential,
                });
            }
        }
        existing.servers.sort_by_key(|server| server.number);
        Ok(existing)
    }

    pub fn meta(&self) -> Option<&Server> {
        self.servers.first().filter(|server| server.number == 0)
    }

    pub fn credentials(&self) -> impl Iterator<Item = &Credential> {
        self.servers.iter().map(|server| &server.credential).chain(&self.client)
    }

    pub fn inherited<T>(&self, value: impl Fn(&Server) -> Option<T>) -> Option<T> {
        self.servers.iter().find_map(value)
    }
}
