//! WebDAV's locks. One on a file also holds the filesystem's lock on it, so mounts and other gateways see it.
//!
//! Tokens, and locks on folders, live only in this process.

use super::Visit;
use crate::problem::{Answer, Problem};
use dav_server::davpath::DavPath;
use dav_server::ls::{DavLock, DavLockSystem, LsFuture};
use dfs_client::paths::{File, Lock, OpenOptions};
use futures::FutureExt;
use futures::future::ready;
use parking_lot::Mutex;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::Notify;
use xmltree::Element;

const MAX_LOCKS: usize = 4096;
const MAX_OF_ONE_USER: usize = 256;
const MAX_OWNER_BYTES: usize = 4096;
const LONGEST: Duration = Duration::from_secs(3600);

struct Held {
    lock: DavLock,
    path: PathBuf,
    ends: Instant,
    /// Shared locks on one file share it.
    file: Option<Arc<File>>,
}

#[derive(Default)]
pub struct Locks {
    held: Mutex<Vec<Held>>,
    changed: Notify,
}

impl Held {
    fn covers(&self, path: &Path) -> bool {
        self.path == path || (self.lock.deep && path.starts_with(&self.path))
    }

    fn bears_on(&self, path: &Path, deep: bool) -> bool {
        self.covers(path) || (deep && self.path.starts_with(path))
    }

    fn last_for(&mut self, timeout: Option<Duration>) {
        let timeout = timeout.unwrap_or(LONGEST).min(LONGEST);
        (self.lock.timeout, self.lock.timeout_at) = (Some(timeout), Some(SystemTime::now() + timeout));
        self.ends = Instant::now() + timeout;
    }

    fn kind(&self) -> Lock {
        if self.lock.shared { Lock::Read } else { Lock::Write }
    }
}

impl Locks {
    pub async fn keep_expiring(&self) {
        loop {
            let next = {
                let mut held = self.held.lock();
                held.retain(|one| Instant::now() < one.ends);
                held.iter().map(|one| one.ends).min().unwrap_or(Instant::now() + LONGEST)
            };
            let _ = tokio::time::timeout_at(next.into(), self.changed.notified()).await;
        }
    }

    fn kind_at(&self, path: &Path) -> Option<Lock> {
        self.held.lock().iter().find(|one| one.path == path).map(Held::kind)
    }

    fn attach(&self, path: &Path, file: File) {
        let file = Arc::new(file);
        self.held.lock().iter_mut().filter(|one| one.path == path).for_each(|one| one.file = Some(file.clone()));
    }

    /// The filesystem's lock is gone when it returns.
    async fn release(&self, is_chosen: impl Fn(&Held) -> bool) -> bool {
        let released: Vec<_> = self.held.lock().extract_if(.., |one| is_chosen(one)).collect();
        let any = !released.is_empty();
        for file in released.into_iter().filter_map(|one| Arc::into_inner(one.file?)) {
            let _ = file.close().await;
        }
        any
    }
}

/// It stands for one that somebody has on a mount, or through another gateway.
fn foreign(path: &DavPath) -> DavLock {
    let (token, path) = (String::new(), Box::new(path.clone()));
    DavLock { token, path, principal: None, owner: None, timeout_at: None, timeout: None, shared: false, deep: false }
}

