//! The key layout. A key is one byte for its table, then big-endian fields, so that byte order is field order.

use dfs_common::ids::{InodeId, ServerId, SessionId, StripeId};
use dfs_common::namespace::Name;
use dfs_common::policy::{Class, Storage};
use dfs_common::quota::Account;
use dfs_common::stripe::ShardId;
use dfs_common::stripe::placement::Shape;

/// Sorts first.
pub const APPLIED: &[u8] = b"!";
pub const TOTALS: &[u8] = b"#";
pub const SETTINGS: &[u8] = b"$";
pub const AUTHORITY: &[u8] = b"%";
/// `Thinning`, while rows of `Past` may belong to no snapshot.
pub const THINNING: &[u8] = b"&";
/// Sorts after every key.
pub const END: &[u8] = b"\xff";

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Table {
    /// stripe → `StripeId`, and a bit for each shard found missing or damaged
    BadShards = b'B',
    /// job, server → `Cursor`
    Cursors = b'C',
    /// server, shard → nothing. It is in `DeadShards`.
    Doomed = b'G',
    /// See `holders`, for these three.
    Holders = b'H',
    Invitations = b'I',
    Revoked = b'R',
    /// id → `BackupRecord`
    Backups = b'K',
    /// server → `Load`
    Loads = b'L',
    /// stripe → `StripeId`. No file uses it, but a backup may.
    Pinned = b'P',
    /// shape → `Shape`, and how many stripes have it
    ShapeCounts = b'T',
    /// shape, stripe → `StripeId`
    Shapes = b't',
    /// inode, end offset → `Packable`
    Packable = b'k',
    /// sixteenths live, stripe → `StripeId`
    Sparse = b'u',
    /// stripe → `StripeId`, if its record says so and it is in use
    Exposed = b'E',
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
    /// inode → nothing. It has no name left, and is not yet known to rest in the trash.
    Orphans = b'o',
    /// inode, directory, name → nothing but its epoch
    Parents = b'p',
    /// stripe, inode, end offset → `Use`
    StripeUses = b'r',
    /// stripe → `StripeRecord`
    Stripes = b's',
    /// server, stripe → `StripeId`
    ServerStripes = b'v',
    /// inode, name → the value
    Xattrs = b'x',
    /// name → `UserRecord`
    Users = b'U',
    /// account → the `Amount` that it uses, unless that is none
    Tallies = b'a',
    /// account → `Account`, and the `Amount` that it may use
    Quotas = b'Q',
    /// directory, epoch → `Snapshot`
    Snapshots = b'N',
    /// realm → `Snapshot`
    Realms = b'M',
    /// directory, period → `Schedule`
    Schedules = b'J',
    /// See `past`, for these two.
    Past = b'y',
    Shadows = b'z',
    /// serial → `TrashItem`
    Trash = b'w',
    /// inode, serial → nothing. That item of the trash names it.
    Trashed = b'q',
    /// See `history`, for these three.
    History = b'h',
    Repeats = b'j',
    Graves = b'f',
    /// See `policies`, for these two.
    Unpassed = b'D',
    Unconverted = b'F',
    /// See `chunks`, for these two.
    Chunks = b'c',
    Loans = b'l',
    /// uid → the uid, and its `Rhythm`
    Rhythms = b'W',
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
    pub fn with(mut self, bytes: &[u8]) -> Self {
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

    pub fn shard(self, id: ShardId) -> Self {
        self.with(&id.to_bytes())
    }

    /// The key that follows this one most closely.
    pub fn next(self) -> Self {
        self.with(&[0])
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

pub fn parent(id: InodeId, dir: InodeId, name: &Name) -> Key {
    Table::Parents.key().inode(id).inode(dir).name(name)
}

pub fn extent(id: InodeId, end: u64) -> Key {
    Table::Extents.key().inode(id).number(end)
}

pub fn account(table: Table, account: Account) -> Key {
    match account {
        Account::Tree(dir) => table.key().with(b"t").inode(dir),
        Account::User(uid) => table.key().with(b"u").number(uid.into()),
    }
}

pub fn xattr(id: InodeId, name: &[u8]) -> Key {
    Table::Xattrs.key().inode(id).with(name)
}

pub fn cursor(job: &str, server: ServerId) -> Key {
    Table::Cursors.key().with(job.as_bytes()).server(server)
}

pub fn shape(table: Table, shape: Shape) -> Key {
    let (data, parity) = shape.code.into();
    let key = table.key().with(&[data, parity, shape.per_zone, shape.per_host]);
    if shape.storage == Storage::default() {
        return key.with(&[0]);
    }
    let (wanted_data, wanted_parity) = shape.storage.code.map_or((0, 0), Into::into);
    let key = key.with(&[1, wanted_data, wanted_parity, shape.strays, shape.storage.class.is_some().into()]);
    key.with(shape.storage.class.as_ref().map_or(&[], Class::padded))
}

/// The position and the name in an entry's key, or the directory and the name in a key of `Parents`.
pub fn split_entry(key: &[u8]) -> Option<(u64, Name)> {
    let (position, name) = key.get(9..)?.split_first_chunk()?;
    Some((u64::from_be_bytes(*position), Name::new(name).ok()?))
}

/// The number that a key ends in.
pub fn last_number(key: &[u8]) -> u64 {
    key.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}
