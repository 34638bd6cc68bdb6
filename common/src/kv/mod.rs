//! An ordered key-value store. After a crash it holds a prefix of its writes, at least up to the last `sync`.

#[cfg(feature = "rocksdb")]
mod journal;
mod memory;
mod overlay;
#[cfg(feature = "rocksdb")]
mod recent;
#[cfg(feature = "rocksdb")]
mod rocks;
#[cfg(feature = "rocksdb")]
mod sync_mark;

pub use memory::MemoryKv;
pub use overlay::{Overlay, scan_through};
#[cfg(feature = "rocksdb")]
pub use rocks::{RocksKv, Workload};

use crate::{MIB, codec};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use std::io;
use std::sync::Arc;

const CHUNK_BYTES: usize = MIB;

#[derive(Clone)]
pub enum Edit {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    /// From the first key up to, and without, the second.
    DeleteRange(Vec<u8>, Vec<u8>),
}

/// Takes a key and its value; returns whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> io::Result<bool>;

/// Keys and values in order: about a mebibyte of them.
pub type Chunk = Vec<(Bytes, Bytes)>;
/// Reading it may block. No chunk is empty.
pub type Export = Box<dyn Iterator<Item = io::Result<Chunk>> + Send>;

pub trait Kv: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;
    /// Visits `from..until` in order, as it was when the scan began.
    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()>;
    /// The value of the greatest key in `from..until`.
    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>>;
    /// Atomic.
    fn write(&self, edits: Vec<Edit>) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// `from..until` as it is during this call, in bounded memory.
    fn export(self: Arc<Self>, from: &[u8], until: &[u8]) -> io::Result<Export>;
    /// Lends the store as it is now. The view is for reading: nothing written to it reaches the store.
    fn with_view(&self, read: &mut dyn FnMut(&dyn Kv) -> io::Result<()>) -> io::Result<()>;

    /// Returns the space of all that was deleted or overwritten. It may rewrite the whole store.
    fn compact(&self) -> io::Result<()> {
        Ok(())
    }

    /// What the store takes on its disk.
    fn disk_bytes(&self) -> io::Result<u64> {
        Ok(0)
    }
}

/// The chunk that begins at `from`, which is moved past it. `None` at the end.
fn next_chunk(view: &dyn Kv, from: &mut Vec<u8>, until: &[u8]) -> io::Result<Option<Chunk>> {
    let (mut chunk, mut bytes) = (Chunk::new(), 0);
    view.scan(from, until, &mut |key, value| {
        chunk.push((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
        bytes += key.len() + value.len();
        Ok(bytes < CHUNK_BYTES)
    })?;
    let Some((last, _)) = chunk.last() else { return Ok(None) };
    *from = [last, &[0][..]].concat();
    Ok(Some(chunk))
}

impl dyn Kv + '_ {
    pub fn load<T: DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        Ok(self.get(key)?.map(|bytes| codec::decode(&bytes)).transpose()?)
    }
}
