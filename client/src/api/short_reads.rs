//! Keeps a kernel from reading zeros where another client has cut a file short.
//!
//! The kernel pads a short read with zeros and takes it as the new end of the file; but not if the inode was
//! invalidated after it sent the request, and then it hands the zeros to the program. Every read into the page
//! cache is first a read-ahead, which the kernel repeats page by page if it fails. So such a read is failed once,
//! and the lease is kept for a moment, so that no invalidation comes between the repeat and its answer.

use crate::Client;
use crate::cache::REQUEST_LAG;
use crate::handles::Handle;
use dfs_common::clock::Moment;
use std::ops::Range;
use std::time::Duration;

const HOLD_FOR_REPEAT: Duration = Duration::from_millis(50);
const HOLD_FOR_ANSWER: Duration = Duration::from_millis(5);
const MAX_FAILED_RANGES: usize = 64;

/// A read into the kernel's page cache that met the end of the file.
pub struct ShortRead {
    pub asked: Range<u64>,
    pub got: usize,
    pub one_page: bool,
    pub began: Moment,
}

impl Client {
    /// Whether the read must be failed instead of answered.
    pub fn must_repeat(&self, handle: Handle, read: ShortRead) -> bool {
        let (now, end) = (self.now(), read.asked.start + read.got as u64);
        let mut state = self.core.state.lock();
        let Ok(inode) = state.handles.get(handle).map(|file| file.inode) else { return false };
        let Some(kernel) = state.cache.node(inode).map(|node| &mut node.kernel) else { return false };
        let repeated = read.one_page && kernel.failed_reads.contains(&read.asked.start);
        if repeated {
            kernel.failed_reads.remove(read.asked.clone());
        }
        if !repeated && (end >= kernel.believed_size || kernel.surrendered_at + REQUEST_LAG < read.began) {
            return false;
        }
        // A partly written page is read without a read-ahead, and a failure of that read reaches the program.
        if repeated || (read.one_page && kernel.wrote_pages) || kernel.failed_reads.len() >= MAX_FAILED_RANGES {
            (kernel.believed_size, kernel.keep_until) = (end, now + HOLD_FOR_ANSWER);
            return false;
        }
        kernel.failed_reads.insert(read.asked);
        kernel.keep_until = now + HOLD_FOR_REPEAT;
        true
    }
}
