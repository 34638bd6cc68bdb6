//! The metadata server: the namespace as a Raft state machine, and the leader's sessions, leases and locks.
//!
//! `state` is what is replicated, `raft` replicates it, and `leader` is what only the current leader keeps, in
//! memory. [`serve`] makes a server of them in any environment, and [`run`] does so on real disks and sockets.

pub mod backup;
mod leader;
mod membership;
mod presence;
mod process;
pub mod raft;
mod server;
mod service;
pub mod state;
mod tidy;

pub use leader::fsck::check_metadata;
pub use presence::Retired;
pub use process::run;
use server::Server;
pub use server::{Environment, Running, Safeguards, SpaceProbe, serve};

use dfs_common::trust::{Authority, Credential};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub name: String,
    /// Relative to the configuration file.
    pub data: PathBuf,
    pub listen: SocketAddr,
    /// Where others reach this server, if not at `listen`.
    pub advertise: Option<String>,
    /// Where to look for the other metadata servers, besides the addresses that they last had.
    pub metas: Vec<String>,
    /// The machine, if not its host name.
    pub host: Option<String>,
    /// Where this server writes scheduled backups while it leads. Relative to the configuration file.
    pub backups: Option<PathBuf>,
    /// Where to serve metrics and health over HTTP.
    pub metrics: Option<SocketAddr>,
    /// Makes a new, empty filesystem if the data folder has none. Only for a cluster's first start.
    pub create: Option<Creation>,
    pub credential: Credential,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Creation {
    pub ec: dfs_common::stripe::Code,
    /// The owner of the root directory.
    pub uid: u32,
    pub gid: u32,
    pub authority: Authority,
    /// As `dfs set` names them.
    #[serde(default)]
    pub settings: BTreeMap<String, String>,
}
