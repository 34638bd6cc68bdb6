//! Between the kernel's types and ours.

use dfs_client::{Error, Stat};
use dfs_common::ids::InodeId;
use dfs_common::locks::{Lock, LockKind};
use dfs_common::namespace::{Inode, Kind, Name, Person, Refusal};
use fuser::{Errno, FileAttr, FileType, INodeNo};
use nix::unistd::{getegid, geteuid};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

/// What programs take as the best size for a read or a write.
const IO_BYTES: u32 = 128 << 10;
const DIRECTORY_BYTES: u64 = 4096;

/// Two ids that stand for each other, so that whoever has mounted with a login sees that user's files as their own.
#[derive(Clone, Copy, Default)]
pub struct Swap(u32, u32);

impl Swap {
    pub fn for_mounter(person: Option<Person>) -> [Self; 2] {
        let swaps = |person: Person| [Self(person.uid, geteuid().into()), Self(person.gid(), getegid().into())];
        person.filter(|_| !geteuid().is_root()).map(swaps).unwrap_or_default()
    }

    pub fn apply(self, id: u32) -> u32 {
        [(self.0, self.1), (self.1, self.0)].into_iter().find(|&(from, _)| from == id).map_or(id, |(_, to)| to)
    }
}

/// The kernel calls the top of a mount 1, whichever directory it is.
#[derive(Clone, Default)]
pub struct Numbers {
    pub root: Arc<OnceLock<InodeId>>,
    /// For owners, and for groups.
    pub swaps: [Swap; 2],
}

impl Numbers {
    /// Stands for the top until that is known. No inode has this number.
    pub const UNKNOWN: InodeId = InodeId(0);

    pub fn root(&self) -> InodeId {
        self.root.get().copied().unwrap_or(Self::UNKNOWN)
    }

    pub fn ours(&self, number: INodeNo) -> InodeId {
        if number == INodeNo::ROOT { self.root() } else { InodeId(number.0) }
    }

    pub fn kernel(&self, id: InodeId) -> INodeNo {
        if id == self.root() || id == Self::UNKNOWN { INodeNo::ROOT } else { INodeNo(id.0) }
    }

    pub fn attributes(&self, Stat { id, inode, .. }: &Stat) -> FileAttr {
        let (size, allocated) =
            if inode.is_directory() { (DIRECTORY_BYTES, DIRECTORY_BYTES) } else { (inode.size, inode.allocated) };
        FileAttr { size, blocks: allocated.div_ceil(512), ..self.bare_attributes(*id, inode) }
    }

    fn bare_attributes(&self, id: InodeId, inode: &Inode) -> FileAttr {
        FileAttr {
            ino: self.kernel(id),
            size: 0,
            blocks: 0,
            atime: inode.atime.into(),
            mtime: inode.mtime.into(),
            ctime: inode.ctime.into(),
            crtime: inode.btime.into(),
            kind: file_type(inode.kind),
            perm: inode.mode,
            nlink: inode.links,
            uid: self.swaps[0].apply(inode.uid),
            gid: self.swaps[1].apply(inode.gid),
            rdev: inode.device,
            blksize: if inode.kind == Kind::File { IO_BYTES } else { DIRECTORY_BYTES as u32 },
            flags: 0,
        }
    }

    /// For listing a name whose attributes are not at hand. FUSE's way, a node id of 0, fuser would also write as
    /// the entry's inode number, which hides it. With an impossible size the kernel lists the name, takes nothing
    /// else, and forgets the lookup.
    pub fn withheld_attributes(&self, id: InodeId, kind: Kind) -> FileAttr {
        FileAttr { size: u64::MAX, ..self.bare_attributes(id, &Inode::new(kind, 0, 0, 0, Default::default())) }
    }
}

const KINDS: [(Kind, FileType, u32); 7] = [
    (Kind::File, FileType::RegularFile, libc::S_IFREG),
    (Kind::Directory, FileType::Directory, libc::S_IFDIR),
    (Kind::Symlink, FileType::Symlink, libc::S_IFLNK),
    (Kind::Fifo, FileType::NamedPipe, libc::S_IFIFO),
    (Kind::Socket, FileType::Socket, libc::S_IFSOCK),
    (Kind::CharDevice, FileType::CharDevice, libc::S_IFCHR),
    (Kind::BlockDevice, FileType::BlockDevice, libc::S_IFBLK),
];

fn file_type(kind: Kind) -> FileType {
    KINDS.iter().find(|row| row.0 == kind).map_or(FileType::RegularFile, |row| row.1)
}

pub fn kind_of_mode(mode: u32) -> Kind {
    KINDS.iter().find(|row| row.2 == mode & libc::S_IFMT).map_or(Kind::File, |row| row.0)
}

pub fn name(name: &OsStr) -> Result<Name, Refusal> {
    Name::new(name.as_bytes())
}

pub fn lock(owner: fuser::LockOwner, first: u64, last: u64, kind: i32, pid: u32) -> Lock {
    let kind = match kind {
        libc::F_RDLCK => LockKind::Read,
        libc::F_WRLCK => LockKind::Write,
        _ => LockKind::Unlock,
    };
    Lock { owner: owner.0, kind, first, last, pid }
}

pub fn lock_type(kind: LockKind) -> i32 {
    match kind {
        LockKind::Read => libc::F_RDLCK,
        LockKind::Write => libc::F_WRLCK,
        LockKind::Unlock => libc::F_UNLCK,
    }
}

/// `EIO` says nothing, so its cause goes to the log.
pub fn errno(error: Error) -> Errno {
    if error.errno() == libc::EIO {
        tracing::warn!("{error}");
    }
    Errno::from_i32(error.errno())
}
