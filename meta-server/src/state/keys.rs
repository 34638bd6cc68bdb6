//! The key layout. A key is one byte for its table, then big-endian fields, so that byte order is field order.

use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::namespace::Name;

/// Sorts first.
pub const APPLIED: &[u8] = b"!";
pub const TOTALS: &[u8] = b"#";
pub const SETTINGS: &[u8] = b"$";
/// Sorts after every key.
pub const END: &[u8] = b"\xff";

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Table {
    /// stripe → `StripeId`, and a bit for each shard that a reader found bad
    BadShards = b'B',
    /// session → `Session`
    Sessions = b'S',
    /// server → `BlockRecord`
    BlockServers = b'b',
    /// directory, position, name → `Entry`
    Entries = b'd',
    /// inode, end offset → `Extent`. Keyed by the end, a forward scan finds the extent that covers an offset.
    Extents = b'e',
    /// server, serial → `ShardId` to erase
    DeadShards = b'g',
    /// inode → `Inode`
    Inodes = b'i',
    /// inode → nothing. It has no name left.
    Orphans = b'o',
    /// inode, directory, name → nothing
    Parents = b'p',
    /// stripe, inode, end offset → nothing
    StripeUses = b'r',
    /// stripe → `StripeRecord`
    Stripes = b's',
    /// server, stripe → `StripeId`
    ServerStripes = b'v',
    /// inode, name → the value
    Xattrs = b'x',
}

#[derive(Clone)]
pub struct Key(pub Vec<u8>);

impl Table {
    pub fn key(self) -> Key {
        let mut bytes = Vec::with_capacity(48);
        bytes.push(self as u8);
        Key(bytes)
    }
}

impl Key {
    fn with(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn number(self, number: u64) -> Self {
        self.with(&number.to_be_bytes())
    }

    pub fn inode(self, id: InodeId) -> Self {
        self.number(id.0)
    }

    pub fn server(self, id: ServerId) -> Self {
        self.with(&id.0.to_be_bytes())
    }

    pub fn session(self, id: SessionId) -> Self {
        self.with(&id.to_bytes())
    }

    pub fn stripe(self, id: StripeId) -> Self {
        self.with(&id.to_bytes())
    }

    pub fn name(self, name: &Name) -> Self {
        self.with(name.as_bytes())
    }

    /// The first key that does not begin with this one.
    pub fn after_all(&self) -> Vec<u8> {
        let mut bytes = self.0.clone();
        while let Some(last) = bytes.pop() {
            if last != u8::MAX {
                bytes.push(last + 1);
                break;
            }
        }
        bytes
    }
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

pub fn inode(id: InodeId) -> Key {
    Table::Inodes.key().inode(id)
}

pub fn entry(dir: InodeId, name: &Name) -> Key {
    Table::Entries.key().inode(dir).number(name.position()).name(name)
}

pub fn xattr(id: InodeId, name: &[u8]) -> Key {
    Table::Xattrs.key().inode(id).with(name)
}

/// The position and the name in an entry's key.
pub fn split_entry(key: &[u8]) -> Option<(u64, Name)> {
    let (position, name) = key.get(9..)?.split_first_chunk()?;
    Some((u64::from_be_bytes(*position), Name::new(name).ok()?))
}

/// The number that a key ends in.
pub fn last_number(key: &[u8]) -> u64 {
    key.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}
