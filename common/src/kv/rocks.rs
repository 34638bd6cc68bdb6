//! [`Kv`] on RocksDB, with its memory and its files bounded.

use super::journal::{Journal, PLACE};
use super::recent::Recent;
use super::sync_mark::SyncMark;
use super::{Edit, Export, Kv, Visitor, next_chunk};
use crate::{MIB, codec};
use parking_lot::{Mutex, MutexGuard};
use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, CompactOptions, DB, DBCompressionType, DBRawIterator, Options,
    ReadOptions, Snapshot, WriteBatch, WriteOptions,
};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, mpsc};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Workload {
    /// Synced all the time, so it has a [`Journal`] in place of RocksDB's write-ahead log.
    RaftLog,
    /// Large, and rebuilt from the Raft log after a crash, so it keeps no write-ahead log of its own.
    Namespace,
    ShardIndex,
}

pub struct RocksKv {
    db: DB,
    write_ahead: bool,
    journal: Option<Journal>,
    /// Stays empty where RocksDB has a write-ahead log.
    recent: Mutex<Recent>,
    /// Orders writers. RocksDB may stall one, so readers do not take it.
    writing: Mutex<()>,
    mark: SyncMark,
}

fn failure(error: rocksdb::Error) -> io::Error {
    let kind = match error.kind() {
        rocksdb::ErrorKind::Corruption => io::ErrorKind::InvalidData,
        _ if error.as_ref().contains("No space left") => io::ErrorKind::StorageFull,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error)
}

fn batch_of(edits: Vec<Edit>) -> WriteBatch {
    let mut batch = WriteBatch::default();
    for edit in edits {
        match edit {
            Edit::Put(key, value) => batch.put(key, value),
            Edit::Delete(key) => batch.delete(key),
            Edit::DeleteRange(from, until) => batch.delete_range(from, until),
        }
    }
    batch
}

fn write(db: &DB, batch: WriteBatch, write_ahead: bool) -> io::Result<()> {
    let mut options = WriteOptions::default();
    options.disable_wal(!write_ahead);
    db.write_opt(batch, &options).map_err(failure)
}

impl RocksKv {
    /// A damaged store fails with [`io::ErrorKind::InvalidData`].
    pub fn open(folder: &Path, workload: Workload) -> io::Result<Self> {
        let (write_buffer_bytes, cache_bytes) = match workload {
            Workload::RaftLog => (8 * MIB, 8 * MIB),
            Workload::Namespace => (32 * MIB, 256 * MIB),
            Workload::ShardIndex => (MIB, 32 * MIB),
        };
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(&Cache::new_lru_cache(cache_bytes));
        table.set_bloom_filter(10.0, false);
        table.set_cache_index_and_filter_blocks(true);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&table);
        options.set_write_buffer_size(write_buffer_bytes);
        options.set_max_write_buffer_number(3);
        options.set_compression_type(DBCompressionType::None);
        options.set_level_compaction_dynamic_level_bytes(true);
        options.set_max_open_files(512);
        options.set_manifest_preallocation_size(MIB / 16);
        // With one column family, all that this bounds is how much is preallocated for the write-ahead log.
        options.set_max_total_wal_size(MIB as u64 / 4);
        options.set_max_manifest_file_size(16 * MIB);
        options.set_keep_log_file_num(2);
        options.set_max_log_file_size(MIB);
        options.set_log_level(rocksdb::LogLevel::Warn);
        options.set_stats_dump_period_sec(0);
        // Most lookups before a creation are for keys that do not exist.
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
        // Writers seldom meet, and one at a time is cheaper.
        options.set_allow_concurrent_memtable_write(false);
        let db = DB::open(&options, folder).map_err(failure)?;
        crate::data_folder::sync_parent(folder)?;
        let mut journal = None;
        if workload == Workload::RaftLog {
            let place = db.get(PLACE).map_err(failure)?.map(|bytes| codec::decode(&bytes)).transpose()?;
            let replay = |edits| write(&db, batch_of(edits), false);
            journal = Some(Journal::open(&folder.join("JOURNAL"), place.unwrap_or_default(), replay)?);
        }
        let mark = SyncMark::open(folder, journal.as_ref().map_or(db.latest_sequence_number(), Journal::written))?;
        Ok(Self {
            db,
            write_ahead: workload == Workload::ShardIndex,
            journal,
            recent: Mutex::default(),
            writing: Mutex::default(),
            mark,
        })
    }

    pub fn exists(folder: &Path) -> io::Result<bool> {
        folder.join("CURRENT").try_exists()
    }

    /// Afterwards RocksDB has every write so far.
    fn settle(&self) -> io::Result<()> {
        self.hand_down(&self.writing.lock())
    }

    /// Readers see the same rows before, during and after it.
    fn hand_down(&self, _turn: &MutexGuard<'_, ()>) -> io::Result<()> {
        let (recent, mut batch) = (self.recent.lock().clone(), WriteBatch::default());
        for (key, value) in recent.rows() {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        if !batch.is_empty() {
            write(&self.db, batch, self.write_ahead)?;
            *self.recent.lock() = Recent::default();
        }
        Ok(())
    }

    fn store(&self, edits: Vec<Edit>) -> io::Result<()> {
        let turn = self.writing.lock();
        let held = if self.write_ahead { Err(edits) } else { self.recent.lock().hold(edits) };
        held.or_else(|edits| self.hand_down(&turn).and_then(|()| write(&self.db, batch_of(edits), self.write_ahead)))
    }

    fn flush(&self) -> io::Result<()> {
        self.settle()?;
        self.db.flush().map_err(failure)
    }

    fn live(&self) -> View<'_> {
        View { db: &self.db, snapshot: None }
    }

    fn frozen(&self) -> View<'_> {
        View { db: &self.db, snapshot: Some(self.db.snapshot()) }
    }
}

