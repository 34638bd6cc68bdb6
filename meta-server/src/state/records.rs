//! The values that only the metadata servers store. The namespace's own are in `dfs_common::namespace`.

use dfs_common::clock::Timestamp;
use dfs_common::ids::{InodeId, ServerId, SessionId};
use dfs_common::namespace::Rights;
use dfs_common::quota::Quotas;
use dfs_common::rhythm::{Hours, Rhythm};
use dfs_common::stripe::placement::{Labels, Shape};
use dfs_common::stripe::{Layout, ShardId};
use dfs_common::wire::meta::Registration;
use dfs_common::wire::status::Restore;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::time::Duration;

/// Wraps each inode, entry, extent and xattr, and each row of the index of names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamped<T> {
    /// The snapshot epoch in which it was written: a change in a later one must set the old value aside.
    pub epoch: u64,
    pub value: T,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub generation: u32,
    /// Of the leader whose jobs may change the state.
    pub term: u64,
    pub snapshot_epoch: u64,
    /// Moves on at the start and at the end of each backup.
    pub backup_epoch: u64,
    pub restore: Restore,
    /// Shards of other generations may be collected. Only the operator says so, by finishing a restore: to a
    /// filesystem that was made anew by mistake, all of the old one's look like garbage.
    pub collects_other_generations: bool,
    /// Zero until the filesystem is made.
    pub next_inode: u64,
    pub next_session: u64,
    pub next_dead_serial: u64,
    pub next_holder: u32,
    pub revocations: u64,
    /// Commands applied that may have written extents.
    pub commits: u64,
    pub inodes: u64,
    pub orphans: u64,
    /// These two count every stripe that has a record.
    pub stripes: u64,
    pub stripe_bytes: u64,
    /// The part of that which extents use.
    pub live_bytes: u64,
    /// The length of the stripes that only backups keep.
    pub pinned_bytes: u64,
    pub inline_bytes: u64,
    /// The part of that which is in extents large enough to pack.
    pub packable_bytes: u64,
    pub dead_shards: u64,
    pub snapshots: u64,
    /// That the latest snapshot took.
    pub last_realm: u32,
    pub quotas: Quotas,
    /// How many uids have been dealt out.
    pub uids_given: u32,
    /// For how many milliseconds leaders have waited for trash and history to grow old. No wall clock has a say in it.
    pub uptime: u64,
    pub next_trash_serial: u64,
    pub trash_items: u64,
    pub trash_bytes: u64,
    /// The events in the history, and the repeats, from the oldest that is kept.
    pub events: [Range<u64>; 2],
    /// Some inode has had another policy than the default.
    pub has_policies: bool,
    /// Rows of the tables of these names.
    pub unpassed: u64,
    pub unconverted: u64,
    pub loans: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    /// The certificate's name. No other may act for the session.
    pub owner: String,
    pub rights: Rights,
    pub nonce: u128,
    pub last_batch: u64,
    /// It will commit no stripe with a lower number.
    pub settled_below: u64,
    /// The numbers it may give to new inodes, oldest first.
    pub inodes: Vec<Range<InodeId>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StripeRecord {
    pub layout: Layout,
    pub shape: Shape,
    /// The sum of the shares of the extents that use it, and of what is lent of it. At zero the stripe is dead.
    pub used_bytes: u64,
    /// A copy has shared some of it, so `used_bytes` may count bytes twice.
    pub shared: bool,
    /// The extents use no more of it than this, with each byte counted once.
    pub covered_bytes: u32,
    /// It has plain bytes of a file that has since been encrypted, so all else must leave it.
    pub exposed: bool,
    /// Backup epochs. A dead stripe keeps its record while a backup from between the two is retained.
    pub born: u64,
    pub died: Option<u64>,
}

/// A stripe with so many sixteenths live is not worth compacting.
pub const DENSE: u64 = 14;

impl StripeRecord {
    pub fn live_bytes(&self) -> u64 {
        self.used_bytes.min(self.covered_bytes.into())
    }

    /// Its place in [`super::keys::Table::Sparse`]: how many sixteenths are live, if it is worth compacting.
    pub fn sparseness(&self) -> Option<u64> {
        Some(16 * self.live_bytes() / u64::from(self.layout.len)).filter(|&live| self.used_bytes > 0 && live < DENSE)
    }

    /// Whether it is in [`super::keys::Table::Exposed`].
    pub fn awaits_clearing(&self) -> bool {
        self.exposed && self.used_bytes > 0
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlockRecord {
    pub id: ServerId,
    pub registration: Registration,
    /// It will not return: it was removed or revoked, or another server has registered with its name and address.
    pub replaced: bool,
    /// It was silent for `repair-after`, and has not been heard since.
    pub written_off: bool,
    pub draining: bool,
    pub labels: Labels,
    pub rhythm: Rhythm,
}

impl BlockRecord {
    /// Whether its shards are to be rebuilt.
    pub fn is_gone(&self) -> bool {
        self.replaced || self.written_off
    }

    /// When it is usually online.
    pub fn hours(&self) -> Hours {
        if self.labels.always_on || self.is_gone() { Hours::ALL } else { self.rhythm.online() }
    }

    /// The part of a silence that counts towards `repair-after`.
    pub fn unexcused(&self, silence: Duration, now: Timestamp) -> Duration {
        if self.labels.always_on { silence } else { self.rhythm.unexcused(silence, now) }
    }
}

/// What the stripes' records place on one server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub shards: u64,
    pub bytes: u64,
}

/// An inline extent that waits to be packed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Packable {
    pub inode: InodeId,
    pub len: u32,
    /// [`Totals::commits`] when it was written.
    pub commit: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BackupRecord {
    /// Also the backup epoch in which it began.
    pub id: u64,
    /// The epoch in which it was finished. Until then it pins every later one too.
    pub sealed: Option<u64>,
    pub taken: Timestamp,
    pub scheduled: bool,
    pub place: String,
}

/// How far a job has got with one server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// `None` between rounds.
    pub after: Option<ShardId>,
    /// In this round.
    pub done: u64,
    /// When the last round ended.
    pub finished: Timestamp,
}
