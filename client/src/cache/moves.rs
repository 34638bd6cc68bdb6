//! The leader moves a file's bytes without recalling its lease, so cached extents can point at shards that are gone.
//!
//! Such extents are dropped and fetched again; but not while this client is ahead of the server on that file.

use super::Cache;
use crate::core::Core;
use crate::state::State;
use dfs_common::ids::InodeId;
use dfs_common::wire::session::Hold;
use std::sync::Arc;

/// Counts the times that any inode's contents were begun afresh.
pub type Edition = u64;

impl Cache {
    pub fn mark_outdated(&mut self, id: InodeId) {
        if self.under(id, Hold::Shared).is_some() {
            self.outdated.insert(id);
        }
    }

    pub fn is_outdated(&self, id: InodeId) -> bool {
        self.outdated.contains(&id)
    }
}

impl State {
    pub fn trim_outdated(&mut self) {
        self.cache.outdated.clone().into_iter().for_each(|id| self.trim(id));
    }
}

impl Core {
    /// Sees to it that the file's extents are fetched again, even under a writer who never pauses. Those of a later
    /// edition than the one returned were read by the leader after this call.
    pub fn refresh(self: &Arc<Self>, state: &mut State, id: InodeId) -> Edition {
        let doubted = state.cache.editions;
        state.cache.mark_outdated(id);
        let exclusive = state.cache.node(id).is_some_and(|node| node.held == Hold::Exclusive);
        if exclusive && (state.dirty.get(id).is_some() || state.log.last_touching(id).is_some()) {
            self.begin_recall(state, id, Hold::Shared);
        } else {
            state.drop_contents(id);
        }
        doubted
    }
}
