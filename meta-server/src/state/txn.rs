//! The state as one command sees it: the store, under that command's own edits. With no edits it is just a reader.

use super::keys::{self, Key, Table};
use super::{Rejection, Session, Settings, Stamped, Totals};
use bytes::Bytes;
use dfs_common::codec;
use dfs_common::ids::{InodeId, SessionId, StripeId};
use dfs_common::kv::{Edit, Kv, Overlay, scan_through};
use dfs_common::namespace::{Entry, Extent, Inode, Name, Refusal, View, Xattrs};
use dfs_common::trust::Authority;
use serde::{Serialize, de::DeserializeOwned};
use std::io;
use std::ops::Range;

pub struct Txn<'a> {
    kv: &'a dyn Kv,
    edits: Overlay,
    cleared: Vec<Table>,
}

impl<'a> Txn<'a> {
    pub fn new(kv: &'a dyn Kv) -> Self {
        Self { kv, edits: Overlay::new(), cleared: Vec::new() }
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key) -> io::Result<Option<T>> {
        match self.edits.get(&key.0) {
            Some(edited) => Ok(edited.as_deref().map(codec::decode).transpose()?),
            None => self.kv.load(&key.0),
        }
    }

    /// For reads that must agree with each other, though no lease keeps the rows still.
    pub fn steadily<T>(&self, mut read: impl FnMut(&Txn<'_>) -> io::Result<T>) -> io::Result<T> {
        let mut found = None;
        self.kv.with_view(&mut |view| read(&Txn::new(view)).map(|value| found = Some(value)))?;
        found.ok_or_else(|| io::Error::other("the store lent no view"))
    }

    pub fn put<T: Serialize>(&mut self, key: Key, value: &T) {
        self.edits.insert(key.0, Some(codec::encode(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.edits.insert(key.0, None);
    }

    pub fn set<T: Serialize>(&mut self, key: Key, value: Option<&T>) {
        self.edits.insert(key.0, value.map(codec::encode));
    }

    /// Empties the table, though this command still sees its rows.
    pub fn clear(&mut self, table: Table) {
        self.cleared.push(table);
    }

    pub fn into_edits(self) -> Vec<Edit> {
        let edit = |(key, value)| if let Some(value) = value { Edit::Put(key, value) } else { Edit::Delete(key) };
        let cleared = self.cleared.iter().map(|table| Edit::DeleteRange(table.key().0, table.key().after_all()));
        cleared.chain(self.edits.into_iter().map(edit)).collect()
    }

    /// Visits the keys that begin with `prefix`, from `from` on, while `visit` returns true.
    pub fn scan<T: DeserializeOwned>(
        &self,
        prefix: &Key,
        from: &Key,
        mut visit: impl FnMut(&[u8], T) -> io::Result<bool>,
    ) -> io::Result<()> {
        self.scan_encoded(prefix, from, &mut |key, value| visit(key, codec::decode(value)?))
    }

    pub fn scan_encoded(&self, prefix: &Key, from: &Key, visit: dfs_common::kv::Visitor<'_>) -> io::Result<()> {
        let until = prefix.after_all();
        scan_through(&self.edits, (&from.0, &until), |older| self.kv.scan(&from.0, &until, older), visit)
    }

    /// The value of the first key that begins with `prefix`, from `from` on, with the number that the key ends in.
    pub fn first<T: DeserializeOwned>(&self, prefix: &Key, from: &Key) -> io::Result<Option<(u64, T)>> {
        Ok(self.list(prefix, from, 1)?.pop())
    }

    /// Up to `limit` values, each with the number that its key ends in.
    pub fn list<T: DeserializeOwned>(&self, prefix: &Key, from: &Key, limit: usize) -> io::Result<Vec<(u64, T)>> {
        let mut found = Vec::new();
        self.scan(prefix, from, |key, value| {
            found.push((keys::last_number(key), value));
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    /// Up to `limit` values from `from` on, which is moved past them.
    pub fn page<T: DeserializeOwned>(&self, prefix: &Key, from: &mut Key, limit: usize) -> io::Result<Vec<T>> {
        let (mut found, start) = (Vec::new(), from.clone());
        self.scan(prefix, &start, |key, value| {
            found.push(value);
            *from = Key::from(key).next();
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    /// Up to `limit` of the stripes that an index's keys end in. It does not see this command's own edits.
    pub fn stripes_in(&self, prefix: &Key, from: &Key, limit: usize) -> io::Result<Vec<StripeId>> {
        let mut found = Vec::new();
        self.kv.scan(&from.0, &prefix.after_all(), &mut |key, _| {
            found.push(StripeId::from_bytes(*key.last_chunk().ok_or_else(|| damaged("a stripe's key"))?));
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    /// For the small tables: sessions and servers.
    pub fn all<T: DeserializeOwned>(&self, table: Table) -> io::Result<Vec<T>> {
        Ok(self.list(&table.key(), &table.key(), usize::MAX)?.into_iter().map(|(_, value)| value).collect())
    }

    fn unstamped<T: DeserializeOwned>(&self, key: &Key) -> io::Result<Option<T>> {
        Ok(self.get::<Stamped<T>>(key)?.map(|stamped| stamped.value))
    }

    pub fn totals(&self) -> io::Result<Totals> {
        Ok(self.get(&keys::TOTALS.into())?.unwrap_or_default())
    }

    pub fn settings(&self) -> io::Result<Settings> {
        Ok(self.get(&keys::SETTINGS.into())?.unwrap_or_default())
    }

    pub fn find_inode(&self, id: InodeId) -> io::Result<Option<Inode>> {
        if id.is_frozen() { self.frozen_inode(id) } else { self.unstamped(&keys::inode(id)) }
    }

    pub fn find_entry(&self, dir: InodeId, name: &Name) -> io::Result<Option<Entry>> {
        if dir.is_frozen() { self.frozen_entry(dir, name) } else { self.unstamped(&keys::entry(dir, name)) }
    }

    pub fn find_xattrs(&self, id: InodeId) -> io::Result<Xattrs> {
        if id.is_frozen() {
            return self.frozen_xattrs(id);
        }
        let (prefix, mut xattrs) = (keys::xattr(id, b""), Xattrs::new());
        self.scan(&prefix, &prefix, |key, stamped: Stamped<Bytes>| {
            xattrs.insert(Bytes::copy_from_slice(&key[prefix.0.len()..]), stamped.value);
            Ok(true)
        })?;
        Ok(xattrs)
    }

    pub fn find_xattr(&self, id: InodeId, name: &[u8]) -> io::Result<Option<Bytes>> {
        if id.is_frozen() { Ok(self.frozen_xattrs(id)?.remove(name)) } else { self.unstamped(&keys::xattr(id, name)) }
    }

    pub fn session(&self, id: SessionId) -> io::Result<Option<Session>> {
        self.get(&Table::Sessions.key().session(id))
    }

    pub fn authority(&self) -> io::Result<Authority> {
        self.get(&keys::AUTHORITY.into())?.ok_or_else(|| damaged("the cluster's authority is missing"))
    }

    /// Visits a live file's extents that end after `offset`, in order, while `visit` returns true.
    pub fn scan_extents(&self, id: InodeId, offset: u64, mut visit: impl FnMut(Extent) -> bool) -> io::Result<()> {
        let prefix = Table::Extents.key().inode(id);
        let from = prefix.clone().number(offset.saturating_add(1));
        self.scan(&prefix, &from, |_, stamped: Stamped<Extent>| Ok(visit(stamped.value)))
    }

    /// Visits a live directory's entries from a position on, in order, while `visit` returns true.
    pub fn scan_entries(
        &self,
        dir: InodeId,
        from: u64,
        mut visit: impl FnMut(u64, Name, Entry) -> io::Result<bool>,
    ) -> io::Result<()> {
        let prefix = Table::Entries.key().inode(dir);
        self.scan(&prefix, &prefix.clone().number(from), |key, stamped: Stamped<Entry>| {
            let (position, name) = keys::split_entry(key).ok_or_else(|| damaged("a directory entry's key"))?;
            visit(position, name, stamped.value)
        })
    }
}

pub fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the metadata is damaged: {what}"))
}

impl View for Txn<'_> {
    type Error = Rejection;

    fn inode(&self, id: InodeId) -> Result<Inode, Rejection> {
        Ok(self.find_inode(id)?.ok_or(Refusal::Stale)?)
    }

    fn entry(&self, dir: InodeId, name: &Name) -> Result<Option<Entry>, Rejection> {
        Ok(self.find_entry(dir, name)?)
    }

    fn extents(&self, id: InodeId, range: Range<u64>) -> Result<Vec<Extent>, Rejection> {
        if id.is_frozen() {
            return Ok(self.all_frozen_extents(id, range)?);
        }
        let mut found = Vec::new();
        self.scan_extents(id, range.start, |extent| {
            let (overlaps, more) = (extent.offset < range.end, extent.end() < range.end);
            found.extend(overlaps.then_some(extent));
            more
        })?;
        Ok(found)
    }

    fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Option<Bytes>, Rejection> {
        Ok(self.find_xattr(id, name)?)
    }
}
