//! What goes in the Raft log, and what comes of it.

use super::Cursor;
use super::holders::HolderCommand;
use super::snapshots::SnapshotCommand;
use super::trash::TrashCommand;
use super::users::UserCommand;
use dfs_common::clock::Timestamp;
use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::namespace::{Extent, Rights, Source};
use dfs_common::quota::Account;
use dfs_common::stripe::{Checksum, Code, Layout, ShardId};
use dfs_common::trust::Authority;
use dfs_common::wire::meta::{Batch, MetaError, Registration};
use dfs_common::wire::status::Restore;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

/// A command with a `term` is a job's, and is refused once another leader has taken over.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Makes the root directory, unless it exists.
    Format {
        generation: u32,
        code: Code,
        uid: u32,
        gid: u32,
        time: Timestamp,
        authority: Authority,
        settings: BTreeMap<String, String>,
    },
    Set {
        key: String,
        value: String,
    },
    Register {
        server: ServerId,
        registration: Registration,
    },
    OpenSession {
        owner: String,
        nonce: u128,
        rights: Rights,
    },
    /// Fences the session: none of its batches applies after this.
    EndSession(SessionId),
    GrantInodes {
        session: SessionId,
        count: u32,
    },
    Commit(Batch),
    /// Frees orphans that no session holds, as far as one command's bound on work allows.
    Purge(Vec<InodeId>),
    /// The server has erased its dead shards with serials below this.
    Erased {
        server: ServerId,
        below: u64,
    },
    /// Those of the shards that are meant to be on those servers.
    MarkBad(Vec<(ShardId, ServerId)>),
    /// A leader takes over. Repeated, it shows that all which that leader proposed before has been decided.
    Lead {
        term: u64,
    },
    /// The stripe, if it is still at `from`, is now at `to`. The masks have a bit for each of `to`'s shards that is
    /// known to be good, or bad. Shards left behind queue for erasing.
    Moved {
        term: u64,
        from: Layout,
        to: Layout,
        good: u64,
        bad: u64,
    },
    /// Points extents at a new stripe that has their bytes, as far as they are unchanged.
    Repack {
        term: u64,
        layout: Layout,
        moves: Vec<Move>,
    },
    /// Queues those of the shards that are garbage for erasing.
    Discard {
        term: u64,
        server: ServerId,
        shards: Vec<ShardId>,
    },
    /// Buries those of the stripes that no file uses and no backup pins any more.
    Unpin(Vec<StripeId>),
    SaveCursor {
        job: String,
        server: ServerId,
        cursor: Cursor,
    },
    Drain {
        server: ServerId,
        draining: bool,
    },
    WriteOff(ServerId),
    /// The block server will not return. Its record goes once no shard is meant to be on it.
    DropServer(ServerId),
    /// The outcome is the backup's id.
    BeginBackup {
        taken: Timestamp,
        scheduled: bool,
        place: String,
    },
    SealBackup(u64),
    ForgetBackup(u64),
    /// Applied once to a state that has come from a backup, or from a lone survivor.
    Restored {
        generation: u32,
    },
    SetRestore(Restore),
    Holders(HolderCommand),
    Users(UserCommand),
    /// `None` leaves a limit as it is.
    SetQuota {
        account: Account,
        bytes: Option<u64>,
        files: Option<u64>,
    },
    Snapshots(SnapshotCommand),
    Trash(TrashCommand),
    /// Moves the running time on, if it is still at `from`.
    Age {
        from: u64,
        millis: u64,
    },
    /// Of the history, and of the repeats.
    ForgetEvents {
        before: [u64; 2],
    },
}

/// A range of a file, where its bytes were, and where they begin in a new stripe.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Move {
    pub inode: InodeId,
    pub offset: u64,
    pub len: u32,
    pub from: Origin,
    pub start: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    Inline(Checksum),
    Stripe { stripe: StripeId, start: u32 },
}

impl Origin {
    pub fn of(extent: &Extent) -> Self {
        match extent.source {
            Source::Inline { checksum, .. } => Self::Inline(checksum),
            Source::Stripe { stripe, start, .. } => Self::Stripe { stripe, start },
        }
    }
}

impl Command {
    /// An upper bound on its encoded length, near enough.
    pub fn weight(&self) -> usize {
        256 + match self {
            Self::Commit(batch) => batch.changes.iter().map(|change| change.op.weight()).sum(),
            Self::Purge(inodes) => 9 * inodes.len(),
            Self::MarkBad(shards) => 32 * shards.len(),
            Self::Repack { moves, .. } => 64 * moves.len(),
            Self::Discard { shards, .. } => 32 * shards.len(),
            Self::Unpin(stripes) => 24 * stripes.len(),
            Self::Trash(command) => command.weight(),
            _ => 0,
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Commit(batch) => write!(f, "batch {} of session {}", batch.number, batch.session),
            Self::Repack { layout, .. } => write!(f, "repacking into stripe {}", layout.stripe),
            other => write!(f, "{other:?}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Done,
    Session(SessionId, Range<InodeId>),
    Inodes(Range<InodeId>),
    /// Of new holders.
    Numbers(Vec<u32>),
    Backup(u64),
    /// So many items of the trash.
    Restored(u64),
    Refused(MetaError),
}
