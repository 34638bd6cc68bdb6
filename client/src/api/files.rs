//! Opening, closing and syncing.

use crate::Client;
use crate::error::Result;
use crate::handles::Handle;
use crate::state::{State, Stop};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Refusal;
use dfs_common::wire::session::Hold;

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: Handle,
    /// The pages that a kernel has of the file are still right.
    pub keep_pages: bool,
}

impl State {
    /// Any hold keeps the inode alive, so opening needs no lease and recalls none.
    pub(super) fn open(&mut self, inode: InodeId, writable: bool) -> std::result::Result<Opened, Stop> {
        if writable && (self.cache.rights.read_only || inode.is_frozen()) {
            return Err(Refusal::ReadOnly.into());
        }
        if self.cache.node(inode).is_none() {
            self.cache.leased(inode, Hold::Shared)?;
        }
        let node = self.cache.node(inode).ok_or(Refusal::Stale)?;
        node.opens += 1;
        node.used_at = self.now;
        Ok(Opened { handle: self.handles.open(inode, writable), keep_pages: node.kernel.pages_fresh })
    }
}

impl Client {
    /// Opens a file or a directory. It stays usable until it is closed, even if its last name goes.
    pub async fn open(&self, inode: InodeId, writable: bool) -> Result<Opened> {
        self.core.run(|state| state.open(inode, writable)).await
    }

    /// What `close(2)` waits for: a writer's changes become durable, unless in writeback mode, and any loss of
    /// earlier writes is reported.
    pub async fn flush(&self, handle: Handle) -> Result<()> {
        let writes = {
            let mut state = self.core.state.lock();
            let file = state.handles.get(handle)?;
            let (inode, error) = (file.inode, file.error.clone());
            let writes = file.writable || std::mem::take(&mut file.created);
            if writes {
                state.seal(inode);
            }
            error.map_or(Ok(writes), Err)?
        };
        if writes && !self.core.options.writeback { self.make_durable(handle).await } else { Ok(()) }
    }

    /// Makes the file or directory durable; in writeback mode, with everything before it.
    pub async fn sync(&self, handle: Handle) -> Result<()> {
        let durable = self.make_durable(handle).await;
        let mut state = self.core.state.lock();
        let inode = state.handles.get(handle)?.inode;
        state.handles.take_unreported(inode).and(durable)
    }

    async fn make_durable(&self, handle: Handle) -> Result<()> {
        let last = {
            let mut state = self.core.state.lock();
            let inode = state.handles.get(handle)?.inode;
            state.seal(inode);
            state.cut_durably();
            let last = if state.log.is_ordered() { Some(state.log.last()) } else { state.log.last_touching(inode) };
            last.filter(|&last| state.log.is_pending(last))
        };
        let committed = match last {
            Some(last) => self.core.committed(last).await,
            None => Ok(()),
        };
        self.core.state.lock().handles.get(handle)?.error.clone().map_or(committed, Err)
    }

    /// Makes everything durable, and reports any loss that no call has yet reported.
    pub async fn sync_all(&self) -> Result<()> {
        self.core.drain(self.core.options.timeout).await
    }

    /// Ends the handle and the locks taken through it. It does not wait: see [`Self::flush`].
    pub fn close(&self, handle: Handle) {
        let mut state = self.core.state.lock();
        let Some(file) = state.handles.close(handle) else { return };
        for owner in file.lock_owners {
            drop(state.unlock_all(file.inode, owner));
        }
        if file.writable {
            state.seal(file.inode);
            state.cache.replace_head(file.inode, None);
        }
        let mut last = true;
        if let Some(node) = state.cache.node(file.inode) {
            node.opens -= 1;
            node.kernel.pages_fresh = node.cached().is_some();
            last = node.opens == 0;
        }
        if last {
            state.handles.new_files.remove(&file.inode);
        }
        if state.log.needs_cut() {
            state.cut();
        }
    }
}
