//! What is known of a file, in types that do not follow the stored formats.

use crate::Stat;
use dfs_common::namespace;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::SystemTime;

/// What sort of thing a name refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A FIFO, a socket or a device. Only a mount can open one.
    Special,
}

/// A file's attributes at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// What it is.
    pub kind: Kind,
    /// The inode number, which is never reused.
    pub inode: u64,
    /// Bytes of a file or a symlink; entries of a directory.
    pub size: u64,
    /// The bytes that are not in holes.
    pub allocated: u64,
    /// Permission, set-id and sticky bits.
    pub mode: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The number of hard links.
    pub links: u64,
    /// As it was last set; reading does not change it.
    pub accessed: SystemTime,
    /// The last change to the contents, unless it was set since.
    pub modified: SystemTime,
    /// The last change of any kind. Nobody can set it.
    pub changed: SystemTime,
    /// Where a symlink points.
    pub target: Option<PathBuf>,
}

impl Metadata {
    pub(super) fn of(Stat { id, inode, .. }: &Stat) -> Self {
        let kind = match inode.kind {
            namespace::Kind::File => Kind::File,
            namespace::Kind::Directory => Kind::Directory,
            namespace::Kind::Symlink => Kind::Symlink,
            _ => Kind::Special,
        };
        Self {
            kind,
            inode: id.0,
            size: inode.size,
            allocated: inode.allocated,
            mode: inode.mode.into(),
            uid: inode.uid,
            gid: inode.gid,
            links: inode.links.into(),
            accessed: inode.atime.into(),
            modified: inode.mtime.into(),
            changed: inode.ctime.into(),
            target: (kind == Kind::Symlink).then(|| OsStr::from_bytes(&inode.target).into()),
        }
    }
}
