//! The stream between a session and the leader: leases, locks and space.
//!
//! Both directions are ordered, so a recall never overtakes its grant. The other race, a grant crossing a release,
//! is settled by counting: each grant says how many of the client's messages the leader had heard, and the client
//! ignores a grant made before its own release of that inode was heard.

use crate::grant::SignedGrant;
use crate::ids::{InodeId, SessionId};
use crate::locks::Lock;
use crate::namespace::{Entry, Extent, Inode, Name, Refusal, Xattrs};
use crate::quota::{Account, Allowance, Claim, Quotas};
use crate::rhythm::Hours;
use crate::stripe::placement::{BlockServer, Wishes};
use crate::stripe::{Code, Layout};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

pub const RENEW_INTERVAL: Duration = Duration::from_secs(1);
/// How long a client trusts its leases after sending a renewal that was answered.
pub const LEASE_TIME: Duration = Duration::from_secs(8);
/// How long the leader honours them after hearing one. The difference allows for clocks that drift.
pub const EXPIRY_TIME: Duration = Duration::from_secs(9);

pub const PAUSE_LIMIT: Duration = Duration::from_secs(15);
pub const MAX_FETCHES_IN_FLIGHT: usize = 64;
pub const MAX_LOCK_REQUESTS_IN_FLIGHT: usize = 1024;
pub const MAX_LOCKS_PER_SESSION: usize = 1 << 16;

/// What a session has on an inode, weakest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Hold {
    #[default]
    Nothing,
    /// Keeps the inode alive after its last name goes. It allows no caching and conflicts with nothing.
    Reference,
    /// A lease to cache.
    Shared,
    /// A lease to cache and to change.
    Exclusive,
}

/// Opens the stream. What it lists replaces the leader's record of the session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attach {
    pub session: SessionId,
    /// Counts up, so that a delayed attempt cannot displace a later one.
    pub attempt: u64,
    pub holds: Vec<(InodeId, Hold)>,
    pub locks: Vec<(InodeId, Lock)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Up {
    /// Also states the space that the session still needs reserved, and how much more it asks for.
    Renew {
        reserved_bytes: u64,
        more_bytes: u64,
        /// What it does not claim, it hands back.
        claims: Vec<Claim>,
    },
    /// All `wants` are granted together, after any recalls. `extras` come too if they are free at that moment.
    Fetch {
        id: u64,
        wants: Vec<Want>,
        extras: Vec<Want>,
    },
    /// Lowers each hold to at most the given one.
    Release(Vec<(InodeId, Hold)>),
    Lock {
        id: u64,
        inode: InodeId,
        lock: Lock,
        mode: LockMode,
    },
    /// The lock request is still answered: as cancelled, or as granted if that came first.
    CancelLock {
        id: u64,
    },
    /// All that it had accepted when this `Flush` came, or an earlier one, is committed.
    Flushed(u64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Down {
    /// Answers `Renew`, in order.
    Renewed {
        heard: u64,
        space: Space,
        /// For the block servers: with the first renewal of a stream, and then whenever the last is getting old.
        grant: Option<SignedGrant>,
        /// None while the leader does not know what other sessions have been allowed.
        allowances: Vec<(Account, Allowance)>,
    },
    Map(ClusterMap),
    Granted {
        id: u64,
        heard: u64,
        grants: Vec<Grant>,
        /// `Stale` for an inode that is gone or out of reach; otherwise why the credential may not have it.
        refused: Vec<(InodeId, Refusal)>,
    },
    /// Asks for each hold to be lowered to the given one.
    Recall(Vec<(InodeId, Hold)>),
    Locked {
        id: u64,
        outcome: LockOutcome,
    },
    /// These files' bytes are the same, but are now kept elsewhere. The old places last for `delete-grace`.
    Moved(Vec<InodeId>),
    /// Asks for all accepted changes to be committed. With `pause`, the session accepts no more until `Resume`, until
    /// its stream ends, or for [`PAUSE_LIMIT`].
    Flush {
        id: u64,
        pause: bool,
    },
    Resume,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Want {
    pub inode: InodeId,
    pub hold: Hold,
    pub part: Part,
}

/// What to send with the attributes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    Attributes,
    /// The entry, and a hold on what it names.
    Entry {
        name: Name,
        child: Hold,
    },
    /// Entries from a position on, with shared leases on those of their inodes that are free.
    Listing {
        from: u64,
    },
    Extents(Range<u64>),
    Xattrs,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub inode: InodeId,
    pub hold: Hold,
    pub record: Inode,
    pub contents: Contents,
    /// The directories with a quota that it is in, or is.
    pub trees: Vec<InodeId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Contents {
    None,
    /// Every entry whose position is in `covers`.
    Entries {
        covers: Range<u64>,
        entries: Vec<(Name, Entry)>,
    },
    /// Every extent that overlaps `covers`, and where their stripes are.
    Extents {
        covers: Range<u64>,
        extents: Vec<Extent>,
        layouts: Vec<Layout>,
    },
    Xattrs(Xattrs),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub code: Code,
    pub servers: Vec<BlockServer>,
    /// Every metadata server's address.
    pub metas: Vec<String>,
    /// The backlog of inline data is at its bound, so all but tiny extents go to stripes.
    pub inline_full: bool,
    /// A metadata server's disk is nearly full, so nothing may be created.
    pub names_full: bool,
    pub quotas: Quotas,
    pub habits: Habits,
}

/// What placement goes by where servers sleep.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Habits {
    pub always_on_percent: u8,
    /// When each uid is usually at work. It is empty while no server sleeps, and a person is told only their own.
    pub people: BTreeMap<u32, Hours>,
}

impl Habits {
    pub fn wishes_of(&self, uid: u32) -> Wishes {
        Wishes {
            hours: self.people.get(&uid).copied().unwrap_or(Hours::NONE),
            always_on_percent: self.always_on_percent,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Space {
    /// This many bytes more are reserved.
    Granted(u64),
    /// None now, but the leader does not yet know that the disks are full.
    AskAgain,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    Test,
    Try,
    Wait,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum LockOutcome {
    Granted,
    /// The pid is 0 unless the holder is in the same session.
    Conflict(Lock),
    Deadlock,
    Cancelled,
    TooMany,
}
