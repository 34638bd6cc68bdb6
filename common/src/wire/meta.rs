//! Calls to a metadata server. All but `Whois` and `Raft` are for the leader.

use super::session::Attach;
use super::status::Status;
use crate::ids::{InodeId, ServerId, SessionId};
use crate::namespace::Change;
use crate::stripe::{Layout, ShardId};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::time::Duration;

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A server unheard for this long counts as down.
pub const SILENT_AFTER: Duration = Duration::from_secs(5);
pub const MAX_INODES_PER_GRANT: u32 = 1 << 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum MetaRequest {
    Whois,
    /// The rest of the stream carries Raft's own messages.
    Raft,
    /// The rest of the stream carries [`super::session`] messages.
    Attach(Attach),
    /// A retry with the same nonce gets the same session.
    OpenSession {
        nonce: u128,
    },
    CloseSession(SessionId),
    GrantInodes {
        session: SessionId,
        count: u32,
    },
    Commit(Batch),
    Heartbeat(Heartbeat),
    /// From a metadata server that is not yet a member. It replaces any member of the same name.
    Join(Member),
    /// A reader found the shard missing or failing its checksum.
    ReportBad(ShardId),
    Usage,
    Status,
    Set {
        key: String,
        value: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum MetaReply {
    Done,
    Whois(Whois),
    Session { session: SessionId, inodes: Range<InodeId> },
    Inodes(Range<InodeId>),
    Usage(Usage),
    Status(Status),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum MetaError {
    #[error("the server is not the leader")]
    NotLeader,
    #[error("the session has expired")]
    SessionExpired,
    #[error("{0}")]
    Refused(String),
}

pub type MetaResult = Result<MetaReply, MetaError>;

/// A run of a session's operation log. It applies whole or not at all, and once however often it is sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    pub session: SessionId,
    /// Counts from 1. A session sends the next only after this one is answered.
    pub number: u64,
    /// The new stripes that the changes use, all of them already on disk.
    pub stripes: Vec<Layout>,
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: ServerId,
    pub name: String,
    pub address: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Whois {
    /// The Raft term, if this server leads and a majority has just confirmed that.
    pub leading: Option<u64>,
    pub members: Vec<Member>,
}

/// Where a block server is. Its id comes from its certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub name: String,
    pub address: String,
    pub zone: String,
    pub host: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub registration: Registration,
    pub disk: DiskSpace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskSpace {
    /// Equal on one host for servers that share a filesystem, whose space must count once.
    pub device: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// For `df`, in file bytes: parity is already taken off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}