fn new_token() -> String {
    let hex = format!("{:032x}", rand::random::<u128>());
    format!("urn:uuid:{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

impl Visit {
    /// Returns whether it got the filesystem's lock, or needs none.
    async fn hold(&self, path: &Path) -> Answer<bool> {
        let locks = &self.gateway.locks;
        let file = match self.fs.open(path, OpenOptions::new().write(true)).await {
            Err(error) if [libc::ENOENT, libc::EISDIR].contains(&error.errno()) => return Ok(true),
            file => file?,
        };
        let is_locked = file.try_lock(locks.kind_at(path).unwrap_or(Lock::Write)).await?;
        if is_locked {
            locks.attach(path, file);
        }
        Ok(is_locked)
    }

    pub(super) async fn hold_new_file(&self, path: &Path) {
        if let Err(problem) = self.hold(path).await {
            tracing::warn!("a WebDAV lock does not hold on mounts: {problem}");
        }
    }

    /// A new version is a new inode, so it is locked before it takes the old one's place.
    pub(super) async fn publish_under_locks(&self, draft: File, path: &Path, replace: bool) -> Answer<()> {
        let holders: Vec<_> = self
            .gateway
            .locks
            .held
            .lock()
            .iter()
            .filter(|one| one.covers(path))
            .map(|one| one.lock.principal.clone())
            .collect();
        if (!holders.is_empty() && !holders.contains(&Some(self.user.clone()))) || self.is_locked_elsewhere(path).await
        {
            return Err(Problem::forbidden("someone has locked the file meanwhile"));
        }
        if let Some(kind) = self.gateway.locks.kind_at(path).filter(|_| replace) {
            draft.try_lock(kind).await?.then_some(()).ok_or_else(Problem::unexpected)?;
            self.fs.publish(&draft, path, replace, None).await?;
            self.gateway.locks.attach(path, draft);
            return Ok(());
        }
        Ok(self.fs.publish(&draft, path, replace, None).await?)
    }

    async fn is_locked_elsewhere(&self, path: &Path) -> bool {
        match self.fs.open(path, OpenOptions::new().read(true)).await {
            Ok(file) if self.gateway.locks.kind_at(path).is_none() => file.is_locked().await.unwrap_or(true),
            _ => false,
        }
    }
}

impl DavLockSystem for Visit {
    fn lock(
        &self,
        path: &DavPath,
        principal: Option<&str>,
        owner: Option<&Element>,
        timeout: Option<Duration>,
        shared: bool,
        deep: bool,
    ) -> LsFuture<'_, Result<DavLock, DavLock>> {
        let owner = owner.filter(|owner| format!("{owner:?}").len() <= MAX_OWNER_BYTES).cloned().map(Box::new);
        let lock =
            DavLock { token: new_token(), principal: principal.map(Into::into), owner, shared, deep, ..foreign(path) };
        let (locks, path) = (&self.gateway.locks, path.as_pathbuf());
        let mut new = Held { lock, path: path.clone(), ends: Instant::now(), file: None };
        new.last_for(timeout);
        let (lock, mut held) = (new.lock.clone(), locks.held.lock());
        let own = held.iter().filter(|one| one.lock.principal == lock.principal).count();
        let conflicts = |one: &Held| one.bears_on(&path, deep) && !(shared && one.lock.shared);
        if own >= MAX_OF_ONE_USER || held.len() >= MAX_LOCKS || held.iter().any(conflicts) {
            return ready(Err(lock)).boxed();
        }
        held.push(new);
        locks.changed.notify_one();
        Box::pin(async move {
            if self.hold(&path).await.unwrap_or(false) {
                return Ok(lock);
            }
            locks.release(|one| one.lock.token == lock.token).await;
            Err(lock)
        })
    }

    fn unlock(&self, path: &DavPath, token: &str) -> LsFuture<'_, Result<(), ()>> {
        let (path, token) = (path.as_pathbuf(), token.to_string());
        // Everyone who can list a file sees its lock's token.
        let is_it = move |one: &Held| {
            one.lock.token == token && one.covers(&path) && one.lock.principal.as_ref() == Some(&self.user)
        };
        self.gateway.locks.release(is_it).map(|any| any.then_some(()).ok_or(())).boxed()
    }

    fn refresh(&self, path: &DavPath, token: &str, timeout: Option<Duration>) -> LsFuture<'_, Result<DavLock, ()>> {
        let mut held = self.gateway.locks.held.lock();
        let found = held.iter_mut().find(|one| one.lock.token == token && one.covers(&path.as_pathbuf()));
        let renewed = found.ok_or(()).map(|one| {
            one.last_for(timeout);
            one.lock.clone()
        });
        self.gateway.locks.changed.notify_one();
        ready(renewed).boxed()
    }

    fn check(
        &self,
        path: &DavPath,
        principal: Option<&str>,
        anyone: bool,
        deep: bool,
        tokens: &[String],
    ) -> LsFuture<'_, Result<(), DavLock>> {
        let (elsewhere, path, held) = (foreign(path), path.as_pathbuf(), self.gateway.locks.held.lock());
        let is_shown =
            |one: &Held| tokens.contains(&one.lock.token) && (anyone || one.lock.principal.as_deref() == principal);
        let is_met = |one: &Held| {
            is_shown(one) || (one.lock.shared && held.iter().any(|other| is_shown(other) && other.covers(&one.path)))
        };
        if let Some(unmet) = held.iter().find(|one| one.bears_on(&path, deep) && !is_met(one)) {
            return ready(Err(unmet.lock.clone())).boxed();
        }
        // With `anyone`, the library only asks whether a token is good.
        let is_good = !anyone || held.iter().any(|one| is_shown(one) && one.covers(&path));
        Box::pin(async move { if !is_good || self.is_locked_elsewhere(&path).await { Err(elsewhere) } else { Ok(()) } })
    }

    fn discover(&self, path: &DavPath) -> LsFuture<'_, Vec<DavLock>> {
        let (path, held) = (path.as_pathbuf(), self.gateway.locks.held.lock());
        ready(held.iter().filter(|one| one.covers(&path)).map(|one| one.lock.clone()).collect()).boxed()
    }

    fn delete(&self, path: &DavPath) -> LsFuture<'_, Result<(), ()>> {
        let path = path.as_pathbuf();
        self.gateway.locks.release(move |one| one.path.starts_with(&path)).map(|_| Ok(())).boxed()
    }
}
