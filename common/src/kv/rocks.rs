//! [`Kv`] on RocksDB, with its memory and its files bounded.

use super::{Edit, Kv, Visitor};
use crate::MIB;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, Options, ReadOptions, WriteBatch, WriteOptions,
};
use std::io;
use std::path::Path;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Workload {
    /// Synced all the time.
    RaftLog,
    /// Large, and rebuilt from the Raft log after a crash, so it keeps no write-ahead log of its own.
    Namespace,
    ShardIndex,
}

pub struct RocksKv {
    db: DB,
    write_ahead: bool,
}

fn failure(error: rocksdb::Error) -> io::Error {
    let damaged = error.kind() == rocksdb::ErrorKind::Corruption;
    io::Error::new(if damaged { io::ErrorKind::InvalidData } else { io::ErrorKind::Other }, error)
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
        options.set_max_manifest_file_size(16 * MIB);
        options.set_keep_log_file_num(2);
        options.set_max_log_file_size(MIB);
        options.set_log_level(rocksdb::LogLevel::Warn);
        options.set_stats_dump_period_sec(0);
        let db = DB::open(&options, folder).map_err(failure)?;
        crate::data_folder::sync_parent(folder)?;
        Ok(Self { db, write_ahead: workload != Workload::Namespace })
    }

    fn cursor(&self, from: &[u8], until: &[u8]) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(from);
        options.set_iterate_upper_bound(until);
        self.db.raw_iterator_opt(options)
    }
}

impl Kv for RocksKv {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.db.get(key).map_err(failure)
    }

    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        let mut cursor = self.cursor(from, until);
        cursor.seek(from);
        while let Some((key, value)) = cursor.item() {
            if !visit(key, value)? {
                break;
            }
            cursor.next();
        }
        cursor.status().map_err(failure)
    }

    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut cursor = self.cursor(from, until);
        cursor.seek_to_last();
        cursor.status().map_err(failure)?;
        Ok(cursor.value().map(Vec::from))
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        for edit in edits {
            match edit {
                Edit::Put(key, value) => batch.put(key, value),
                Edit::Delete(key) => batch.delete(key),
                Edit::DeleteRange(from, until) => batch.delete_range(from, until),
            }
        }
        let mut options = WriteOptions::default();
        options.disable_wal(!self.write_ahead);
        self.db.write_opt(batch, &options).map_err(failure)
    }

    fn sync(&self) -> io::Result<()> {
        if self.write_ahead { self.db.flush_wal(true) } else { self.db.flush() }.map_err(failure)
    }
}
