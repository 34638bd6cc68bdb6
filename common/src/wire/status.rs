//! The leader's report on the cluster. The field names are those of `dfs status --json`.

use crate::ids::ServerId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Ok,
    /// Everything can be read and written, with less redundancy than was asked for.
    Degraded,
    /// Something cannot be read or written.
    #[default]
    Unavailable,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub health: Health,
    pub leader: Option<String>,
    pub ec: String,
    pub metas: Vec<MetaStatus>,
    pub blocks: Vec<BlockStatus>,
    pub stripes: StripeCounts,
    /// Shards that no file uses; they are erased after `delete-grace`.
    pub dead_shards: u64,
    pub inodes: u64,
    /// Inodes with no name left, which wait for their last holder.
    pub orphans: u64,
    pub sessions: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub inline_bytes: u64,
    pub settings: BTreeMap<String, String>,
    /// What can fail without loss, and what is wrong, in plain words.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MetaStatus {
    pub id: ServerId,
    pub name: String,
    pub address: String,
    pub up: bool,
    pub voter: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlockStatus {
    pub id: ServerId,
    pub name: String,
    pub address: String,
    pub up: bool,
    /// Another server has taken its name.
    pub replaced: bool,
    /// Of its disk; `None` until this leader has heard from it.
    pub free_bytes: Option<u64>,
    /// Since its last heartbeat to this leader.
    pub silent_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StripeCounts {
    pub total: u64,
    /// A shard is bad or on a silent server, but the stripe can be read.
    pub degraded: u64,
    /// More than m shards are.
    pub lost: u64,
}
