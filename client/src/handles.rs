//! Open files and directories, and the errors that they owe to their callers.

use crate::error::{Error, Result};
use crate::stripes::{ReadPattern, Spool};
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Actor;
use std::collections::{BTreeMap, BTreeSet, HashMap};

const MAX_UNREPORTED: usize = 1 << 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u64);

pub struct OpenFile {
    pub inode: InodeId,
    pub writable: bool,
    pub opener: Actor,
    /// It made the file, so its first flush has something to wait for even if it cannot write.
    pub created: bool,
    /// Writes were lost. It stays until the handle is closed, so that no writer carries on after a gap.
    pub error: Option<Error>,
    pub pattern: ReadPattern,
    /// Reads look here first.
    pub spool: Option<Spool>,
    /// When a read last gave up.
    pub failed_at: Moment,
    /// Those who have locked the file through this handle.
    pub lock_owners: Vec<u64>,
}

#[derive(Default)]
pub struct Handles {
    open: HashMap<Handle, OpenFile>,
    last: u64,
    /// Files created here that no call has yet waited for.
    pub new_files: BTreeSet<InodeId>,
    /// Losses that no open handle could report. The inode's next `sync` does.
    unreported: BTreeMap<InodeId, Error>,
    /// Where a `sync` vouches for all that came before it, the next one of any inode reports this.
    pub broken_order: Option<Error>,
}

impl Handles {
    pub fn open(&mut self, inode: InodeId, writable: bool) -> Handle {
        self.last += 1;
        let file = OpenFile {
            inode,
            writable,
            opener: crate::actor::current(),
            created: false,
            error: None,
            failed_at: Moment::default(),
            pattern: ReadPattern::default(),
            spool: None,
            lock_owners: Vec::new(),
        };
        self.open.insert(Handle(self.last), file);
        Handle(self.last)
    }

    pub fn get(&mut self, handle: Handle) -> Result<&mut OpenFile> {
        self.open.get_mut(&handle).ok_or(Error::BadHandle)
    }

    /// The handle's inode, if it may still be written through it.
    pub fn for_writing(&mut self, handle: Handle) -> Result<InodeId> {
        match self.get(handle)? {
            OpenFile { error: Some(error), .. } => Err(error.clone()),
            OpenFile { writable: true, inode, .. } => Ok(*inode),
            _ => Err(Error::BadHandle),
        }
    }

    pub fn close(&mut self, handle: Handle) -> Option<OpenFile> {
        self.open.remove(&handle)
    }

    /// Fails the writers of these inodes, and returns the inodes that have none.
    pub fn fail_writers(&mut self, inodes: &BTreeSet<InodeId>, error: &Error) -> BTreeSet<InodeId> {
        let mut untold = inodes.clone();
        for file in self.open.values_mut().filter(|file| file.writable && inodes.contains(&file.inode)) {
            file.error.get_or_insert_with(|| error.clone());
            untold.remove(&file.inode);
        }
        untold
    }

    pub fn report_later(&mut self, untold: BTreeSet<InodeId>, error: &Error) {
        self.unreported.extend(untold.into_iter().map(|inode| (inode, error.clone())));
        while self.unreported.len() > MAX_UNREPORTED {
            self.unreported.pop_first();
        }
    }

    pub fn take_unreported(&mut self, inode: InodeId) -> Result<()> {
        self.unreported.remove(&inode).or(self.broken_order.take()).map_or(Ok(()), Err)
    }

    pub fn take_all_unreported(&mut self) -> Result<()> {
        self.broken_order = None;
        std::mem::take(&mut self.unreported).into_values().next().map_or(Ok(()), Err)
    }
}
