//! The namespace rules, written once.
//!
//! [`plan`] turns a change into its effects, reading through a [`View`] and writing nothing. The metadata server
//! runs it over its store; a client runs it over its cache, under leases, and gets the same effects.

mod acl;
mod attributes;
mod change;
mod contents;
mod extent;
mod names;
mod records;
mod refusal;
mod rename;
mod rights;
#[cfg(test)]
mod rights_tests;
mod xattrs;

pub use acl::{ACL_ACCESS, ACL_DEFAULT, named_in_acl, permits};
pub use change::{Actor, AttrPatch, Change, NewInode, Op, Rename, RenameMode, SetXattr, XattrMode};
pub use extent::{Encoding, Extent, MAX_INLINE_BYTES, Source};
pub use records::{Entry, Inode, Kind, MAX_FILE_BYTES, MAX_NAME_BYTES, Name, SNAPSHOTS, STICKY, Xattrs};
pub use refusal::Refusal;
pub use rights::{MAX_GROUPS, Person, READ, Rights, SEARCH, WRITE};
pub use xattrs::CAPABILITY;

use crate::clock::Timestamp;
use crate::ids::InodeId;
use bytes::Bytes;
use std::ops::Range;

/// What the rules may read.
pub trait View {
    type Error: From<Refusal>;

    fn inode(&self, id: InodeId) -> Result<Inode, Self::Error>;
    fn entry(&self, dir: InodeId, name: &Name) -> Result<Option<Entry>, Self::Error>;
    /// The extents that overlap `range`, whole and in order.
    fn extents(&self, id: InodeId, range: Range<u64>) -> Result<Vec<Extent>, Self::Error>;
    fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Option<Bytes>, Self::Error>;
}

/// One write to the namespace. They apply in order.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// A new inode, with no entries, extents or xattrs.
    AddInode(InodeId, Inode),
    PutInode(InodeId, Inode),
    PutEntry(InodeId, Name, Entry),
    RemoveEntry(InodeId, Name, Entry),
    PutExtent(InodeId, Extent),
    RemoveExtent(InodeId, Extent),
    /// Spares a client from fetching extents only to drop them.
    RemoveAllExtents(InodeId),
    /// A name, and its value or `None` to remove it.
    PutXattr(InodeId, Bytes, Option<Bytes>),
}

/// Whether the inodes that the change names are within the credential's reach is for whoever leases them to judge.
pub fn plan<V: View>(view: &V, change: &Change, rights: Rights) -> Result<Vec<Effect>, V::Error> {
    require(!change.op.changed().any(InodeId::is_frozen), Refusal::ReadOnly)?;
    let is_edit = !matches!(change.op, Op::Create { .. } | Op::Link { .. } | Op::Remove { .. } | Op::Rename(_));
    let mut plan = Plan::new(view, rights, change.time, is_edit.then(|| rights.actor(change.by).uid))?;
    match &change.op {
        Op::Create { dir, name, inode, new } => plan.create(*dir, name.as_ref(), *inode, new),
        Op::Link { dir, name, inode } => plan.link(*dir, name, *inode),
        Op::Remove { dir, name, inode, directory } => plan.remove(*dir, name, *inode, *directory),
        Op::Rename(rename) => plan.rename(rename),
        Op::SetAttr { inode, patch } => plan.set_attr(*inode, patch),
        Op::SetXattr(set) => plan.set_xattr(set),
        Op::DropPrivileges { inode, set_id } => plan.drop_privileges(*inode, *set_id),
        Op::Write { inode, extent } => plan.write(*inode, extent),
        Op::Allocate { inode, range, zero, extend } => plan.allocate(*inode, range.clone(), *zero, *extend),
        Op::CopyRange { from, range, to, offset } => plan.copy_range(*from, range.clone(), *to, *offset),
        Op::SetPolicy { dir, patch } => plan.set_policy(*dir, *patch),
    }?;
    Ok(plan.effects)
}

/// Gives an inode from the trash a name again. Only the servers know whose trash it is in, so this is no [`Op`].
pub fn plan_revival<V: View>(
    view: &V,
    (dir, name): (InodeId, &Name),
    inode: InodeId,
    time: Timestamp,
    rights: Rights,
) -> Result<Vec<Effect>, V::Error> {
    require(!dir.is_frozen(), Refusal::ReadOnly)?;
    let mut plan = Plan::new(view, rights, time, None)?;
    plan.revive(dir, name, inode).map(|()| plan.effects)
}

/// The rules are methods of this, one file for each kind. Its view does not show its own effects.
struct Plan<'a, V> {
    view: &'a V,
    rights: Rights,
    now: Timestamp,
    editor: Option<u32>,
    effects: Vec<Effect>,
}

fn require(condition: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(otherwise) }
}

impl<'a, V: View> Plan<'a, V> {
    fn new(view: &'a V, rights: Rights, now: Timestamp, editor: Option<u32>) -> Result<Self, Refusal> {
        require(!rights.read_only, Refusal::ReadOnly)?;
        Ok(Self { view, rights, now, editor, effects: Vec::with_capacity(4) })
    }

    fn put_changed(&mut self, id: InodeId, inode: Inode) {
        self.effects.push(Effect::PutInode(id, Inode { ctime: self.now, edited_by: self.editor, ..inode }));
    }

    fn put_modified(&mut self, id: InodeId, inode: Inode) {
        self.put_changed(id, Inode { mtime: self.now, ..inode });
    }
}
