//! Calls to a metadata server. All but `Whois`, `Raft` and `Presence` are for the leader.

use super::enrolment::{Enrolled, Enrolment, Invitation};
use super::session::Attach;
use super::tree::{TreeReply, TreeRequest};
use super::users::{Login, UserRequest};
use crate::clock::Timestamp;
use crate::grant::{Errand, GrantKey, SignedGrant, Stamp};
use crate::ids::{InodeId, ServerId, SessionId, StripeId};
use crate::namespace::{Change, Extent, Person};
use crate::policy::{Class, Policy};
use crate::reduction::{Digest, Owner};
use crate::stripe::{Layout, ShardId};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::time::Duration;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A server unheard for this long counts as down.
pub const SILENT_AFTER: Duration = Duration::from_secs(5);
pub const MAX_INODES_PER_GRANT: u32 = 1 << 16;
pub const MAX_ERRANDS_PER_CALL: usize = 32;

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
    /// From a metadata server that is not yet a member. It replaces a silent member of the same name.
    Join(Member),
    /// A reader found the shard missing there, or failing its checksum.
    ReportBad {
        shard: ShardId,
        server: ServerId,
    },
    /// As this user sees it from this inode, under the quotas that apply.
    Usage {
        inode: InodeId,
        uid: u32,
    },
    Status,
    Set {
        key: String,
        value: String,
    },
    /// From each metadata server to each other one, every second.
    Presence(Presence),
    /// For a session that may not read everything: a grant for at least this range of a stripe, if files that it may
    /// read use all of it. Otherwise the reply is `Done`.
    GrantRange {
        session: SessionId,
        /// The one being read.
        file: InodeId,
        stripe: StripeId,
        range: Range<u32>,
    },
    Invite(Invitation),
    Enrol(Enrolment),
    /// A new certificate for the key and the identity of the one that this connection was made with.
    Renew,
    /// A report of every `Holder`.
    Members,
    /// Cuts off every holder with this name or identity. The reply is a report of them.
    Revoke {
        name: String,
    },
    /// Takes a metadata server out of the group, or forgets a block server, and revokes it. Unless forced, it is
    /// refused if the group would stop, or if the block server has shards.
    Remove {
        name: String,
        force: bool,
    },
    /// Starts emptying a block server, or with `cancel` stops that.
    Drain {
        name: String,
        cancel: bool,
    },
    /// A report of each `JobReport`.
    Jobs,
    /// Starts a round of `scrub`, `sweep` or `pack` now.
    StartJob {
        name: String,
    },
    /// The stream brings reports, each an `FsckReport`, until one is finished.
    Fsck {
        deep: bool,
    },
    /// The stream brings the backup; the caller then confirms that it is on disk. Without that, nothing stays pinned.
    Backup {
        place: String,
    },
    /// A report of each retained backup's `BackupReport`.
    Backups,
    ForgetBackup {
        id: u64,
    },
    /// After a restore: shards that the backup did not know may be collected.
    FinishRestore,
    /// From a caller without a certificate. The reply is `Enrolled`.
    Login(Login),
    Users(UserRequest),
    /// With `acting_as`, a credential that may state uids has only that user's rights.
    Tree {
        request: TreeRequest,
        acting_as: Option<Person>,
    },
    FindChunks(FindChunks),
    /// Changes what the operator says of a block server. `None` leaves a label as it is.
    Label {
        name: String,
        class: Option<Option<Class>>,
        always_on: Option<bool>,
    },
    /// A report of the `Conversion`.
    Conversion,
    /// From a gateway, which has judged what this user may do. The reply is `Grants`, one for each errand.
    GrantBearers {
        session: SessionId,
        user: u32,
        errands: Vec<Errand>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum MetaReply {
    Done,
    Whois(Whois),
    Session {
        session: SessionId,
        inodes: Range<InodeId>,
    },
    Inodes(Range<InodeId>),
    Usage(Usage),
    /// JSON, of the type that the request names.
    Report(String),
    Orders(Orders),
    Grant {
        grant: SignedGrant,
        range: Range<u32>,
    },
    Enrolled(Enrolled),
    /// As PEM.
    Certificate(String),
    Tree(TreeReply),
    /// For each digest an extent that has just those bytes, if one is known; and where their stripes are.
    Chunks {
        known: Vec<Option<Extent>>,
        layouts: Vec<Layout>,
    },
    Grants(Vec<SignedGrant>),
}

impl MetaReply {
    pub fn report<T: Serialize>(report: &T) -> Self {
        Self::Report(serde_json::to_string(report).expect("reports have only text for keys"))
    }

    pub fn into_report<T: serde::de::DeserializeOwned>(self) -> Result<T, MetaError> {
        let Self::Report(json) = self else {
            return Err(MetaError::Refused("the leader gave an unexpected reply".into()));
        };
        serde_json::from_str(&json)
            .map_err(|error| MetaError::Refused(format!("cannot read the leader's report: {error}")))
    }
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

/// Asks which chunks of a write are stored already, for this owner and under this policy. What is found is lent to the
/// session: it stays, and the session's writes may use it, until the write's stripe is settled.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FindChunks {
    /// The name that the session has given to the write's stripe, whether or not it comes to be stored.
    pub stripe: StripeId,
    pub owner: Owner,
    pub policy: Policy,
    pub digests: Vec<Digest>,
}

/// A run of a session's operation log. It applies whole or not at all, and once however often it is sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    pub session: SessionId,
    /// Counts from 1. A session sends the next only after this one is answered.
    pub number: u64,
    /// The new stripes that the changes use, all of them already on disk.
    pub stripes: Vec<Layout>,
    /// No later batch of the session brings a stripe with a lower number, so such shards without a record are garbage.
    pub settled_below: u64,
    /// The higher numbers whose writes are in this batch, ascending. What was lent for them is needed no longer.
    pub also_settled: Vec<u64>,
    pub changes: Vec<Change>,
}

impl Batch {
    /// An upper bound on its encoded length, near enough.
    pub fn weight(&self) -> usize {
        let layouts: usize = self.stripes.iter().map(|layout| 40 + 5 * layout.servers.len()).sum();
        layouts + 9 * self.also_settled.len() + self.changes.iter().map(|change| change.op.weight()).sum::<usize>()
    }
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
    /// Of the server that answers.
    pub version: String,
    pub wall: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    pub member: Member,
    pub host: String,
    pub disk: DiskSpace,
    pub version: String,
    pub wall: Timestamp,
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
    pub version: String,
    pub wall: Timestamp,
    /// The disk keeps failing, so the server takes no more shards and wants to be emptied.
    pub failing: bool,
    /// What mounts have read and written here since the last heartbeat.
    pub user_calls: u64,
    /// Shards' bytes, since the server started.
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Of the last orders that it has.
    pub stamp: Stamp,
    pub revocations: u64,
}

/// What a block server needs from the leader to judge its callers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    pub now: Stamp,
    pub grant_key: GrantKey,
    /// How many revocations there have been.
    pub revocations: u64,
    /// The names in the revoked certificates; left out if the server has them already.
    pub revoked: Option<Vec<String>>,
    /// Every block server's address.
    pub peers: Vec<(ServerId, String)>,
    /// Every metadata server's address.
    pub metas: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskSpace {
    /// Equal on one host for servers that share a filesystem, whose space must count once.
    pub device: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// For `df`, in file bytes: parity is already taken off, and the trash counts as free.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
    /// Under a quota on files.
    pub free_inodes: Option<u64>,
}