impl Drop for RocksKv {
    fn drop(&mut self) {
        // These writes were never synced, so nothing was promised of them.
        let _ = self.settle();
    }
}

impl Kv for RocksKv {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let recent = self.recent.lock().get(key);
        recent.map_or_else(|| self.live().get(key), Ok)
    }

    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        let (live, held) = (self.live(), self.recent.lock());
        let (recent, cursor) = (held.clone(), live.cursor(from, until));
        drop(held);
        recent.scan((from, until), |visit| walk(cursor, from, visit), visit)
    }

    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.settle()?;
        self.live().last(from, until)
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        match &self.journal {
            Some(journal) => journal.write(edits, |edits| self.store(edits)),
            None => self.store(edits),
        }
    }

    fn sync(&self) -> io::Result<()> {
        if self.journal.is_none() {
            self.settle()?;
        }
        let sequence = self.journal.as_ref().map_or(self.db.latest_sequence_number(), Journal::written);
        match &self.journal {
            Some(journal) => journal.sync(false, || self.flush())?,
            None if self.write_ahead => self.db.flush_wal(true).map_err(failure)?,
            None => self.flush()?,
        }
        self.mark.advance(sequence)
    }

    /// A snapshot borrows its store, so a thread holds both, and stays one chunk ahead of the reader.
    fn export(self: Arc<Self>, from: &[u8], until: &[u8]) -> io::Result<Export> {
        self.settle()?;
        let (mut from, until) = (from.to_vec(), until.to_vec());
        let (sender, chunks) = mpsc::sync_channel(0);
        std::thread::Builder::new().name("export".into()).spawn(move || {
            let view = self.frozen();
            while sender.send(next_chunk(&view, &mut from, &until)).is_ok() {}
        })?;
        let next = move || chunks.recv().unwrap_or_else(|_| Err(io::Error::other("the export broke off"))).transpose();
        Ok(Box::new(next().into_iter().chain(std::iter::from_fn(next))))
    }

    fn with_view(&self, read: &mut dyn FnMut(&dyn Kv) -> io::Result<()>) -> io::Result<()> {
        self.settle()?;
        read(&self.frozen())
    }

    fn compact(&self) -> io::Result<()> {
        // Also ends the write-ahead log's file.
        self.journal.as_ref().map_or_else(|| self.flush(), |journal| journal.sync(true, || self.flush()))?;
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
        Ok(())
    }

    fn disk_bytes(&self) -> io::Result<u64> {
        // Files come and go meanwhile.
        let files = std::fs::read_dir(self.db.path())?.filter_map(|file| file.ok()?.metadata().ok());
        Ok(files.map(|file| file.blocks() * 512).sum())
    }
}

/// Reads the store as it is at each call, or as it was at a snapshot.
struct View<'a> {
    db: &'a DB,
    snapshot: Option<Snapshot<'a>>,
}

impl View<'_> {
    fn cursor(&self, from: &[u8], until: &[u8]) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(from);
        options.set_iterate_upper_bound(until);
        let Some(snapshot) = &self.snapshot else { return self.db.raw_iterator_opt(options) };
        // A pass over everything must not push out what users are reading.
        options.fill_cache(false);
        snapshot.raw_iterator_opt(options)
    }
}

fn walk(mut cursor: DBRawIterator<'_>, from: &[u8], visit: Visitor<'_>) -> io::Result<()> {
    cursor.seek(from);
    while let Some((key, value)) = cursor.item() {
        if !visit(key, value)? {
            break;
        }
        cursor.next();
    }
    cursor.status().map_err(failure)
}

fn only_for_reading<T>() -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "a view of the store can only be read in place"))
}

impl Kv for View<'_> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.snapshot.as_ref().map_or_else(|| self.db.get(key), |snapshot| snapshot.get(key)).map_err(failure)
    }

    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        walk(self.cursor(from, until), from, visit)
    }

    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut cursor = self.cursor(from, until);
        cursor.seek_to_last();
        cursor.status().map_err(failure)?;
        Ok(cursor.value().map(Vec::from))
    }

    fn write(&self, _: Vec<Edit>) -> io::Result<()> {
        only_for_reading()
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn export(self: Arc<Self>, _: &[u8], _: &[u8]) -> io::Result<Export> {
        only_for_reading()
    }

    fn with_view(&self, read: &mut dyn FnMut(&dyn Kv) -> io::Result<()>) -> io::Result<()> {
        read(self)
    }
}
