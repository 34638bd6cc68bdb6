//! What goes in the Raft log, and what comes of it.

use super::Cursor;
use super::holders::HolderCommand;
use super::policies::PolicyCommand;
use super::snapshots::SnapshotCommand;
use super::trash::TrashCommand;
use super::users::UserCommand;
use dfs_common::clock::Timestamp;
use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::namespace::{Extent, Rights, Source};
use dfs_common::policy::{Class, Storage};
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
    /// Points extents at other places that have their bytes, as far as they are unchanged. It may bring a new stripe.
    Repack {
        term: u64,
        new: Option<(Layout, Storage)>,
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
    /// Keeps these parts of stripes for the session, until the stripe that it has named is settled.
    Lend {
        until: StripeId,
        parts: Vec<(StripeId, Range<u32>)>,
    },
    Policies(PolicyCommand),
    /// `None` leaves a label as it is.
    Label {
        server: ServerId,
        class: Option<Option<Class>>,
        always_on: Option<bool>,
    },
    /// For what percentage of an hour each block server was online, and who was at work in it.
    NoteHour {
        hour: i64,
        servers: Vec<(ServerId, u8)>,
        uids: Vec<u32>,
    },
}

/// A range of a file: the extents that had its bytes, and those that are to have them. Each list covers it, in order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Move {
    pub inode: InodeId,
    pub from: Vec<Origin>,
    pub to: Vec<Extent>,
}

/// An extent, without any inline bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    Inline(Range<u64>, Checksum),
    Stored(Extent),
}

impl Origin {
    pub fn of(extent: &Extent) -> Self {
        match extent.source {
            Source::Inline { checksum, .. } => Self::Inline(extent.offset..extent.end(), checksum),
            Source::Stripe { .. } => Self::Stored(extent.clone()),
        }
    }
}

impl Move {
    fn weight(&self) -> usize {
        let stored =
            self.from.iter().filter_map(|origin| if let Origin::Stored(extent) = origin { Some(extent) } else { None });
        64 * (self.from.len() + self.to.len()) + stored.chain(&self.to).map(Extent::weight).sum::<usize>()
    }
}

impl Command {
    /// An upper bound on its encoded length, near enough.
    pub fn weight(&self) -> usize {
        256 + match self {
            Self::Commit(batch) => batch.weight(),
            Self::Purge(inodes) => 9 * inodes.len(),
            Self::MarkBad(shards) => 32 * shards.len(),
            Self::Repack { moves, .. } => moves.iter().map(Move::weight).sum(),
            Self::Lend { parts, .. } => 40 * parts.len(),
            Self::Policies(PolicyCommand::Inherit(inodes) | PolicyCommand::Advance(inodes)) => 9 * inodes.len(),
            Self::NoteHour { servers, uids, .. } => 6 * (servers.len() + uids.len()),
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
            Self::Repack { moves, .. } => write!(f, "repacking {} ranges", moves.len()),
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
