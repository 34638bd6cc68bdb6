//! The leader's report on the cluster. The field names are those of `dfs status --json`.

use crate::ids::ServerId;
use crate::policy::Class;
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
#[serde(default)]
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
    /// Of stripes that only retained backups use.
    pub pinned_bytes: u64,
    pub backups: u64,
    pub snapshots: u64,
    /// Removed names that can be restored, and the size of the files that only they keep.
    pub trash_items: u64,
    pub trash_bytes: u64,
    pub restore: Restore,
    pub tolerates: Tolerance,
    /// Up to 100 of them.
    pub lost_files: Vec<super::report::LostFile>,
    /// Those of the notes that say that the cluster is less safe than was asked for.
    pub warnings: Vec<String>,
    pub settings: BTreeMap<String, String>,
    /// What can fail without loss, and what is wrong, in plain words.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Restore {
    #[default]
    None,
    /// The block servers are being asked where the shards are now. Mounts wait.
    Locating,
    /// Shards that the backup did not know are kept, until `dfs restore --finish`.
    Holding,
}

/// How many of each can fail right now without any loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tolerance {
    pub disks: u32,
    pub metas: u32,
    pub hosts: u32,
    pub zones: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MetaStatus {
    pub id: ServerId,
    pub name: String,
    pub address: String,
    pub up: bool,
    pub voter: bool,
    pub host: String,
    pub free_bytes: Option<u64>,
    pub version: String,
    /// How far its wall clock is ahead of the leader's.
    pub clock_skew_ms: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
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
    pub host: String,
    pub zone: String,
    pub total_bytes: Option<u64>,
    /// What the stripes' records place on it.
    pub shards: u64,
    pub shard_bytes: u64,
    /// Since the server started, parity included.
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// It has been silent for `repair-after`, so its shards are rebuilt elsewhere.
    pub written_off: bool,
    pub draining: bool,
    pub failing: bool,
    pub class: Option<Class>,
    pub always_on: bool,
    /// It is silent, as it usually is at this hour.
    pub asleep: bool,
    /// For each hour of the day in UTC, the percentage of it that it was online in the last week; `None` if unknown.
    pub online_percent: Vec<Option<u8>>,
    pub version: String,
    /// How far its wall clock is ahead of the leader's.
    pub clock_skew_ms: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StripeCounts {
    pub total: u64,
    /// A shard is bad or on a silent server, but the stripe can be read.
    pub degraded: u64,
    /// More than m shards are.
    pub lost: u64,
}
