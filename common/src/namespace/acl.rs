//! POSIX ACLs in Linux's xattr form. The kernel enforces them; this keeps them in step with the mode.

use super::{Inode, Refusal, require};
use bytes::Bytes;

pub const ACL_ACCESS: &[u8] = b"system.posix_acl_access";
pub const ACL_DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
/// A tag (2 bytes), permissions (2) and an id (4), all little-endian.
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

type NamedAcl = (&'static [u8], Option<Bytes>);

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions that mirror the mode's owner, group and other bits are.
    mode_offsets: [usize; 3],
}

impl Acl {
    fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let entries = bytes.strip_prefix(&HEADER).ok_or(Refusal::Invalid)?;
        require(entries.len() % ENTRY_BYTES == 0, Refusal::Invalid)?;
        let find = |tag: u8| {
            let index = entries.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0]);
            index.map(|index| HEADER.len() + index * ENTRY_BYTES + 2).ok_or(Refusal::Invalid)
        };
        let group = find(GROUP)?;
        Ok(Self { bytes: bytes.into(), mode_offsets: [find(OWNER)?, find(MASK).unwrap_or(group), find(OTHER)?] })
    }

    fn permissions(&self) -> u16 {
        self.mode_offsets.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    fn set_permissions(&mut self, mode: u16) {
        for (at, shift) in self.mode_offsets.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift) as u8 & 7;
        }
    }

    /// `None` if the mode says it all.
    fn unless_trivial(self) -> Option<Bytes> {
        (self.bytes.len() > HEADER.len() + 3 * ENTRY_BYTES).then(|| self.bytes.into())
    }
}

/// Whether a user in these groups, with no privileges, has all of `bits` on the inode.
pub fn permits(inode: &Inode, access: Option<&[u8]>, uid: u32, groups: &[u32], bits: u16) -> bool {
    let covers = |permissions: u16| permissions & bits == bits;
    let entries = access.and_then(|bytes| bytes.strip_prefix(&HEADER)).unwrap_or_default().as_chunks::<ENTRY_BYTES>().0;
    let matching = |tag: u8, id: Option<u32>| {
        let found =
            entries.iter().filter(move |entry| entry[0] == tag && id.is_none_or(|id| entry[4..] == id.to_le_bytes()));
        found.map(|entry| u16::from(entry[2]) & (inode.mode >> 3))
    };
    if uid == inode.uid {
        return covers(inode.mode >> 6);
    }
    if let Some(permissions) = matching(NAMED_USER, Some(uid)).next() {
        return covers(permissions);
    }
    let owning = groups.contains(&inode.gid).then(|| matching(GROUP, None).next().unwrap_or(inode.mode >> 3));
    let named = groups.iter().flat_map(|&gid| matching(NAMED_GROUP, Some(gid)));
    owning.into_iter().chain(named).map(covers).max().unwrap_or(covers(inode.mode))
}

/// The users that an ACL names, and the groups.
pub fn named_in_acl(access: &[u8]) -> [Vec<u32>; 2] {
    let entries = access.strip_prefix(&HEADER).unwrap_or_default().as_chunks::<ENTRY_BYTES>().0;
    let id = |&[.., a, b, c, d]: &[u8; ENTRY_BYTES]| u32::from_le_bytes([a, b, c, d]);
    [NAMED_USER, NAMED_GROUP].map(|tag| entries.iter().filter(|entry| entry[0] == tag).map(id).collect())
}

fn is_empty(value: &[u8]) -> bool {
    value.is_empty() || value == HEADER
}

/// Returns what to store, and sets the inode's permissions from it.
pub(super) fn set_access(value: &[u8], inode: &mut Inode, clear_set_gid: bool) -> Result<Option<Bytes>, Refusal> {
    if is_empty(value) {
        return Ok(None);
    }
    let acl = Acl::parse(value)?;
    inode.mode = inode.mode & if clear_set_gid { 0o5000 } else { 0o7000 } | acl.permissions();
    Ok(acl.unless_trivial())
}

/// Returns what to store.
pub(super) fn set_default(value: &[u8], inode: &Inode) -> Result<Option<Bytes>, Refusal> {
    if is_empty(value) {
        return Ok(None);
    }
    require(inode.is_directory(), Refusal::DefaultAclOnFile)?;
    Ok(Some(Acl::parse(value)?.bytes.into()))
}

pub(super) fn with_mode(access: &[u8], mode: u16) -> Result<Bytes, Refusal> {
    let mut acl = Acl::parse(access)?;
    acl.set_permissions(mode);
    Ok(acl.bytes.into())
}

/// Narrows a new inode's mode by its directory's default ACL, and returns the xattrs it starts with.
pub(super) fn inherit(default: Bytes, inode: &mut Inode) -> Result<[NamedAcl; 2], Refusal> {
    let mut acl = Acl::parse(&default)?;
    inode.mode &= 0o7000 | acl.permissions();
    acl.set_permissions(inode.mode);
    Ok([(ACL_ACCESS, acl.unless_trivial()), (ACL_DEFAULT, inode.is_directory().then_some(default))])
}
