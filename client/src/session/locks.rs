//! This client's file locks, kept so that a new leader can be told of them.
//!
//! The record never claims more than the leader has granted: a lock is added when granted, and weakened when the
//! request to weaken it is sent. So two sessions never reclaim conflicting locks.

use super::Session;
use crate::state::State;
use dfs_common::ids::InodeId;
use dfs_common::locks::{Lock, LockKind, LockSet};
use dfs_common::wire::session::{LockMode, LockOutcome, MAX_LOCK_REQUESTS_IN_FLIGHT, Up};
use std::collections::{BTreeMap, BTreeSet};
use tokio::sync::oneshot;

struct Request {
    inode: InodeId,
    lock: Lock,
    mode: LockMode,
    cancelled: bool,
    caller: oneshot::Sender<LockOutcome>,
}

#[derive(Default)]
pub struct Locks {
    held: BTreeMap<InodeId, LockSet>,
    requests: BTreeMap<u64, Request>,
    last_id: u64,
}

impl Locks {
    pub(super) fn held(&self) -> Vec<(InodeId, Lock)> {
        self.held.iter().flat_map(|(&inode, set)| set.locks().iter().map(move |&lock| (inode, lock))).collect()
    }

    pub fn holds_any(&self, inode: InodeId, owner: u64) -> bool {
        self.held.get(&inode).is_some_and(|set| set.locks().iter().any(|lock| lock.owner == owner))
    }

    fn record(&mut self, inode: InodeId, lock: Lock) {
        let set = self.held.entry(inode).or_default();
        set.set(lock);
        if set.locks().is_empty() {
            self.held.remove(&inode);
        }
    }

    pub(super) fn answered(&mut self, id: u64, outcome: LockOutcome) {
        let Some(request) = self.requests.remove(&id) else { return };
        if outcome == LockOutcome::Granted && request.mode != LockMode::Test {
            self.record(request.inode, request.lock);
        }
        let _ = request.caller.send(outcome);
    }

    pub(super) fn resend(&mut self, session: &mut Session) {
        self.requests.retain(|_, request| !request.cancelled);
        for (&id, &Request { inode, lock, mode, .. }) in &self.requests {
            session.send(Up::Lock { id, inode, lock, mode });
        }
    }

    /// Returns the files that were locked. Requests carry over to the next session.
    pub(super) fn lose_all(&mut self) -> BTreeSet<InodeId> {
        std::mem::take(&mut self.held).into_keys().collect()
    }
}

impl State {
    /// Returns the request's id, and where its answer comes; that fails if the request is withdrawn.
    pub fn request_lock(
        &mut self,
        inode: InodeId,
        lock: Lock,
        mode: LockMode,
    ) -> (u64, oneshot::Receiver<LockOutcome>) {
        let (caller, answer) = oneshot::channel();
        self.locks.last_id += 1;
        let id = self.locks.last_id;
        if lock.kind != LockKind::Unlock && self.locks.requests.len() >= MAX_LOCK_REQUESTS_IN_FLIGHT {
            let _ = caller.send(LockOutcome::TooMany);
            return (id, answer);
        }
        let weakens = match lock.kind {
            LockKind::Unlock => true,
            LockKind::Read => self.locks.held.get(&inode).is_some_and(|set| set.covers(&lock)),
            LockKind::Write => false,
        };
        if weakens && mode != LockMode::Test {
            self.locks.record(inode, lock);
        }
        self.locks.requests.insert(id, Request { inode, lock, mode, cancelled: false, caller });
        self.session.send(Up::Lock { id, inode, lock, mode });
        (id, answer)
    }

    /// Asks the leader to end a wait. It may grant the lock first.
    pub fn cancel_lock(&mut self, id: u64) {
        if let Some(request) = self.locks.requests.get_mut(&id) {
            request.cancelled = true;
            self.session.send(Up::CancelLock { id });
        }
    }

    /// Drops a request that has no answer yet. Attaching afresh undoes whatever the leader has made of it.
    pub fn withdraw_lock(&mut self, id: u64) {
        if self.locks.requests.remove(&id).is_some() {
            self.session.hang_up();
        }
    }
}
