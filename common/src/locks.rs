//! Byte-range locks on one file, with the splitting and merging of `fcntl`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    Unlock,
    Read,
    Write,
}

/// `O` says who owns it: a number within one session, and a session with that number at the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock<O = u64> {
    pub owner: O,
    pub kind: LockKind,
    pub first: u64,
    /// Inclusive.
    pub last: u64,
    pub pid: u32,
}

impl<O: PartialEq> Lock<O> {
    pub fn owned_by<P>(self, owner: P) -> Lock<P> {
        Lock { owner, kind: self.kind, first: self.first, last: self.last, pid: self.pid }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    fn excludes(&self, other: &Self) -> bool {
        use LockKind::{Read, Write};
        self.owner != other.owner
            && self.overlaps(other)
            && matches!((self.kind, other.kind), (Write, Read | Write) | (Read, Write))
    }
}

/// No two locks of one owner overlap.
#[derive(Clone, Debug)]
pub struct LockSet<O = u64>(Vec<Lock<O>>);

impl<O> Default for LockSet<O> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<O: Copy + PartialEq> LockSet<O> {
    pub fn locks(&self) -> &[Lock<O>] {
        &self.0
    }

    pub fn conflicts<'a>(&'a self, wanted: &'a Lock<O>) -> impl Iterator<Item = &'a Lock<O>> {
        self.0.iter().filter(|held| held.excludes(wanted))
    }

    /// Whether the lock's owner already holds every byte of it, in either kind.
    pub fn covers(&self, lock: &Lock<O>) -> bool {
        let own = self.0.iter().filter(|held| held.owner == lock.owner && held.overlaps(lock));
        let bytes = |first: u64, last: u64| u128::from(last - first) + 1;
        own.map(|held| bytes(held.first.max(lock.first), held.last.min(lock.last))).sum::<u128>()
            == bytes(lock.first, lock.last)
    }

    /// Replaces what the owner holds in the range. The caller has ruled out conflicts.
    pub fn set(&mut self, mut lock: Lock<O>) {
        let mut kept = Vec::with_capacity(self.0.len() + 2);
        let asked = lock;
        for held in self.0.drain(..) {
            let touches = held.first <= asked.last.saturating_add(1) && asked.first <= held.last.saturating_add(1);
            if held.owner != asked.owner || !touches {
                kept.push(held);
            } else if held.kind == asked.kind {
                lock.first = lock.first.min(held.first);
                lock.last = lock.last.max(held.last);
            } else {
                if held.first < asked.first {
                    kept.push(Lock { last: asked.first - 1, ..held });
                }
                if held.last > asked.last {
                    kept.push(Lock { first: asked.last + 1, ..held });
                }
            }
        }
        if lock.kind != LockKind::Unlock {
            kept.push(lock);
        }
        self.0 = kept;
    }

    pub fn retain_owners(&mut self, mut keep: impl FnMut(O) -> bool) {
        self.0.retain(|held| keep(held.owner));
    }
}
