//! Runs the namespace rules over the cache.

use super::{Cache, Cached, Node};
use crate::state::Stop;
use bytes::Bytes;
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{self, Change, Effect, Entry, Extent, Inode, Name, Op, View};
use dfs_common::wire::session::Hold;
use std::cell::RefCell;
use std::ops::Range;

/// Shows an inode only under the lease that the operation needs on it.
struct Leased<'a> {
    cache: &'a Cache,
    op: &'a Op,
    touches: RefCell<Vec<InodeId>>,
}

impl Leased<'_> {
    /// A lease that a change only reads under must also outlast its commit, so it cannot be one that is on its way out.
    fn need(&self, id: InodeId) -> Result<Hold, Stop> {
        if self.cache.is_recalling(id) {
            return Err(Stop::Wait);
        }
        let mut touches = self.touches.borrow_mut();
        if !touches.contains(&id) {
            touches.push(id);
        }
        Ok(if self.op.changed().any(|changed| changed == id) { Hold::Exclusive } else { Hold::Shared })
    }
}

impl View for Leased<'_> {
    type Error = Stop;

    fn inode(&self, id: InodeId) -> Result<Inode, Stop> {
        Ok(self.cache.leased(id, self.need(id)?)?.inode.clone())
    }

    fn entry(&self, dir: InodeId, name: &Name) -> Result<Option<Entry>, Stop> {
        self.cache.child(dir, self.need(dir)?, name, Hold::Nothing)
    }

    fn extents(&self, id: InodeId, range: Range<u64>) -> Result<Vec<Extent>, Stop> {
        Ok(self.cache.mapped(id, self.need(id)?, range.clone())?.extents(range).cloned().collect())
    }

    fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Option<Bytes>, Stop> {
        Ok(self.cache.xattrs(id, self.need(id)?)?.get(name).cloned())
    }
}

impl Cache {
    /// The change's effects, and every inode that it reads or changes.
    pub fn plan(&self, change: &Change) -> Result<(Vec<Effect>, Vec<InodeId>), Stop> {
        let view =
            Leased { cache: self, op: &change.op, touches: RefCell::new(change.op.created().into_iter().collect()) };
        Ok((namespace::plan(&view, change, self.rights)?, view.touches.into_inner()))
    }

    pub fn apply(&mut self, effects: Vec<Effect>, now: Moment) {
        for effect in effects {
            match effect {
                Effect::AddInode(id, inode) => {
                    let mut node = Node {
                        held: Hold::Exclusive,
                        used_at: now,
                        unlinked_here: inode.links == 0,
                        ..Node::default()
                    };
                    node.kernel.pages_fresh = true;
                    self.nodes.insert(id, node);
                    self.edit(id, |cached| *cached = Some(Box::new(Cached::new(inode))));
                }
                Effect::PutInode(id, inode) => {
                    self.note_errand(super::Errand::Change, id);
                    if let Some(node) = self.nodes.get_mut(&id) {
                        let was_linked = node.cached().is_some_and(|cached| cached.inode.links > 0);
                        node.unlinked_here = inode.links == 0 && (was_linked || node.unlinked_here);
                        node.used_at = now;
                    }
                    self.edit_cached(id, |cached| cached.inode = inode);
                }
                Effect::PutEntry(dir, name, entry) => self.edit_cached(dir, |cached| cached.put_entry(name, entry)),
                Effect::RemoveEntry(dir, name, _) => self.edit_cached(dir, |cached| cached.remove_entry(&name)),
                Effect::PutExtent(id, extent) => self.edit_cached(id, |cached| {
                    cached.replace_head(None);
                    cached.put_extent(extent);
                }),
                Effect::RemoveExtent(id, extent) => self.edit_cached(id, |cached| {
                    cached.replace_head(None);
                    cached.remove_extent(&extent);
                }),
                Effect::RemoveAllExtents(id) => self.edit_cached(id, Cached::remove_all_extents),
                Effect::PutXattr(id, name, value) => self.edit_cached(id, |cached| cached.put_xattr(name, value)),
            }
        }
    }
}
