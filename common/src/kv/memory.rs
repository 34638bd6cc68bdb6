//! A [`Kv`] in memory, for driving the servers' logic without a disk.

use super::{Edit, Kv, Visitor};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io;

#[derive(Default)]
pub struct MemoryKv(Mutex<BTreeMap<Vec<u8>, Vec<u8>>>);

impl Kv for MemoryKv {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.lock().get(key).cloned())
    }

    fn scan(&self, from: &[u8], until: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        let rows: Vec<_> =
            self.0.lock().range(from.to_vec()..until.to_vec()).map(|(k, v)| (k.clone(), v.clone())).collect();
        for (key, value) in rows {
            if !visit(&key, &value)? {
                break;
            }
        }
        Ok(())
    }

    fn last(&self, from: &[u8], until: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.lock().range(from.to_vec()..until.to_vec()).next_back().map(|(_, value)| value.clone()))
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        let mut rows = self.0.lock();
        for edit in edits {
            match edit {
                Edit::Put(key, value) => drop(rows.insert(key, value)),
                Edit::Delete(key) => drop(rows.remove(&key)),
                Edit::DeleteRange(from, until) => rows.retain(|key, _| !(&from..&until).contains(&key)),
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
