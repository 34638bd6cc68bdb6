//! Inodes, names and directory entries.

use super::{Refusal, require};
use crate::clock::Timestamp;
use crate::ids::InodeId;
use crate::policy::{Policy, PolicyPatch};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

pub const MAX_NAME_BYTES: usize = 255;
/// The largest offset Linux can express.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

pub(super) const SET_UID: u16 = 0o4000;
pub(super) const SET_GID: u16 = 0o2000;
pub const STICKY: u16 = 0o1000;

/// The name under which a directory shows its snapshots, while it has any.
pub const SNAPSHOTS: &[u8] = b".snapshots";

pub type Xattrs = BTreeMap<Bytes, Bytes>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    /// Permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// Zero for an orphan, which lives on while a session holds it.
    pub links: u32,
    /// Bytes of a file or a symlink; entries of a directory.
    pub size: u64,
    /// Bytes that extents cover.
    pub allocated: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub btime: Timestamp,
    pub device: u32,
    /// The root is its own. Of an orphan, the directory in which it lost, or would have, its name. Of a file with
    /// several names, the directory in which it counts; the servers choose that one, so a client's copy may be wrong.
    pub parent: InodeId,
    /// Of a symlink.
    pub target: Bytes,
    /// Of its xattrs' names, each with a NUL, and of their values.
    pub xattr_name_bytes: u32,
    pub xattr_value_bytes: u32,
    /// Made by `O_TMPFILE` and not yet linked: the one kind of orphan that may gain a name.
    pub linkable: bool,
    /// Who made its last change, if that was to its bytes or attributes and not to a name.
    pub edited_by: Option<u32>,
    /// How many a directory has.
    pub snapshots: u32,
    /// How often a directory has come back from the trash. A kernel never revives one that it has seen removed.
    pub revivals: u32,
    /// The one in force.
    pub policy: Policy,
    /// The part of that which a directory does not inherit.
    pub own_policy: Option<Box<PolicyPatch>>,
    /// Another than its owner or root has written to it, or a confined host. Matching its bytes against the owner's other
    /// files would confirm that writer's guesses.
    pub has_foreign_bytes: bool,
}

impl Inode {
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32, now: Timestamp) -> Self {
        Self {
            kind,
            mode,
            uid,
            gid,
            links: if kind == Kind::Directory { 2 } else { 1 },
            size: 0,
            allocated: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            device: 0,
            parent: InodeId::ROOT,
            target: Bytes::new(),
            xattr_name_bytes: 0,
            xattr_value_bytes: 0,
            linkable: false,
            edited_by: None,
            snapshots: 0,
            revivals: 0,
            policy: Policy::default(),
            own_policy: None,
            has_foreign_bytes: false,
        }
    }

    /// Its policy in a directory that has this one.
    pub fn policy_under(&self, above: Policy) -> Policy {
        self.own_policy.as_ref().map_or(above, |own| own.over(above))
    }

    pub fn has_xattrs(&self) -> bool {
        self.xattr_name_bytes > 0
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether the name, in this directory, stands for its snapshots.
    pub fn shelves(&self, name: &Name) -> bool {
        self.snapshots > 0 && name.as_bytes() == SNAPSHOTS
    }

    pub fn require_directory(&self) -> Result<(), Refusal> {
        require(self.is_directory(), Refusal::NotDirectory)
    }

    pub fn require_file(&self) -> Result<(), Refusal> {
        require(!self.is_directory(), Refusal::IsDirectory)?;
        require(self.kind == Kind::File, Refusal::Invalid)
    }

    /// The bits that a write by an unprivileged user clears. Without group execute, set-gid grants nothing.
    pub fn set_id_bits(&self) -> u16 {
        self.mode & if self.mode & 0o010 == 0 { SET_UID } else { SET_UID | SET_GID }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub inode: InodeId,
    pub kind: Kind,
}

/// One path component: 1 to 255 bytes, without `/` or NUL, and not `.` or `..`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Name(Bytes);

impl Name {
    /// Positions below this are for the start of a listing, `.` and `..`.
    pub const FIRST_POSITION: u64 = 3;

    pub fn new(bytes: &[u8]) -> Result<Self, Refusal> {
        Bytes::copy_from_slice(bytes).try_into()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Where the name sorts in its directory. It depends on the name alone, so a listing can resume from a
    /// position on any mount at any time. It fits `off_t`.
    pub fn position(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(&self.0).as_bytes();
        (u64::from_be_bytes([a, b, c, d, e, f, g, h]) >> 2).max(Self::FIRST_POSITION)
    }
}

impl TryFrom<Bytes> for Name {
    type Error = Refusal;

    fn try_from(bytes: Bytes) -> Result<Self, Refusal> {
        require(bytes.len() <= MAX_NAME_BYTES, Refusal::NameTooLong)?;
        require(!matches!(&bytes[..], b"" | b"." | b".."), Refusal::Invalid)?;
        require(!bytes.iter().any(|&byte| byte == b'/' || byte == 0), Refusal::Invalid)?;
        Ok(Self(bytes))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.escape_ascii())
    }
}
