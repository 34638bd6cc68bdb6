//! What a client may ask of the namespace. An operation names every inode that it changes.

use super::{Extent, Kind, Name};
use crate::clock::Timestamp;
use crate::ids::InodeId;
use crate::policy::PolicyPatch;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub time: Timestamp,
    pub by: Actor,
    pub op: Op,
}

/// Who makes a change, for the history and the trash. It gives no right.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Actor {
    pub uid: u32,
    /// Tells the removals of one command from those of the next. 0 if unknown.
    pub process: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// Without a name, makes an `O_TMPFILE` file that inherits from `dir`.
    Create {
        dir: InodeId,
        name: Option<Name>,
        inode: InodeId,
        new: NewInode,
    },
    Link {
        dir: InodeId,
        name: Name,
        inode: InodeId,
    },
    Remove {
        dir: InodeId,
        name: Name,
        inode: InodeId,
        directory: bool,
    },
    Rename(Rename),
    SetAttr {
        inode: InodeId,
        patch: AttrPatch,
    },
    SetXattr(SetXattr),
    /// Removes file capabilities, and the set-id bits if asked, as a write must.
    DropPrivileges {
        inode: InodeId,
        set_id: bool,
    },
    Write {
        inode: InodeId,
        extent: Extent,
    },
    /// `zero` turns the range into a hole; `extend` grows the file to its end.
    Allocate {
        inode: InodeId,
        range: Range<u64>,
        zero: bool,
        extend: bool,
    },
    /// Shares the extents; no stripe is copied.
    CopyRange {
        from: InodeId,
        range: Range<u64>,
        to: InodeId,
        offset: u64,
    },
    /// Adds to what the directory decides for itself. With `None` it inherits all again.
    SetPolicy {
        dir: InodeId,
        patch: Option<PolicyPatch>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewInode {
    pub kind: Kind,
    pub mode: u16,
    /// Ignored where the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub target: Bytes,
}

impl NewInode {
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32) -> Self {
        Self { kind, mode, umask: 0, uid, gid, device: 0, target: Bytes::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rename {
    pub from_dir: InodeId,
    pub from_name: Name,
    pub inode: InodeId,
    pub to_dir: InodeId,
    pub to_name: Name,
    /// What the new name refers to now.
    pub displaced: Option<InodeId>,
    pub mode: RenameMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AttrPatch {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SetXattr {
    pub inode: InodeId,
    pub name: Bytes,
    /// `None` removes it.
    pub value: Option<Bytes>,
    pub mode: XattrMode,
    /// Setting an access ACL clears set-gid when the caller is outside the file's group.
    pub clear_set_gid: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

impl Op {
    /// The inodes that need an exclusive lease, a new one included.
    pub fn changed(&self) -> impl Iterator<Item = InodeId> + use<> {
        let ids = match *self {
            Self::Create { dir, ref name, inode, .. } => [name.as_ref().map(|_| dir), Some(inode), None, None],
            Self::Link { dir, inode, .. } | Self::Remove { dir, inode, .. } => [Some(dir), Some(inode), None, None],
            Self::Rename(ref rename) => {
                [Some(rename.from_dir), Some(rename.to_dir), Some(rename.inode), rename.displaced]
            }
            Self::SetAttr { inode, .. }
            | Self::SetXattr(SetXattr { inode, .. })
            | Self::DropPrivileges { inode, .. }
            | Self::Write { inode, .. }
            | Self::Allocate { inode, .. }
            | Self::SetPolicy { dir: inode, .. }
            | Self::CopyRange { to: inode, .. } => [Some(inode), None, None, None],
        };
        ids.into_iter().flatten()
    }

    pub fn created(&self) -> Option<InodeId> {
        if let Self::Create { inode, .. } = self { Some(*inode) } else { None }
    }

    /// An upper bound on the bytes it adds to a message. A copy counts for more, so that a batch of them, each of
    /// which writes many extents, stays quick to apply.
    pub fn weight(&self) -> usize {
        let name = |name: &Name| name.as_bytes().len();
        208 + match self {
            Self::Create { name: entry, new, .. } => entry.as_ref().map_or(0, name) + new.target.len(),
            Self::Link { name: entry, .. } | Self::Remove { name: entry, .. } => name(entry),
            Self::Rename(rename) => name(&rename.from_name) + name(&rename.to_name),
            Self::SetXattr(set) => set.name.len() + set.value.as_ref().map_or(0, Bytes::len),
            Self::Write { extent, .. } => extent.weight(),
            Self::SetAttr { .. } | Self::DropPrivileges { .. } | Self::Allocate { .. } | Self::SetPolicy { .. } => 0,
            Self::CopyRange { .. } => 16 * crate::KIB,
        }
    }
}
