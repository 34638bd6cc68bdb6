//! Gives a lease back: commit what was done under it, let the kernel's copies go, then release.

use crate::core::{Core, Deadline};
use crate::state::State;
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::wire::session::Hold;
use std::sync::Arc;
use std::time::Duration;

/// The kernel counts a name's life in timer ticks, and from when its caller next runs.
const KERNEL_SLACK: Duration = Duration::from_millis(30);
/// How long the kernel keeps no names of a directory, or attributes of a closed file, that another mount changes.
const INODE_CONTENDED: Duration = Duration::from_secs(10);
/// And no names of any directory, once a recall has had to wait for them: two mounts may be at work on one tree.
const MOUNT_CONTENDED: Duration = Duration::from_secs(3);

/// The longest that a recall waits for the kernel to repeat its reads.
const KEEP_LIMIT: Duration = Duration::from_secs(2);

impl Core {
    pub fn recall(self: &Arc<Self>, state: &mut State, inode: InodeId, keep: Hold) {
        let held = state.cache.node(inode).map_or(Hold::Nothing, |node| node.held);
        if held <= keep {
            state.session.skip_inode(inode);
            return state.session.release(vec![(inode, held)]);
        }
        self.begin_recall(state, inode, keep);
        if state.log.last_touching(inode).is_some() {
            state.log.urge();
        }
    }

    /// The client holds more than `keep`.
    pub fn begin_recall(self: &Arc<Self>, state: &mut State, inode: InodeId, keep: Hold) {
        state.seal(inode);
        if state.log.last_touching(inode).is_some() {
            state.cut();
        }
        let (Some(session), Some(node)) = (state.session.id, state.cache.node(inode)) else { return };
        let under_way = node.recalled_to;
        node.recalled_to = Some(under_way.map_or(keep, |earlier| earlier.min(keep)));
        if under_way.is_none() {
            tokio::spawn(self.clone().give_back(session, inode));
        }
    }

    /// Returns `None` early if the session ends, which drops all leases anyway.
    async fn give_back(self: Arc<Self>, session: SessionId, inode: InodeId) -> Option<()> {
        let current = |state: &State| state.session.id == Some(session) && !state.session.closed;
        let committed = |state: &mut State| (!current(state) || state.log.last_touching(inode).is_none()).then_some(());
        // The log gives up on a stripe that is urged and overdue, and on everything with the session.
        self.until(Deadline::after(None), committed).await.ok()?;

        let names_live = {
            let mut state = Some(self.state.lock()).filter(|state| current(state))?;
            let now = self.clock.now();
            let node = state.cache.node(inode)?;
            if node.is_staying() {
                self.finish(&mut state, inode, Hold::Shared);
                return Some(());
            }
            node.kernel.contended_until = now + INODE_CONTENDED;
            let names_live = (node.kernel.names_until + KERNEL_SLACK).since(now);
            if !names_live.is_zero() {
                state.cache.contended_until = now + MOUNT_CONTENDED;
            }
            names_live
        };
        if !names_live.is_zero() {
            tokio::time::sleep(names_live).await;
        }

        let began = self.clock.now();
        let stale = loop {
            {
                let (mut state, now) = (Some(self.state.lock()).filter(|state| current(state))?, self.clock.now());
                let kernel = &state.cache.node(inode)?.kernel;
                if (kernel.reader_holds == 0 && kernel.keep_until <= now) || now.since(began) > KEEP_LIMIT {
                    break state.cache.surrender(inode, now);
                }
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        };
        if let Some((kernel, stale)) = self.kernel.get().zip(stale) {
            kernel.invalidate(stale).await;
        }
        let mut state = Some(self.state.lock()).filter(|state| current(state))?;
        // A request that the invalidation overtook may be on its way until now.
        state.cache.node(inode)?.kernel.surrendered_at = self.clock.now();
        self.finish(&mut state, inode, Hold::Reference);
        Some(())
    }

    fn finish(&self, state: &mut State, inode: InodeId, keep: Hold) {
        if let Some(node) = state.cache.node(inode) {
            (node.held, node.recalled_to) = (keep, None);
        }
        state.session.release(vec![(inode, keep)]);
        if state.cache.is_outdated(inode) {
            state.drop_contents(inode);
        }
        self.progress.notify_waiters();
    }
}
