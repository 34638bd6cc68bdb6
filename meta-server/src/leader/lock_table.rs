//! The cluster's file locks, and who waits for them. Waiters are served in the order they came.

use dfs_common::ids::{InodeId, SessionId};
use dfs_common::locks::{Lock, LockKind, LockSet};
use dfs_common::wire::session::{LockMode, LockOutcome, MAX_LOCKS_PER_SESSION};
use std::collections::HashMap;

type Owner = (SessionId, u64);

/// Keeps a request's cost bounded, as a file's locks are searched in a line.
const MAX_LOCKS_PER_FILE: usize = 1 << 14;

#[derive(Clone, Copy)]
pub struct LockRequest {
    pub session: SessionId,
    pub id: u64,
    pub inode: InodeId,
    pub lock: Lock,
    pub mode: LockMode,
}

impl LockRequest {
    fn owned(&self) -> Lock<Owner> {
        self.lock.owned_by((self.session, self.lock.owner))
    }
}

pub type Answer = (LockRequest, LockOutcome);

#[derive(Default)]
pub struct LockTable {
    held: HashMap<InodeId, LockSet<Owner>>,
    counts: HashMap<SessionId, usize>,
    waiting: Vec<LockRequest>,
}

impl LockTable {
    /// The locks in the request's way.
    pub fn conflicts(&self, request: &LockRequest) -> Vec<Lock<Owner>> {
        let wanted = request.owned();
        self.held.get(&request.inode).map(|set| set.conflicts(&wanted).copied().collect()).unwrap_or_default()
    }

    pub fn waiting(&self) -> &[LockRequest] {
        &self.waiting
    }

    /// Returns the request's own answer, unless it waits, and those of the waiters that it let through.
    ///
    /// As on Linux, a request that no held lock excludes does not queue behind waiters: a reader's child would wait
    /// for a writer that waits for the reader.
    pub fn request(&mut self, request: LockRequest) -> Vec<Answer> {
        let outcome = match (self.conflicts(&request).first(), request.mode) {
            (None, LockMode::Test) => LockOutcome::Granted,
            (None, _) if self.is_full(&request) => LockOutcome::TooMany,
            (None, _) => {
                self.set(&request);
                return [vec![(request, LockOutcome::Granted)], self.serve_waiters()].concat();
            }
            (Some(_), LockMode::Wait) if self.would_deadlock(&request) => LockOutcome::Deadlock,
            (Some(_), LockMode::Wait) => {
                self.waiting.push(request);
                return Vec::new();
            }
            (Some(held), _) => {
                let pid = if held.owner.0 == request.session { held.pid } else { 0 };
                LockOutcome::Conflict(Lock { pid, ..held.owned_by(0) })
            }
        };
        vec![(request, outcome)]
    }

    fn is_full(&self, request: &LockRequest) -> bool {
        let on_file = self.held.get(&request.inode).map_or(0, |set| set.locks().len());
        let of_session = self.counts.get(&request.session).copied().unwrap_or(0);
        request.lock.kind != LockKind::Unlock && (on_file >= MAX_LOCKS_PER_FILE || of_session >= MAX_LOCKS_PER_SESSION)
    }

    /// Records a lock without looking for conflicts.
    pub fn set(&mut self, request: &LockRequest) {
        let set = self.held.entry(request.inode).or_default();
        let before = set.locks().len();
        set.set(request.owned());
        let count = self.counts.entry(request.session).or_default();
        *count = (*count + set.locks().len()).saturating_sub(before);
        if set.locks().is_empty() {
            self.held.remove(&request.inode);
        }
    }

    fn would_deadlock(&self, request: &LockRequest) -> bool {
        let holders = |request: &LockRequest| self.conflicts(request).into_iter().map(|held| held.owner);
        let mut awaited: Vec<Owner> = holders(request).collect();
        let mut next = 0;
        while let Some(&owner) = awaited.get(next) {
            if owner == request.owned().owner {
                return true;
            }
            for further in self.waiting.iter().filter(|waiter| waiter.owned().owner == owner).flat_map(holders) {
                if !awaited.contains(&further) {
                    awaited.push(further);
                }
            }
            next += 1;
        }
        false
    }

    pub fn serve_waiters(&mut self) -> Vec<Answer> {
        let mut served = Vec::new();
        // Starts over after each, since a grant can also weaken what its owner held.
        while let Some(index) = self.waiting.iter().position(|waiter| self.conflicts(waiter).is_empty()) {
            let waiter = self.waiting.remove(index);
            self.set(&waiter);
            served.push((waiter, LockOutcome::Granted));
        }
        served
    }

    pub fn cancel(&mut self, session: SessionId, id: u64) -> Option<LockRequest> {
        let index = self.waiting.iter().position(|waiter| (waiter.session, waiter.id) == (session, id))?;
        Some(self.waiting.remove(index))
    }

    /// The caller serves the waiters afterwards.
    pub fn release_all(&mut self, session: SessionId) {
        self.waiting.retain(|waiter| waiter.session != session);
        if self.counts.remove(&session).is_some() {
            self.held.retain(|_, set| {
                set.retain_owners(|owner| owner.0 != session);
                !set.locks().is_empty()
            });
        }
    }
}
