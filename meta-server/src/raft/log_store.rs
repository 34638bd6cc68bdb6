//! The Raft log. Appends are written at once and synced by a thread, so one sync serves all that are waiting.

use super::{Types, stored};
use dfs_common::kv::{Edit, Kv};
use dfs_common::threads::Threads;
use dfs_common::{MIB, codec};
use openraft::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use tokio::sync::{mpsc, watch};

pub(super) const VOTE: &[u8] = b"vote";
pub(super) const PURGED: &[u8] = b"purged";
const TAIL_BYTES: usize = 8 * MIB;
/// For one round of replication; a larger entry goes alone.
const READ_BYTES: usize = 2 * MIB;
const SYNC_QUEUE_LEN: usize = 4096;

pub(super) fn key(index: u64) -> Vec<u8> {
    [&b"e"[..], &index.to_be_bytes()].concat()
}

pub(super) fn purged(kv: &dyn Kv) -> io::Result<Option<stored::LogId>> {
    kv.load(PURGED)
}

/// The newest entries, which are about to be applied and replicated.
#[derive(Default)]
struct Tail {
    entries: VecDeque<stored::Entry>,
    bytes: usize,
}

impl Tail {
    fn get(&self, index: u64) -> Option<stored::Entry> {
        let position = index.checked_sub(self.entries.front()?.id.index)?;
        self.entries.get(position as usize).filter(|entry| entry.id.index == index).cloned()
    }

    fn drop_up_to(&mut self, index: u64) {
        self.entries.retain(|entry| entry.id.index > index);
        self.bytes = self.entries.iter().map(stored::Entry::weight).sum();
    }

    fn push(&mut self, entry: stored::Entry) {
        if self.entries.back().is_some_and(|last| last.id.index + 1 != entry.id.index) {
            *self = Self::default();
        }
        while self.bytes > TAIL_BYTES {
            self.bytes -= self.entries.pop_front().map_or(self.bytes, |old| old.weight());
        }
        self.bytes += entry.weight();
        self.entries.push_back(entry);
    }
}

#[derive(Clone)]
pub struct LogStore {
    kv: Arc<dyn Kv>,
    tail: Arc<Mutex<Tail>>,
    to_sync: mpsc::Sender<IOFlushed<Types>>,
    pub(super) threads: Threads,
    /// Bytes appended since the start.
    pub(crate) appended: watch::Sender<u64>,
}

impl LogStore {
    pub fn open(kv: Arc<dyn Kv>, threads: Threads) -> io::Result<Self> {
        // What a killed process wrote may not be on the disk yet, and Raft will take it to be.
        kv.sync()?;
        let disk = kv.clone();
        let to_sync = threads.worker("log-sync", SYNC_QUEUE_LEN, move |group: &mut Vec<IOFlushed<Types>>| {
            let result = disk.sync().map_err(|error| error.to_string());
            group.drain(..).for_each(|callback| callback.io_completed(result.clone().map_err(io::Error::other)));
        })?;
        Ok(Self { kv, tail: Arc::default(), to_sync, threads, appended: Default::default() })
    }

    async fn write_durably(&self, edit: Edit) -> io::Result<()> {
        let kv = self.kv.clone();
        self.threads.run(move || kv.write(vec![edit]).and_then(|()| kv.sync())).await
    }

    /// The tail answers at once; older entries may have to come from the disk.
    async fn fetch(&self, start: u64, end: u64, budget: usize) -> io::Result<Vec<EntryOf<Types>>> {
        if start >= end || self.tail.lock().get(start).is_some() {
            return self.read(start, end, budget);
        }
        let store = self.clone();
        self.threads.run(move || store.read(start, end, budget)).await
    }

    fn read(&self, start: u64, end: u64, mut budget: usize) -> io::Result<Vec<EntryOf<Types>>> {
        let mut found = Vec::new();
        let mut take = |entry: stored::Entry| {
            budget = budget.saturating_sub(entry.weight());
            found.push(entry.into_raft()?);
            Ok::<_, io::Error>(budget > 0)
        };
        for index in start..end {
            let cached = self.tail.lock().get(index);
            let Some(entry) = cached else {
                self.kv.scan(&key(index), &key(end), &mut |_, value| take(codec::decode(value)?))?;
                break;
            };
            if !take(entry)? {
                break;
            }
        }
        Ok(found)
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.fetch(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.fetch(start, end, READ_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.kv.load::<stored::Vote>(VOTE)?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let purged = purged(&*self.kv)?;
        let last =
            self.kv.last(&key(0), &key(u64::MAX))?.map(|bytes| codec::decode::<stored::Entry>(&bytes)).transpose()?;
        let last = last.map(|entry| entry.id).or(purged);
        Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.write_durably(Edit::Put(VOTE.into(), codec::encode(&stored::Vote::from(*vote)))).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<stored::Entry> = entries.into_iter().map(Into::into).collect();
        let mut bytes = 0;
        let put = |entry: &stored::Entry| {
            let value = codec::encode(entry);
            bytes += value.len() as u64;
            Edit::Put(key(entry.id.index), value)
        };
        self.kv.write(entries.iter().map(put).collect())?;
        self.appended.send_modify(|total| *total += bytes);
        entries.into_iter().for_each(|entry| self.tail.lock().push(entry));
        self.to_sync.send(callback).await.map_err(|_| io::Error::other("the log's sync thread has stopped"))
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        *self.tail.lock() = Tail::default();
        // Or a crash could leave these entries beside a state that has applied their replacements.
        self.write_durably(Edit::DeleteRange(key(last.map_or(0, |id| id.index + 1)), key(u64::MAX))).await
    }

    async fn purge(&mut self, up_to: LogIdOf<Types>) -> io::Result<()> {
        self.tail.lock().drop_up_to(up_to.index);
        let marker = Edit::Put(PURGED.into(), codec::encode(&stored::LogId::from(up_to)));
        self.kv.write(vec![marker, Edit::DeleteRange(key(0), key(up_to.index + 1))])
    }
}
