//! Starting a machine's new servers, and waiting until the cluster sees them.

use super::layout::{Layout, Server};
use super::{Flags, systemd};
use crate::cluster;
use crate::commands::status;
use crate::output::{printable, quoted, titled};
use crate::progress::Progress;
use anyhow::{Context, bail};
use dfs_common::config::{self, ClientConfig};
use dfs_common::trust::Role;
use dfs_common::wire::status::Status;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

/// A new metadata server has a snapshot to fetch first.
const SEEN_LIMIT: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(200);

pub enum Started {
    /// With the cluster's status, if this machine may ask for it.
    Yes(Option<Box<Status>>),
    No,
}

impl Flags {
    fn uses_systemd(&self) -> bool {
        !self.no_start && systemd::is_usable()
    }

    /// Comes before any file is written, since those are given to the user that it makes.
    pub fn install(&self) -> anyhow::Result<()> {
        if self.uses_systemd() { systemd::install() } else { Ok(()) }
    }
}

impl Layout {
    pub async fn start(&self, flags: &Flags) -> anyhow::Result<Started> {
        if !flags.uses_systemd() || self.servers.is_empty() {
            return Ok(Started::No);
        }
        let progress = Progress::new("starting the servers");
        systemd::start(self).context("the servers are set up, but did not start (see `journalctl -u 'dfs-*'`)")?;
        let client = config::load::<ClientConfig>(&self.client_config()).ok();
        let admin = client.filter(|client| client.credential.identity().is_ok_and(|who| who.role == Role::Admin));
        let leader = admin.as_ref().map(cluster::link).transpose()?;
        let began = Instant::now();
        loop {
            let status = match &leader {
                Some(leader) => Some(status::fetch(leader).await.unwrap_or_default()),
                None => None,
            };
            let is_seen =
                |server: &&Server| status.as_ref().map_or_else(|| is_healthy(server), |all| is_up(all, server));
            let Some(late) = self.servers.iter().find(|server| !is_seen(server)) else {
                return Ok(Started::Yes(status.map(Box::new)));
            };
            if began.elapsed() > SEEN_LIMIT {
                bail!(
                    "{} is set up and keeps trying, but the cluster does not see it: can the other machines reach UDP {}? \
                     See `journalctl -u {}` and `dfs doctor`",
                    late.name,
                    late.address,
                    systemd::unit(late)
                );
            }
            progress.show(0, 0, &format!("waiting until the cluster sees {} at {}", late.name, late.address));
            tokio::time::sleep(POLL).await;
        }
    }

    /// What this machine has gained, and what is left to do for that to run.
    pub fn describe(&self, started: &Started) -> String {
        let row = |server: &Server| [server.name.clone(), server.address.clone(), quoted(&server.data)];
        let mut text = String::new();
        if !self.servers.is_empty() {
            text += &format!("\n{}", titled(["SERVER", "UDP ADDRESS", "DATA"], self.servers.iter().map(row)));
        }
        text += &format!("\nThe configuration of {} is in {}.\n", printable(&self.name), quoted(&self.config_dir));
        match started {
            Started::Yes(status) => {
                text += "The servers are running, and start at every boot.\n";
                text.extend(status.as_deref().map(status::notes));
            }
            Started::No if self.servers.is_empty() => {}
            Started::No => {
                text += "Nothing is running yet. Run each of these, and keep it running:\n";
                for server in &self.servers {
                    text += &format!(
                        "  dfs {}-server --config {}\n",
                        server.role().label(),
                        quoted(&self.config_of(server))
                    );
                }
            }
        }
        text
    }
}

fn is_up(status: &Status, server: &Server) -> bool {
    match server.role() {
        Role::Meta => status.metas.iter().any(|meta| meta.name == server.name && meta.up && meta.voter),
        _ => status.blocks.iter().any(|block| block.name == server.name && block.up && !block.replaced),
    }
}

/// A block server is healthy once the leader has answered it.
fn is_healthy(server: &Server) -> bool {
    let ask = || -> std::io::Result<[u8; 12]> {
        let mut stream = TcpStream::connect(server.metrics())?;
        stream.set_read_timeout(Some(Duration::from_secs(2)))?;
        stream.write_all(b"GET /health HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
        let mut start = [0; 12];
        stream.read_exact(&mut start).map(|()| start)
    };
    ask().is_ok_and(|start| start.ends_with(b" 200"))
}
