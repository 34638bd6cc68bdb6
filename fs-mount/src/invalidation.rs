//! Makes the kernel drop an inode's attributes and pages.
//!
//! Dropping pages waits for page locks, and a request that holds one may be waiting for the very lease that is being
//! given back. So a release waits for the pages only while no such request waits. It is safe without: attributes
//! go first and at once, the kernel asks for them again before every `read`, and they are withheld until the pages
//! have gone. Only loads through a mapping can, for that moment, still see old bytes.

use crate::notifier::Notifier;
use crate::translate::Numbers;
use async_trait::async_trait;
use dfs_client::{KernelCache, Stale};
use dfs_common::clock::{Clock, SystemClock};
use dfs_common::ids::InodeId;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

const PAGES_LIMIT: Duration = Duration::from_secs(2);
const INTRODUCTION_POLL: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Shared {
    /// For each inode whose pages are being dropped: the latest request for that, and the latest done.
    rounds: Mutex<HashMap<InodeId, (u64, u64)>>,
    /// Requests that hold up the dropping of an inode's pages, and are themselves waiting.
    obstacles: Mutex<HashMap<InodeId, usize>>,
    changed: Notify,
    requests: std::sync::atomic::AtomicU64,
}

pub struct Invalidator {
    numbers: Numbers,
    notifier: OnceLock<Notifier>,
    shared: Arc<Shared>,
}

pub struct Obstacle(Arc<Shared>, InodeId);

impl Drop for Obstacle {
    fn drop(&mut self) {
        let mut obstacles = self.0.obstacles.lock();
        if let Some(count) = obstacles.remove(&self.1).filter(|&count| count > 1) {
            obstacles.insert(self.1, count - 1);
        }
    }
}

impl Invalidator {
    pub fn new(numbers: Numbers) -> Self {
        Self { numbers, notifier: OnceLock::new(), shared: Arc::default() }
    }

    pub fn connect(&self, notifier: Notifier) {
        let _ = self.notifier.set(notifier);
    }

    pub fn obstacle(&self, inode: InodeId) -> Obstacle {
        *self.shared.obstacles.lock().entry(inode).or_default() += 1;
        self.shared.changed.notify_waiters();
        Obstacle(self.shared.clone(), inode)
    }

    /// Runs on a thread of its own, since the kernel may block it. It fails only if the mount is gone.
    fn notify<T: Send + 'static>(
        &self,
        send: impl FnOnce(&Notifier) -> T + Send + 'static,
    ) -> impl Future<Output = Option<T>> + 'static {
        let task = self.notifier.get().cloned().map(|notifier| spawn_blocking(move || send(&notifier)));
        async { task?.await.ok() }
    }

    /// Drops attributes, and the pages in the range.
    pub async fn drop_range(&self, inode: InodeId, range: Range<u64>) {
        let number = self.numbers.kernel(inode);
        self.notify(move |kernel| kernel.invalidate(number, range)).await;
    }

    /// Raises the kernel's size. Stale pages must have gone, or it would show the zeros after their old end.
    pub async fn extend(&self, inode: InodeId, size: u64) {
        let number = self.numbers.kernel(inode);
        self.notify(move |kernel| kernel.extend(number, size)).await;
    }

    /// Starts dropping all pages. [`Self::settled`] waits for it.
    pub fn drop_pages(&self, inode: InodeId) {
        let mut rounds = self.shared.rounds.lock();
        let request = self.shared.requests.fetch_add(1, std::sync::atomic::Ordering::Relaxed) + 1;
        if let Some((requested, _)) = rounds.get_mut(&inode) {
            *requested = request;
            return;
        }
        if self.notifier.get().is_none() {
            return;
        }
        rounds.insert(inode, (request, request - 1));
        let (shared, number) = (self.shared.clone(), self.numbers.kernel(inode));
        drop(self.notify(move |kernel| {
            let mut serving = Some(request);
            while let Some(request) = serving {
                let _ = kernel.invalidate(number, 0..u64::MAX);
                let mut rounds = shared.rounds.lock();
                serving =
                    rounds.remove(&inode).map(|(requested, _)| requested).filter(|&requested| requested > request);
                rounds.extend(serving.map(|requested| (inode, (requested, request))));
                shared.changed.notify_waiters();
            }
        }));
    }

    pub fn is_settled(&self, inode: InodeId) -> bool {
        !self.shared.rounds.lock().contains_key(&inode)
    }

    /// Returns once the pages that were stale when it was called have gone.
    pub async fn settled(&self, inode: InodeId) {
        let Some((awaited, _)) = self.shared.rounds.lock().get(&inode).copied() else { return };
        self.until(|| self.shared.rounds.lock().get(&inode).is_none_or(|&(_, done)| done >= awaited)).await;
    }

    async fn until(&self, condition: impl Fn() -> bool) {
        loop {
            let changed = self.shared.changed.notified();
            if condition() {
                return;
            }
            changed.await;
        }
    }
}

#[async_trait]
impl KernelCache for Invalidator {
    async fn invalidate(&self, Stale { inode, pages, introduced_until }: Stale) {
        let number = self.numbers.kernel(inode);
        let attempt = move |kernel: &Notifier| {
            // An inode that the kernel has yet to take from a reply would keep that reply's attributes.
            matches!(kernel.invalidate(number, 0..0), Ok(false)) && SystemClock.now() < introduced_until
        };
        while self.notify(attempt).await == Some(true) {
            tokio::time::sleep(INTRODUCTION_POLL).await;
        }
        if pages {
            self.drop_pages(inode);
            let over = self.until(|| self.is_settled(inode) || self.shared.obstacles.lock().contains_key(&inode));
            let _ = tokio::time::timeout(PAGES_LIMIT, over).await;
        }
    }

    fn evicted(&self, inodes: Vec<InodeId>) {
        let numbers = self.numbers.clone();
        drop(self.notify(move |kernel| {
            inodes.into_iter().try_for_each(|id| kernel.invalidate(numbers.kernel(id), 0..0).map(drop))
        }));
    }
}
