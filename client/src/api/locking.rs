//! File locks across clients.

use crate::Client;
use crate::core::Core;
use crate::error::{Error, Result};
use crate::handles::Handle;
use crate::state::State;
use dfs_common::ids::InodeId;
use dfs_common::locks::{Lock, LockKind};
use dfs_common::namespace::Refusal;
use dfs_common::wire::session::{LockMode, LockOutcome};
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

const CANCEL_LIMIT: Duration = Duration::from_millis(500);
const OUTAGE_CHECK: Duration = Duration::from_millis(250);

/// Withdraws the request if its caller leaves without the answer.
struct Asked<'a>(&'a Core, u64);

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.0.state.lock().withdraw_lock(self.1);
    }
}

impl State {
    pub(super) fn unlock_all(&mut self, inode: InodeId, owner: u64) -> Option<oneshot::Receiver<LockOutcome>> {
        let all = Lock { owner, kind: LockKind::Unlock, first: 0, last: u64::MAX, pid: 0 };
        self.locks.holds_any(inode, owner).then(|| self.request_lock(inode, all, LockMode::Try).1)
    }
}

impl Client {
    /// Takes, changes or drops a lock, or fails with [`Error::Locked`].
    pub async fn try_lock(&self, handle: Handle, lock: Lock) -> Result<()> {
        self.ask(handle, lock, LockMode::Try, std::future::pending()).await?.map_or(Ok(()), |_| Err(Error::Locked))
    }

    /// Waits its turn for a lock, for as long as it takes or until `interrupt` completes.
    pub async fn lock(&self, handle: Handle, lock: Lock, interrupt: impl Future<Output = ()>) -> Result<()> {
        self.ask(handle, lock, LockMode::Wait, interrupt).await.map(drop)
    }

    /// A lock that stands in this one's way.
    pub async fn test_lock(&self, handle: Handle, lock: Lock) -> Result<Option<Lock>> {
        self.ask(handle, lock, LockMode::Test, std::future::pending()).await
    }

    /// Drops all of an owner's locks on the handle's file, as closing any descriptor of it does.
    pub async fn unlock_owner(&self, handle: Handle, owner: u64) -> Result<()> {
        let answer = {
            let mut state = self.core.state.lock();
            let file = state.handles.get(handle)?;
            // The handle may outlive this descriptor, and must not then take the owner's later locks with it.
            file.lock_owners.retain(|&other| other != owner);
            let inode = file.inode;
            state.unlock_all(inode, owner)
        };
        match answer {
            Some(answer) => self.core.await_leader(answer).await.map(drop),
            None => Ok(()),
        }
    }

    async fn ask(
        &self,
        handle: Handle,
        lock: Lock,
        mode: LockMode,
        interrupt: impl Future<Output = ()>,
    ) -> Result<Option<Lock>> {
        if lock.first > lock.last {
            return Err(Refusal::Invalid.into());
        }
        let (id, mut answer) = {
            let mut state = self.core.state.lock();
            let inode = state.handles.get(handle)?.inode;
            if lock.kind == LockKind::Unlock && !state.locks.holds_any(inode, lock.owner) {
                return Ok(None);
            }
            state.request_lock(inode, lock, mode)
        };
        let _asked = Asked(&self.core, id);
        let outcome = tokio::select! {
            biased;
            outcome = &mut answer => outcome.ok(),
            error = self.outage() => return Err(error),
            () = interrupt => {
                self.core.state.lock().cancel_lock(id);
                let answered = timeout(CANCEL_LIMIT, &mut answer).await;
                self.core.state.lock().withdraw_lock(id);
                answered.map_or_else(|_| answer.try_recv().ok(), |outcome| outcome.ok())
            }
        };
        match outcome.unwrap_or(LockOutcome::Cancelled) {
            LockOutcome::Granted if mode != LockMode::Test && lock.kind != LockKind::Unlock => {
                let mut state = self.core.state.lock();
                let owners = &mut state.handles.get(handle)?.lock_owners;
                owners.extend((!owners.contains(&lock.owner)).then_some(lock.owner));
                Ok(None)
            }
            LockOutcome::Granted => Ok(None),
            LockOutcome::Conflict(held) => Ok(Some(held)),
            LockOutcome::Deadlock => Err(Error::Deadlock),
            LockOutcome::Cancelled => Err(Error::Interrupted),
            LockOutcome::TooMany => Err(Error::TooManyLocks),
        }
    }

    /// Returns once the servers turn this client away, or the leader has been out of reach for the timeout, counted
    /// from this call at the earliest.
    async fn outage(&self) -> Error {
        let mut reached = self.now();
        while self.core.options.timeout.is_none_or(|limit| self.now().since(reached) < limit) {
            sleep(OUTAGE_CHECK).await;
            let state = self.core.state.lock();
            if let Err(barred) = state.require_welcome() {
                return barred;
            }
            if state.session.attached {
                reached = self.now();
            }
        }
        Error::TimedOut
    }
}
