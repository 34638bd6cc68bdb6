//! Notifications to the kernel, written as `linux/fuse.h` lays them out. fuser's own hide whether the kernel had
//! the inode.

use fuser::INodeNo;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;

const INVAL_INODE: i32 = 2;
const STORE: i32 = 4;
const MESSAGE_BYTES: u32 = 40;

#[derive(Clone)]
pub struct Notifier(Arc<File>);

impl Notifier {
    pub fn new(device: impl AsFd) -> io::Result<Self> {
        Ok(Self(Arc::new(device.as_fd().try_clone_to_owned()?.into())))
    }

    /// Returns whether the kernel has the inode.
    fn send(&self, code: i32, fields: [u64; 3]) -> io::Result<bool> {
        let header = [MESSAGE_BYTES.to_ne_bytes(), code.to_ne_bytes(), [0; 4], [0; 4]];
        match (&*self.0).write(&[header.as_flattened(), fields.map(u64::to_ne_bytes).as_flattened()].concat()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            written => written.map(|_| true),
        }
    }

    /// Drops the attributes, and the pages in the range. It blocks while any of those is locked.
    pub fn invalidate(&self, inode: INodeNo, pages: Range<u64>) -> io::Result<bool> {
        // To the kernel, an offset of -1 means no pages, and a length of 0 all that follow.
        let offset = if pages.is_empty() { u64::MAX } else { pages.start };
        self.send(INVAL_INODE, [inode.0, offset, if pages.end == u64::MAX { 0 } else { pages.end - pages.start }])
    }

    /// Raises the file's size to at least this, by storing no bytes there.
    pub fn extend(&self, inode: INodeNo, size: u64) -> io::Result<bool> {
        self.send(STORE, [inode.0, size, 0])
    }
}
