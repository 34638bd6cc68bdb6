//! Paths as one caller may know them, also through directories that have been removed.

use crate::leader::access::Access;
use crate::state::Txn;
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Name, READ, Rights, SEARCH};
use std::collections::HashMap;
use std::io;

/// As on Linux. The names of directories that are deeper still are left out.
const MAX_PATH_BYTES: usize = 4096;

#[derive(Clone)]
pub struct Spot {
    /// From the caller's top, for which it is empty.
    pub path: Bytes,
    /// The caller may list it.
    pub readable: bool,
    /// It, or one on the way, no longer exists, so its permissions are not known.
    pub is_doubtful: bool,
}

impl Spot {
    pub fn join(&self, name: &Name) -> Bytes {
        [&self.path, &b"/"[..], name.as_bytes()].concat().into()
    }
}

pub struct Locator<'a> {
    state: &'a Txn<'a>,
    access: Access<'a>,
    top: InodeId,
    known: HashMap<InodeId, Option<Spot>>,
}

impl<'a> Locator<'a> {
    pub fn new(state: &'a Txn<'a>, rights: Rights) -> Self {
        Self { state, access: Access::new(state, rights), top: rights.top, known: HashMap::new() }
    }

    /// `None` unless the caller may search the directory, and all from its top down to it.
    pub fn spot(&mut self, mut dir: InodeId) -> io::Result<Option<Spot>> {
        let mut below = Vec::new();
        let mut spot = loop {
            if let Some(known) = self.known.get(&dir) {
                break known.clone();
            }
            // Until it is found. Removed directories can lead in a circle.
            self.known.insert(dir, None);
            if dir == self.top {
                below.push((dir, None));
                break Some(Spot { path: Bytes::new(), readable: false, is_doubtful: false });
            }
            let Some((parent, name)) = self.state.place_of(dir)? else { break None };
            below.push((dir, Some(name)));
            dir = parent;
        };
        while let Some((above, (dir, name))) = spot.clone().zip(below.pop()) {
            let name = name.filter(|_| above.path.len() < MAX_PATH_BYTES);
            let path = name.map_or(above.path.clone(), |name| above.join(&name));
            spot = match self.state.find_inode(dir)? {
                None => Some(Spot { path, readable: true, is_doubtful: true }),
                Some(inode) if !self.access.allows(dir, &inode, SEARCH)? => None,
                Some(inode) => Some(Spot { path, readable: self.access.allows(dir, &inode, READ)?, ..above }),
            };
            self.known.insert(dir, spot.clone());
        }
        Ok(spot)
    }

    /// The path of a live directory that the caller may list.
    pub fn listable(&mut self, dir: InodeId) -> io::Result<Option<Bytes>> {
        Ok(self.spot(dir)?.filter(|spot| spot.readable && !spot.is_doubtful).map(|spot| spot.path))
    }
}
