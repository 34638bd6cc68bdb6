//! An ordered key-value store. After a crash it holds a prefix of its writes, at least up to the last `sync`.

mod memory;
#[cfg(feature = "rocksdb")]
mod rocks;

pub use memory::MemoryKv;
#[cfg(feature = "rocksdb")]
pub use rocks::{RocksKv, Workload};

use crate::codec;
use serde::de::DeserializeOwned;
use std::io;

pub enum Edit {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    /// From the first key up to, and without, the second.
    DeleteRange(Vec<u8>, Vec<u8>),
}

/// Takes a key and its value; returns whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> io::Result<bool>;

pub trait Kv: Send + Sync + 'static {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;
    /// Visits `from..until` in order, as it was when the scan began.
    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()>;
    /// The value of the greatest key in `from..until`.
    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>>;
    /// Atomic.
    fn write(&self, edits: Vec<Edit>) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

impl dyn Kv {
    pub fn load<T: DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        Ok(self.get(key)?.map(|bytes| codec::decode(&bytes)).transpose()?)
    }
}
