//! Where each shard's record is, and which ranges of each segment hold records.
//!
//! The segments can give all of it again, so nothing depends on the index being writable: what the key-value store
//! does not take waits in memory, and a store that is found damaged is thrown away.

use super::record::{Location, Position};
use dfs_common::kv::{Edit, Kv, RocksKv, Workload};
use dfs_common::stripe::ShardId;
use dfs_common::{MIB, codec};
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, io};

const INDEXED_UP_TO: &[u8] = b"i";
const BY_POSITION: u8 = b'p';
const BY_SHARD: u8 = b's';
const OPENING: &str = "OPENING";
const LEAST_FREE_BYTES: u64 = 4 * MIB as u64;

pub struct Index {
    /// `None` for a store that was handed in, and so cannot be opened again.
    folder: Option<PathBuf>,
    rows: RwLock<Rows>,
    damaged: AtomicBool,
}

#[derive(Default)]
struct Rows {
    kv: Option<Box<dyn Kv>>,
    /// Newer than `kv`. `None` is a deletion.
    unwritten: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// From being emptied until it has been filled again.
    partial: bool,
}

/// Changes that are made together.
#[derive(Default)]
pub struct Changes(Vec<(Vec<u8>, Option<Vec<u8>>)>);

impl Changes {
    pub fn insert(&mut self, shard: ShardId, location: Location, replaced: Option<Location>) {
        self.0.extend(replaced.map(|old| (position_key(old.at), None)));
        self.0.push((shard_key(shard), Some(codec::encode(&location))));
        self.0.push((position_key(location.at), Some(codec::encode(&location))));
    }

    pub fn remove(&mut self, shard: ShardId, location: Location) {
        self.0.extend([(shard_key(shard), None), (position_key(location.at), None)]);
    }

    pub fn reach(&mut self, position: Position) {
        self.0.push((INDEXED_UP_TO.into(), Some(codec::encode(&position))));
    }
}

fn shard_key(shard: ShardId) -> Vec<u8> {
    [&[BY_SHARD][..], &shard.to_bytes()].concat()
}

fn position_key(at: Position) -> Vec<u8> {
    [&[BY_POSITION][..], &at.segment.to_be_bytes(), &at.offset.to_be_bytes()].concat()
}

fn edit((key, value): (&Vec<u8>, &Option<Vec<u8>>)) -> Edit {
    value.clone().map_or_else(|| Edit::Delete(key.clone()), |value| Edit::Put(key.clone(), value))
}

/// Distributions build RocksDB with its assertions on, and one of them ends the process when a disk is full.
fn has_room(folder: &Path) -> bool {
    let stat = nix::sys::statvfs::statvfs(folder.parent().unwrap_or(folder));
    stat.is_ok_and(|stat| stat.blocks_available() * stat.fragment_size() >= LEAST_FREE_BYTES)
}

/// A marker outlives an attempt that ends the process, so that no damage can keep the server from starting.
fn open_kv(folder: &Path) -> io::Result<Box<dyn Kv>> {
    if !has_room(folder) {
        return Err(io::ErrorKind::StorageFull.into());
    }
    let marker = folder.join(OPENING);
    fs::create_dir_all(folder)?;
    if marker.try_exists()? {
        return Err(io::Error::other("the last attempt did not end"));
    }
    fs::File::create(&marker)?;
    let kv = RocksKv::open(folder, Workload::ShardIndex)?;
    fs::remove_file(marker)?;
    Ok(Box::new(kv))
}

fn create_kv(folder: &Path) -> io::Result<Box<dyn Kv>> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => open_kv(folder),
    }
}

/// What the index gives in place of an answer until it has been rebuilt.
fn unusable() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "the server is rebuilding its index")
}

pub fn awaits_rebuild(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ResourceBusy
}

impl Index {
    pub fn on(kv: Box<dyn Kv>) -> Self {
        Self { folder: None, rows: RwLock::new(Rows { kv: Some(kv), ..Rows::default() }), damaged: false.into() }
    }

    pub fn in_folder(folder: &Path) -> Self {
        let kv = open_kv(folder).inspect_err(|error| tracing::warn!("cannot open the index: {error}")).ok();
        Self { folder: Some(folder.into()), damaged: kv.is_none().into(), rows: Rows { kv, ..Rows::default() }.into() }
    }

    /// Whether a shard that it lacks is not here.
    pub fn is_complete(&self) -> bool {
        !self.damaged.load(SeqCst) && !self.rows.read().partial
    }

    fn has_room(&self) -> bool {
        self.folder.as_deref().is_none_or(has_room)
    }

    fn condemn(&self, error: io::Error) -> io::Error {
        if !self.damaged.swap(true, SeqCst) {
            tracing::warn!("the index is damaged: {error}");
        }
        unusable()
    }

    fn read<T>(&self, partial_will_do: bool, read: impl FnOnce(&Rows) -> io::Result<T>) -> io::Result<T> {
        let rows = self.rows.read();
        if self.damaged.load(SeqCst) || (rows.partial && !partial_will_do) {
            return Err(unusable());
        }
        read(&rows).map_err(|error| self.condemn(error))
    }

