//! Calls about whole trees: quotas, snapshots, the trash, the history and searches.
//!
//! Paths are bytes, from the caller's top directory. Long answers come in pages of bounded work, which may be empty.

use crate::clock::Timestamp;
use crate::ids::{InodeId, SessionId};
use crate::namespace::{Actor, Kind, Name};
use crate::quota::{Account, Amount};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub const MAX_ITEMS_PER_CALL: usize = 256;
/// How many inodes a look at the history follows through their renames.
pub const MAX_FOLLOWED: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TreeRequest {
    /// Waits, briefly, until every mount has committed what it had accepted, so that the next answers show it.
    Settle,
    /// The reply is `Accounts`, with that one.
    Tally(Account),
    /// The reply is `Accounts`, with those that have a limit.
    Quotas,
    /// `None` leaves a limit as it is, and `u64::MAX` lifts it.
    SetQuota {
        account: Account,
        bytes: Option<u64>,
        files: Option<u64>,
    },
    /// A retry with the same nonce succeeds.
    Snapshot {
        dir: InodeId,
        name: Name,
        nonce: u128,
    },
    /// Of one directory, or of all.
    Snapshots {
        dir: Option<InodeId>,
    },
    DeleteSnapshot {
        dir: InodeId,
        epoch: u64,
    },
    /// It replaces the directory's schedule of the same period. With `keep` at 0 it only ends that.
    Schedule {
        dir: InodeId,
        every_seconds: u64,
        keep: u32,
    },
    /// The items at or below a path, oldest first, from a serial on.
    Trash {
        path: Bytes,
        from: u64,
    },
    /// In order, and all or none. An item that has left the trash is skipped.
    Restore(Vec<Revival>),
    Discard(Vec<u64>),
    /// What happened at or below a path, or to these inodes, newest first. Start with `before` at `u64::MAX`.
    Log {
        path: Bytes,
        followed: Vec<InodeId>,
        before: u64,
    },
    /// What has happened at or below a path since. Without a place, the reply only gives the present one.
    Watch {
        path: Bytes,
        since: Option<Bookmark>,
    },
    /// `open` has the directories that are being searched, outermost first.
    Find {
        pattern: String,
        ignore_case: bool,
        open: Vec<Searched>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TreeReply {
    Done,
    Accounts(Vec<AccountReport>),
    Snapshots {
        snapshots: Vec<(Bytes, Snapshot)>,
        schedules: Vec<(Bytes, Schedule)>,
    },
    /// Each item with its path.
    Trash {
        items: Vec<(Bytes, TrashItem)>,
        next: Option<u64>,
    },
    /// How many items were restored.
    Restored(u64),
    Log {
        events: Vec<Happening>,
        followed: Vec<InodeId>,
        next: Option<u64>,
    },
    /// `missed` says that events have been forgotten since that place.
    Watch {
        events: Vec<Happening>,
        next: Bookmark,
        missed: bool,
    },
    /// The paths are made of the names in `open`. The search has ended once nothing is open.
    Find {
        found: Vec<(Bytes, Kind)>,
        open: Vec<Searched>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccountReport {
    pub account: Account,
    /// Of a tree.
    pub path: Bytes,
    pub used: Amount,
    pub limit: Amount,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub dir: InodeId,
    pub name: Name,
    /// It shows what was written in this epoch and before.
    pub epoch: u64,
    pub realm: crate::ids::Realm,
    pub taken: Timestamp,
    /// The period of the schedule that took it.
    pub every_seconds: Option<u64>,
    /// Root made it, so the directory's owner cannot delete it.
    pub protected: bool,
    pub nonce: u128,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub dir: InodeId,
    pub every_seconds: u64,
    pub keep: u32,
    pub protected: bool,
    /// When it last took one.
    pub last: Timestamp,
}

/// A name that was removed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrashItem {
    pub serial: u64,
    pub inode: InodeId,
    pub kind: Kind,
    pub owner: u32,
    /// 0 if the file had another name.
    pub bytes: u64,
    pub dir: InodeId,
    pub name: Name,
    pub time: Timestamp,
    pub by: Actor,
    pub session: SessionId,
    /// A rename put another file in its place.
    pub replaced: bool,
    /// The directory's time before the removal.
    pub dir_mtime: Timestamp,
    /// The cluster's running time at the removal, in milliseconds.
    pub uptime: u64,
}

/// An item, and the name that it is to get.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revival {
    pub serial: u64,
    pub dir: InodeId,
    pub name: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Deed {
    Created,
    /// Its bytes or attributes.
    Changed,
    Linked,
    Renamed,
    Removed,
    /// From the trash.
    Restored,
}

/// An event, as one caller may see it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Happening {
    pub time: Timestamp,
    pub uid: u32,
    pub deed: Deed,
    pub inode: InodeId,
    /// `None` where the caller may not look, or if the name is no longer known.
    pub path: Option<Bytes>,
    /// Before a rename.
    pub old_path: Option<Bytes>,
}

/// A place in each of the two runs of events: the history, and the repeats that only watchers see.
pub type Bookmark = [u64; 2];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Searched {
    pub dir: InodeId,
    /// Empty for the outermost.
    pub name: Bytes,
    /// Where its listing goes on.
    pub position: u64,
}

/// Whether a path is `top` or below it. Neither ends in a slash, so the root is empty.
pub fn is_within(path: &[u8], top: &[u8]) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.first().is_none_or(|&byte| byte == b'/'))
}
