//! Notifications to the kernel, written as `linux/fuse.h` lays them out. fuser's own hide whether the kernel had
//! the inode.

use fuser::INodeNo;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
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
        match (&*self.0).write(&message(code, fields, 0)) {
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

    /// Raises the file's size to at least this. It blocks while the last page is locked.
    ///
    /// Only a store of at least one byte raises the size, and a real byte could undo a write to that page. So the
    /// byte is at a null address: the kernel sets the size, fails to copy it, and leaves an empty page to be dropped.
    pub fn extend(&self, inode: INodeNo, size: u64) -> io::Result<bool> {
        let Some(last) = size.checked_sub(1) else { return Ok(true) };
        let length_and_padding = [1u32.to_ne_bytes(), [0; 4]];
        let length = u64::from_ne_bytes(std::array::from_fn(|at| length_and_padding.as_flattened()[at]));
        let mut head = message(STORE, [inode.0, last, length], 1);
        let parts = [
            libc::iovec { iov_base: head.as_mut_ptr().cast(), iov_len: head.len() },
            libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 1 },
        ];
        // SAFETY: the kernel only reads through these pointers, and answers a bad one with EFAULT.
        unsafe { libc::writev(self.0.as_raw_fd(), parts.as_ptr(), 2) };
        self.invalidate(inode, last..size)
    }
}

fn message(code: i32, fields: [u64; 3], more_bytes: u32) -> Vec<u8> {
    let header = [(MESSAGE_BYTES + more_bytes).to_ne_bytes(), code.to_ne_bytes(), [0; 4], [0; 4]];
    [header.as_flattened(), fields.map(u64::to_ne_bytes).as_flattened()].concat()
}