    pub fn locate(&self, shard: ShardId) -> io::Result<Option<Location>> {
        self.read(false, |rows| rows.load(&shard_key(shard)))
    }

    /// Also answers during a rebuild.
    pub fn located_so_far(&self, shard: ShardId) -> io::Result<Option<Location>> {
        self.read(true, |rows| rows.load(&shard_key(shard)))
    }

    /// Every record before this position has been entered.
    pub fn reached(&self) -> io::Result<Position> {
        self.read(true, |rows| Ok(rows.load(INDEXED_UP_TO)?.unwrap_or_default()))
    }

    pub fn shards(&self, after: Option<ShardId>, limit: usize) -> io::Result<Vec<(ShardId, Location)>> {
        let from = after.map_or(vec![BY_SHARD], |shard| [shard_key(shard), vec![0]].concat());
        self.read(false, |rows| {
            let page = rows.page(from..vec![BY_SHARD + 1], limit)?.into_iter();
            let named = page.map(|(key, location)| Some((ShardId::from_bytes(&key[1..])?, location)));
            named.collect::<Option<_>>().ok_or_else(|| io::Error::other("a key names no shard"))
        })
    }

    /// The records of one segment from this position on, in order.
    pub fn records(&self, from: Position, limit: usize) -> io::Result<Vec<Location>> {
        let keys = position_key(from)..position_key(Position { offset: u64::MAX, ..from });
        self.read(true, |rows| Ok(rows.page(keys, limit)?.into_values().collect()))
    }

    /// Only the store's one writer may call this and what follows.
    pub fn write(&self, Changes(changes): Changes) {
        let rows = self.rows.read();
        if let Some(kv) = rows.kv.as_ref().filter(|_| rows.unwritten.is_empty() && self.has_room()) {
            match kv.write(changes.iter().map(|(key, value)| edit((key, value))).collect()) {
                Ok(()) => return,
                Err(error) if error.kind() == io::ErrorKind::InvalidData => drop(self.condemn(error)),
                Err(error) => tracing::warn!("keeping changes to the index in memory for now: {error}"),
            }
        }
        drop(rows);
        self.rows.write().unwritten.extend(changes);
    }

    pub fn sync(&self) {
        let rows = self.rows.read();
        if let Some(Err(error)) = rows.kv.as_ref().filter(|_| rows.unwritten.is_empty()).map(|kv| kv.sync()) {
            tracing::debug!("cannot sync the index: {error}");
        }
    }

    /// Tries again to write what waits in memory. RocksDB takes no write after a failed one until it is reopened.
    pub fn write_out(&self) {
        if self.rows.read().unwritten.is_empty() || !self.has_room() {
            return;
        }
        let mut rows = self.rows.write();
        if let Some(folder) = &self.folder {
            let open =
                if rows.kv.take().is_some() { open_kv(folder).map_err(Some) } else { create_kv(folder).or(Err(None)) };
            rows.kv = open.map_err(|lost| lost.map(|error| self.condemn(error))).ok();
        }
        if rows.kv.as_ref().is_some_and(|kv| kv.write(rows.unwritten.iter().map(edit).collect()).is_ok()) {
            rows.unwritten.clear();
        }
    }

    /// Empties the index, which is then partial until [`Self::filled`].
    pub fn clear(&self) {
        let old = {
            let mut rows = self.rows.write();
            std::mem::replace(&mut *rows, Rows { partial: true, ..Rows::default() }).kv
        };
        let kv = match &self.folder {
            None => old.filter(|kv| kv.write(vec![Edit::DeleteRange(vec![], vec![u8::MAX])]).is_ok()),
            Some(folder) => {
                drop(old);
                create_kv(folder).ok()
            }
        };
        if kv.is_none() {
            tracing::warn!("the index cannot be stored now, and is kept in memory");
        }
        let mut rows = self.rows.write();
        rows.kv = kv;
        self.damaged.store(false, SeqCst);
    }

    pub fn filled(&self) {
        self.rows.write().partial = false;
    }
}

impl Rows {
    fn load<T: serde::de::DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        match (self.unwritten.get(key), &self.kv) {
            (Some(Some(value)), _) => Ok(Some(codec::decode(value)?)),
            (None, Some(kv)) => kv.load(key),
            _ => Ok(None),
        }
    }

    fn page(&self, keys: Range<Vec<u8>>, limit: usize) -> io::Result<BTreeMap<Vec<u8>, Location>> {
        let mut page = BTreeMap::new();
        if let Some(kv) = &self.kv {
            kv.scan(&keys.start, &keys.end, &mut |key, value| {
                if !self.unwritten.contains_key(key) {
                    page.insert(key.to_vec(), codec::decode(value)?);
                }
                Ok(page.len() < limit)
            })?;
        }
        for (key, value) in
            self.unwritten.range(keys).filter_map(|(key, value)| Some((key, value.as_ref()?))).take(limit)
        {
            page.insert(key.clone(), codec::decode(value)?);
        }
        Ok(page.into_iter().take(limit).collect())
    }
}
