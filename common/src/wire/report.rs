//! The leader's other reports. Like the status they travel as JSON, under the field names that `--json` prints, so
//! that a later version can add fields.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct JobReport {
    pub name: String,
    pub state: JobState,
    /// What `done` and `left` count, such as `stripes` or `bytes`.
    pub unit: String,
    /// Since it last had nothing to do.
    pub done: u64,
    pub left: u64,
    pub seconds_left: Option<u64>,
    /// What it is at, or waits for.
    pub detail: String,
    /// How often it has run to its end under this leader.
    pub rounds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    #[default]
    Idle,
    /// It has work that is not yet due, or cannot be done now.
    Waiting,
    Running,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BackupReport {
    pub id: u64,
    /// Seconds since 1970.
    pub taken: i64,
    pub scheduled: bool,
    /// Where it was written.
    pub place: String,
}

/// A file with bytes that cannot be read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LostFile {
    pub inode: u64,
    /// From the filesystem's root. Bytes that are not UTF-8 are escaped.
    pub path: String,
    /// Each is a first offset, and the one after the last.
    pub ranges: Vec<(u64, u64)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FsckReport {
    /// False in the reports of progress that come before the last.
    pub finished: bool,
    pub phase: String,
    pub done: u64,
    pub total: u64,
    pub inodes: u64,
    pub stripes: u64,
    pub shards: u64,
    pub verified_bytes: u64,
    /// Missing or damaged on a server that answers.
    pub bad_shards: u64,
    pub degraded_stripes: u64,
    pub lost_stripes: u64,
    pub silent_servers: Vec<String>,
    /// This list and the next stop at 1,000; the counts do not.
    pub lost_files: Vec<LostFile>,
    pub inconsistencies: Vec<String>,
    pub inconsistency_count: u64,
}

/// What has yet to follow a change of policy, in the whole cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Conversion {
    /// Those that have entries under an earlier policy.
    pub directories: u64,
    /// Those that have bytes stored under one.
    pub files: u64,
    /// Those in use that have plain bytes of files now encrypted, counted up to a few hundred.
    pub stripes: u64,
    /// The last try converted nothing.
    pub is_stuck: bool,
}
