//! The values that only the metadata servers store. The namespace's own are in `dfs_common::namespace`.

use dfs_common::ids::{InodeId, ServerId, SessionId};
use dfs_common::stripe::Layout;
use dfs_common::wire::meta::Registration;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Wraps each inode, entry, extent and xattr.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamped<T> {
    /// The snapshot epoch in which it was written: a change in a later one must set the old value aside.
    pub epoch: u64,
    pub value: T,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub generation: u32,
    pub snapshot_epoch: u64,
    /// Zero until the filesystem is made.
    pub next_inode: u64,
    pub next_session: u64,
    pub next_dead_serial: u64,
    pub inodes: u64,
    pub orphans: u64,
    pub stripes: u64,
    pub stripe_bytes: u64,
    pub inline_bytes: u64,
    pub dead_shards: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    /// The certificate's name. No other may act for the session.
    pub owner: String,
    pub nonce: u128,
    pub last_batch: u64,
    /// The numbers it may give to new inodes, oldest first.
    pub inodes: Vec<Range<InodeId>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StripeRecord {
    pub layout: Layout,
    /// The sum over the extents that use it. At zero the stripe is dead.
    pub used_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlockRecord {
    pub id: ServerId,
    pub registration: Registration,
    /// Another server has since registered with its name and address.
    pub replaced: bool,
}
