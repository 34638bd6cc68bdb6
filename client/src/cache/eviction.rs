//! Lets go of holds that nobody asked for back: to stay within the budget, and so that orphans can be freed.

use super::{Cache, Cached, Node};
use crate::state::State;
use dfs_common::ids::InodeId;
use dfs_common::wire::session::Hold;
use std::time::Duration;

/// An estimate of a node's memory without its contents, containers included.
const NODE_BYTES: usize = 700;
/// Each round sorts the whole cache.
const EVICTION_PAUSE: Duration = Duration::from_millis(100);
/// The lookup and the open of one call are separate requests, and the inode must last from one to the other.
const JUST_USED: Duration = Duration::from_secs(3);

impl Cache {
    fn bytes(&self) -> usize {
        self.nodes.len() * NODE_BYTES + self.content_bytes
    }

    pub fn is_far_over_budget(&self) -> bool {
        self.bytes() > self.budget_bytes + self.budget_bytes / 4
    }

    fn remove(&mut self, id: InodeId) {
        self.distrust(id);
        self.lingering.remove(&id);
        self.nodes.remove(&id);
    }
}

impl State {
    fn is_settled(&self, id: InodeId, node: &Node) -> bool {
        node.recalled_to.is_none()
            && self.log.last_touching(id).is_none()
            && self.dirty.get(id).is_none()
            && !self.cache.pins.contains_key(&id)
    }

    /// Drops a node's entries or extents, unless changes depend on them. The lease stays.
    pub fn trim(&mut self, id: InodeId) {
        if self.cache.nodes.get(&id).is_some_and(|node| self.is_settled(id, node)) {
            self.drop_contents(id);
        }
    }

    /// The server must have all of this client's changes to the inode.
    pub fn drop_contents(&mut self, id: InodeId) {
        let Some(held) = self.cache.nodes.get(&id).map(|node| node.held) else { return };
        self.cache.edit_cached(id, |cached| *cached = Cached::new(cached.inode.clone()));
        // It lowers nothing, but a grant now on its way may be older than what was just dropped.
        self.session.release(vec![(id, held)]);
    }

    pub fn shrink_cache(&mut self) {
        if self.cache.bytes() <= self.cache.budget_bytes || self.now < self.cache.next_eviction {
            return;
        }
        self.cache.next_eviction = self.now + EVICTION_PAUSE;
        let settled = self.cache.nodes.iter().filter(|(id, node)| self.is_settled(**id, node));
        let mut oldest: Vec<_> = settled.map(|(&id, node)| (node.used_at, id)).collect();
        oldest.sort_unstable();
        let mut released = Vec::new();
        for (_, id) in oldest {
            if self.cache.bytes() <= self.cache.budget_bytes / 4 * 3 {
                break;
            }
            let node = &self.cache.nodes[&id];
            let kernel_until =
                node.kernel.attributes_until.max(node.kernel.names_until).max(node.used_at + EVICTION_PAUSE);
            if node.opens == 0 && kernel_until < self.now {
                self.cache.evicted.extend((node.kernel.lookups > 0 || id == InodeId::ROOT).then_some(id));
                self.cache.remove(id);
                released.push((id, Hold::Nothing));
            } else if node.cached().is_some_and(|cached| cached.bytes > 16 * NODE_BYTES) {
                self.trim(id);
            }
        }
        self.session.release(released);
    }

    pub fn release_unneeded(&mut self) {
        let mut released = Vec::new();
        for id in std::mem::take(&mut self.cache.lingering) {
            let Some(node) = self.cache.nodes.get(&id).filter(|node| node.may_linger()) else { continue };
            // A directory may be someone's working directory without being open. The kernel's forgetting it brings
            // it back here. A file that another mount removed is not kept so: the kernel may not look again for days.
            let kernel_decides = node.is_directory || (node.unlinked_here && node.cached().is_some());
            if self.cache.has_kernel && node.kernel.lookups > 0 && kernel_decides {
                continue;
            }
            let forgotten = self.cache.has_kernel && node.kernel.lookups == 0 && node.unlinked_here;
            let idle = self.now.since(node.used_at) > JUST_USED;
            if node.opens == 0 && (forgotten || idle) && self.is_settled(id, node) {
                self.cache.remove(id);
                released.push((id, Hold::Nothing));
            } else {
                self.cache.lingering.insert(id);
            }
        }
        self.session.release(released);
    }
}
