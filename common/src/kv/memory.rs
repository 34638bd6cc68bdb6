//! A [`Kv`] in memory, for driving the servers' logic without a disk.

use super::{Edit, Export, Kv, Visitor, next_chunk};
use bytes::Bytes;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io;
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;

type Rows = BTreeMap<Bytes, Bytes>;

/// Readers and clones share the rows, which are copied only if written meanwhile.
#[derive(Default)]
pub struct MemoryKv(Mutex<Arc<Rows>>);

impl Clone for MemoryKv {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }
}

fn between<'a>(rows: &'a Rows, from: &[u8], until: &[u8]) -> impl DoubleEndedIterator<Item = (&'a Bytes, &'a Bytes)> {
    rows.range::<[u8], _>((Included(from), Excluded(until.max(from))))
}

impl Kv for MemoryKv {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.lock().get(key).map(|value| value.to_vec()))
    }

    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        let rows = self.0.lock().clone();
        for (key, value) in between(&rows, from, until) {
            if !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }

    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(between(&self.0.lock(), from, until).next_back().map(|(_, value)| value.to_vec()))
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        let mut rows = self.0.lock();
        let rows = Arc::make_mut(&mut rows);
        for edit in edits {
            match edit {
                Edit::Put(key, value) => drop(rows.insert(key.into(), value.into())),
                Edit::Delete(key) => drop(rows.remove(&key[..])),
                Edit::DeleteRange(from, until) => rows.retain(|key, _| !(&from[..]..&until[..]).contains(&&key[..])),
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn export(self: Arc<Self>, from: &[u8], until: &[u8]) -> io::Result<Export> {
        let (view, mut from, until) = (Self::clone(&self), from.to_vec(), until.to_vec());
        Ok(Box::new(std::iter::from_fn(move || next_chunk(&view, &mut from, &until).transpose())))
    }

    fn with_view(&self, read: &mut dyn FnMut(&dyn Kv) -> io::Result<()>) -> io::Result<()> {
        read(&self.clone())
    }
}
