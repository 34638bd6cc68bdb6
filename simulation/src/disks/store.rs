//! A key-value store that a crash cuts back to a prefix of its writes, no shorter than at the last sync.

use super::Syncs;
use crate::process::Process;
use crate::{dice, journal};
use dfs_common::kv::{Edit, Export, Kv, MemoryKv, Visitor};
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Clone)]
pub struct Store {
    medium: Arc<Medium>,
    syncs: Syncs,
}

#[derive(Default)]
struct Medium {
    durable: MemoryKv,
    unsynced: Mutex<Vec<Vec<Edit>>>,
}

impl Store {
    pub fn new(syncs: Syncs) -> Self {
        Self { medium: Arc::default(), syncs }
    }

    /// What a process finds after the last one's crash.
    pub fn open(&self, process: &Arc<Process>) -> io::Result<impl Kv + use<>> {
        let unsynced = std::mem::take(&mut *self.medium.unsynced.lock());
        let kept = dice::one_of([0, unsynced.len(), rand::random_range(0..=unsynced.len())]);
        if kept < unsynced.len() {
            journal::count("fault: unsynced writes dropped");
        }
        unsynced.into_iter().take(kept).try_for_each(|edits| self.medium.durable.write(edits))?;
        let current = Arc::new(self.medium.durable.clone());
        Ok(OpenStore { current, is_compact: false.into(), store: self.clone(), process: process.clone() })
    }
}

struct OpenStore {
    current: Arc<MemoryKv>,
    is_compact: AtomicBool,
    store: Store,
    process: Arc<Process>,
}

impl Kv for OpenStore {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.process.may_read_disk()?;
        self.current.get(key)
    }

    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        self.process.may_read_disk()?;
        self.current.scan(from, until, visit)
    }

    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.process.may_read_disk()?;
        self.current.last(from, until)
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        self.process.may_change_disk()?;
        self.store.medium.unsynced.lock().push(edits.clone());
        self.is_compact.store(false, Relaxed);
        self.current.write(edits)
    }

    fn sync(&self) -> io::Result<()> {
        self.process.may_change_disk()?;
        if self.store.syncs == Syncs::Ignored {
            return Ok(());
        }
        let medium = &self.store.medium;
        medium.unsynced.lock().drain(..).try_for_each(|edits| medium.durable.write(edits))
    }

    fn export(self: Arc<Self>, from: &[u8], until: &[u8]) -> io::Result<Export> {
        self.process.may_read_disk()?;
        self.current.clone().export(from, until)
    }

    fn with_view(&self, read: &mut dyn FnMut(&dyn Kv) -> io::Result<()>) -> io::Result<()> {
        self.process.may_read_disk()?;
        self.current.with_view(read)
    }

    /// Always enough for a server to empty its log when writes pause, so that those who lag need a snapshot.
    fn disk_bytes(&self) -> io::Result<u64> {
        Ok(if self.is_compact.load(Relaxed) { 0 } else { 1 << 20 })
    }

    fn compact(&self) -> io::Result<()> {
        self.is_compact.store(true, Relaxed);
        self.process.may_change_disk()
    }
}
