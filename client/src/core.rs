//! What a client's calls and background tasks share, and the loop that every call runs in.

use crate::error::{Error, Result};
use crate::kernel::KernelCache;
use crate::state::{State, Stop, Upload};
use crate::stripes::Stripes;
use crate::{Environment, Options};
use dfs_common::clock::Clock;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Refusal, Rights};
use dfs_common::net::LeaderLink;
use dfs_common::threads::Threads;
use dfs_common::wire::session::{Hold, Part, Want};
use parking_lot::Mutex;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

pub struct Core {
    pub state: Mutex<State>,
    /// Anything that a call may wait for has happened.
    pub progress: Notify,
    pub leader: Arc<LeaderLink>,
    pub stripes: Arc<Stripes>,
    pub clock: Arc<dyn Clock>,
    pub threads: Threads,
    pub options: Options,
    pub rights: Rights,
    pub kernel: OnceLock<Arc<dyn KernelCache>>,
}

/// A time limit that starts at the first wait, so that a call that never waits never reads the timer.
pub struct Deadline {
    limit: Option<Duration>,
    at: Option<Instant>,
}

impl Deadline {
    pub fn after(limit: Option<Duration>) -> Self {
        Self { limit, at: None }
    }

    pub async fn bound<T>(&mut self, wait: impl Future<Output = T>) -> Result<T> {
        self.at = self.at.or_else(|| Instant::now().checked_add(self.limit?));
        match self.at {
            Some(at) if at <= Instant::now() => Err(Error::TimedOut),
            Some(at) => tokio::time::timeout_at(at, wait).await.map_err(|_| Error::TimedOut),
            None => Ok(wait.await),
        }
    }
}

/// Keeps an inode's extents cached while a call gathers them in several fetches.
struct Pin<'a>(&'a Core, InodeId);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.0.state.lock().cache.unpin(self.1);
    }
}

impl Core {
    pub fn new(world: Environment, metas: &[String], options: Options) -> (Arc<Self>, mpsc::UnboundedReceiver<Upload>) {
        let leader = Arc::new(LeaderLink::new(world.network, metas));
        // Writers wait while too many bytes are in this queue or on their way out of it.
        let (to_upload, uploads) = mpsc::unbounded_channel();
        let core = Self {
            state: Mutex::new(State::new(&options, world.clock.clone(), world.nonce, world.rights, to_upload)),
            progress: Notify::new(),
            stripes: Arc::new(Stripes::new(leader.clone(), world.rights.reads_all())),
            leader,
            clock: world.clock,
            threads: world.threads,
            options,
            rights: world.rights,
            kernel: OnceLock::new(),
        };
        (Arc::new(core), uploads)
    }

    pub fn deadline(&self) -> Deadline {
        Deadline::after(self.options.timeout)
    }

    /// Runs `step` once, under the lock, if the leases are in force.
    pub fn step<T>(
        &self,
        step: impl FnOnce(&mut State) -> std::result::Result<T, Stop>,
    ) -> std::result::Result<T, Stop> {
        self.state.lock().step(step)
    }

    /// Runs `step` until it succeeds or fails, fetching what it misses. Everything it has missed is asked for again
    /// each time, in one request, and no recall is served between the grant and the next run; so a step that needs
    /// several contended inodes still gets through.
    pub async fn run<T>(&self, mut step: impl FnMut(&mut State) -> std::result::Result<T, Stop>) -> Result<T> {
        let mut deadline = self.deadline();
        let (mut wants, mut pins, mut granted) = (Vec::<Want>::new(), Vec::<Pin>::new(), None);
        loop {
            let progress = self.progress.notified();
            let fetch = {
                let mut state = self.state.lock();
                let stepped = state.step(&mut step);
                if wants.is_empty() {
                    state.cache.count(&stepped);
                }
                let stop = match stepped {
                    Ok(value) => return Ok(value),
                    Err(stop) => stop,
                };
                let refused = granted.take().map(crate::session::Granted::into_refused).unwrap_or_default();
                match stop {
                    Stop::Fail(error) => return Err(error),
                    Stop::Wait => None,
                    Stop::Miss(want)
                        if want.hold == Hold::Exclusive && (self.rights.read_only || want.inode.is_frozen()) =>
                    {
                        return Err(Refusal::ReadOnly.into());
                    }
                    Stop::Miss(want) => {
                        // What was refused may be another part of the inode, for which this step no longer asks.
                        let refusal = refused.iter().find(|(inode, _)| *inode == want.inode).map(|&(_, why)| why);
                        if let Some(why) = refusal.filter(|&why| why == Refusal::Stale || wants == [want.clone()]) {
                            return Err(why.into());
                        }
                        if matches!(want.part, Part::Extents(_)) && pins.iter().all(|pin| pin.1 != want.inode) {
                            state.cache.pin(want.inode);
                            pins.push(Pin(self, want.inode));
                        }
                        wants.retain(|old| refusal.is_none() && !supersedes(&want, old));
                        wants.push(want.clone());
                        state.fetch(&want, &wants)
                    }
                }
            };
            match fetch {
                Some(reply) => granted = deadline.bound(reply).await?.ok(),
                None => deadline.bound(progress).await?,
            }
        }
    }

    /// Bounds a wait for the leader by the timeout, and ends it if the servers turn this client away.
    pub async fn await_leader<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            value = wait => Ok(value),
            barred = self.until(self.deadline(), |state| state.require_welcome().err()) => Err(barred?),
        }
    }

    /// Waits until `check` returns something. It needs no lease.
    pub async fn until<T>(&self, mut deadline: Deadline, mut check: impl FnMut(&mut State) -> Option<T>) -> Result<T> {
        loop {
            let progress = self.progress.notified();
            if let Some(value) = check(&mut self.state.lock()) {
                return Ok(value);
            }
            deadline.bound(progress).await?;
        }
    }
}

/// A step that moves through a file or a listing needs only its latest part.
fn supersedes(new: &Want, old: &Want) -> bool {
    let same_kind = match (&new.part, &old.part) {
        (Part::Entry { name, child }, Part::Entry { name: old_name, child: old_child }) => {
            name == old_name && child >= old_child
        }
        (_, Part::Attributes) => true,
        (new, old) => std::mem::discriminant(new) == std::mem::discriminant(old),
    };
    new.inode == old.inode && new.hold >= old.hold && same_kind
}
