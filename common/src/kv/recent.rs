//! The latest writes to a store, held back so that RocksDB takes many at once, and a key that changes with every commit
//! only once.

use super::{Edit, Overlay, Visitor, scan_through};
use crate::MIB;
use std::io;
use std::sync::Arc;

const MAX_ROWS: usize = 512;
const MAX_BYTES: usize = MIB;

/// A clone shares the rows, which are copied only if written meanwhile.
#[derive(Clone, Default)]
pub struct Recent {
    rows: Arc<Overlay>,
    bytes: usize,
}

fn weight(edit: &Edit) -> Option<usize> {
    match edit {
        Edit::Put(key, value) => Some(key.len() + value.len()),
        Edit::Delete(key) => Some(key.len()),
        Edit::DeleteRange(..) => None,
    }
}

impl Recent {
    /// Takes all of the edits, or gives them back.
    pub fn hold(&mut self, edits: Vec<Edit>) -> Result<(), Vec<Edit>> {
        let bytes = edits.iter().try_fold(self.bytes, |bytes, edit| Some(bytes + weight(edit)?));
        let Some(bytes) = bytes.filter(|&bytes| bytes <= MAX_BYTES && self.rows.len() + edits.len() <= MAX_ROWS) else {
            return Err(edits);
        };
        self.bytes = bytes;
        Arc::make_mut(&mut self.rows).extend(edits.into_iter().filter_map(|edit| match edit {
            Edit::Put(key, value) => Some((key, Some(value))),
            Edit::Delete(key) => Some((key, None)),
            Edit::DeleteRange(..) => None,
        }));
        Ok(())
    }

    pub fn get(&self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        self.rows.get(key).cloned()
    }

    pub fn rows(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.rows.iter().map(|(key, value)| (&key[..], value.as_deref()))
    }

    /// Visits `from..until` of these rows laid over the older ones, which `scan_older` visits.
    pub fn scan(
        &self,
        (from, until): (&[u8], &[u8]),
        scan_older: impl FnOnce(Visitor<'_>) -> io::Result<()>,
        visit: Visitor<'_>,
    ) -> io::Result<()> {
        scan_through(&self.rows, (from, until), scan_older, visit)
    }
}
