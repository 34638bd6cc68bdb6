//! A filesystem too simple to be wrong: directories are maps, and files are vectors.

use std::collections::BTreeMap;

pub type Errno = i32;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    /// `Some` for a directory.
    pub entries: Option<BTreeMap<u8, u64>>,
    pub bytes: Vec<u8>,
    pub mode: u16,
    pub xattr: Option<Vec<u8>>,
}

/// By inode number. Removed nodes stay, as if held open.
pub struct Reference(pub BTreeMap<u64, Node>);

impl Reference {
    pub const ROOT: u64 = 1;

    pub fn new() -> Self {
        Self([(Self::ROOT, Node { entries: Some(BTreeMap::new()), mode: 0o755, ..Node::default() })].into())
    }

    pub fn node(&mut self, id: u64) -> &mut Node {
        self.0.get_mut(&id).unwrap()
    }

    pub fn entries(&mut self, dir: u64) -> &mut BTreeMap<u8, u64> {
        self.node(dir).entries.as_mut().unwrap()
    }

    pub fn is_directory(&self, id: u64) -> bool {
        self.0[&id].entries.is_some()
    }

    /// The node and everything below it, once for each name.
    pub fn tree(&self, top: u64) -> Vec<u64> {
        let below = self.0[&top].entries.iter().flatten().flat_map(|(_, &child)| self.tree(child));
        [top].into_iter().chain(below).collect()
    }

    pub fn links(&self, id: u64) -> usize {
        match &self.0[&id].entries {
            Some(entries) => 2 + entries.values().filter(|&&child| self.is_directory(child)).count(),
            None => self.tree(Self::ROOT).into_iter().filter(|&other| other == id).count(),
        }
    }

    pub fn can_add(&mut self, dir: u64, name: u8) -> Result<(), Errno> {
        if self.entries(dir).contains_key(&name) { Err(libc::EEXIST) } else { Ok(()) }
    }

    fn can_drop(&self, id: u64, as_directory: bool) -> Result<(), Errno> {
        match (&self.0[&id].entries, as_directory) {
            (Some(_), false) => Err(libc::EISDIR),
            (None, true) => Err(libc::ENOTDIR),
            (Some(entries), true) if !entries.is_empty() => Err(libc::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    pub fn remove(&mut self, dir: u64, name: u8, as_directory: bool) -> Result<(), Errno> {
        let id = *self.entries(dir).get(&name).ok_or(libc::ENOENT)?;
        self.can_drop(id, as_directory)?;
        self.entries(dir).remove(&name);
        Ok(())
    }

    pub fn rename(&mut self, from: (u64, u8), to: (u64, u8), replace: bool, exchange: bool) -> Result<(), Errno> {
        let id = *self.entries(from.0).get(&from.1).ok_or(libc::ENOENT)?;
        let other = self.entries(to.0).get(&to.1).copied();
        match other {
            None if exchange => return Err(libc::ENOENT),
            Some(_) if !replace && !exchange => return Err(libc::EEXIST),
            Some(other) if other == id => return Ok(()),
            _ if self.tree(id).contains(&to.0) => return Err(libc::EINVAL),
            Some(other) if exchange && self.tree(other).contains(&from.0) => return Err(libc::EINVAL),
            Some(other) if !exchange => self.can_drop(other, self.is_directory(id))?,
            _ => {}
        }
        self.entries(from.0).remove(&from.1);
        self.entries(from.0).extend(other.filter(|_| exchange).map(|other| (from.1, other)));
        self.entries(to.0).insert(to.1, id);
        Ok(())
    }

    pub fn write(&mut self, id: u64, offset: usize, data: &[u8]) {
        let bytes = &mut self.node(id).bytes;
        if !data.is_empty() {
            bytes.resize(bytes.len().max(offset + data.len()), 0);
            bytes[offset..][..data.len()].copy_from_slice(data);
        }
    }

    pub fn read(&self, id: u64, offset: usize, len: usize) -> &[u8] {
        let bytes = &self.0[&id].bytes;
        &bytes[offset.min(bytes.len())..(offset + len).min(bytes.len())]
    }
}
