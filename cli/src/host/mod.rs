//! One real machine of a cluster, as `dfs init`, `dfs join` and `dfs restore` set it up.
//!
//! ```text
//! CONFIG_DIR/meta.toml     DATA_DIR/meta, DATA_DIR/backups   UDP PORT
//! CONFIG_DIR/block-N.toml  DISK/dfs-block                    UDP PORT+N
//! CONFIG_DIR/client.toml
//! ```

mod address;
mod existing;
pub mod files;
mod layout;
mod pending;
mod start;
mod systemd;

pub use layout::{Layout, Wanted};
pub use pending::Pending;
pub use start::Started;

use crate::output::quoted;
use dfs_common::trust::check_holder_name;
use std::path::{Path, PathBuf};

pub const CONFIG_DIR: &str = "/etc/dfs";
const DATA_DIR: &str = "/var/lib/dfs";
pub const META_FILE: &str = "meta.toml";
pub const CLIENT_FILE: &str = "client.toml";

/// What is left out stays as this machine's other servers have it.
#[derive(Debug, clap::Args)]
#[group(id = "host")]
pub struct Flags {
    /// A mounted filesystem to store data on, in its folder dfs-block; repeat it for each disk [default: DATA_DIR]
    #[arg(long = "disk", value_name = "PATH")]
    pub disks: Vec<PathBuf>,
    /// The name or IP address at which the other machines reach this one [default: its routable address]
    #[arg(long, value_name = "HOST", value_parser = address::parse)]
    address: Option<String>,
    /// The other machines cannot call this one: its disks keep lines open to disks that they can
    #[arg(long, conflicts_with = "address")]
    behind_nat: bool,
    /// What reports call this machine [default: its host name]
    #[arg(long, value_parser = parse_name)]
    name: Option<String>,
    /// A rack, room or site that may fail as a whole
    #[arg(long, value_parser = parse_name)]
    zone: Option<String>,
    /// The metadata server's UDP port; disk N gets PORT+N [default: 7400]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Where the configuration and the keys go
    #[arg(long, value_name = "DIR", default_value = CONFIG_DIR)]
    pub config_dir: PathBuf,
    /// Where the metadata and its backups go
    #[arg(long, value_name = "DIR", default_value = DATA_DIR)]
    data_dir: PathBuf,
    /// Leave systemd alone, and print the commands that run the servers
    #[arg(long)]
    pub no_start: bool,
}

fn parse_name(text: &str) -> Result<String, String> {
    let is_fit = !text.is_empty() && check_holder_name(&format!("{text}-disk{}", u16::MAX)).is_ok();
    is_fit.then(|| text.into()).ok_or("use 1 to 90 bytes, with no control characters or spaces".into())
}

/// `dfs ARGUMENTS`, as it must be typed to use the client configuration in this folder.
pub fn suggest(config_dir: &Path, arguments: &str) -> String {
    if config_dir == Path::new(CONFIG_DIR) {
        format!("sudo dfs {arguments}")
    } else {
        format!("dfs {arguments} --config {}", quoted(&config_dir.join(CLIENT_FILE)))
    }
}
