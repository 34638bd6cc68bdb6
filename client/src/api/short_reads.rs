//! Keeps a kernel from reading zeros where another client has cut a file short.
//!
//! The kernel pads a short read with zeros and takes it as the new end of the file; but not if the inode was
//! invalidated after it sent the request, and then it hands the zeros to the program. Every read into the page
//! cache is first a read-ahead, which the kernel repeats page by page if it fails. So such a read is failed once,
//! and the lease is kept until the reader has had its turn on a processor, so that no invalidation comes between the
//! repeat and the moment at which the kernel looks at its answer.

use crate::Client;
use crate::cache::REQUEST_LAG;
use crate::core::Core;
use crate::handles::Handle;
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use std::ops::Range;
use std::sync::Arc;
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

/// Keeps the lease until it is dropped, and a moment longer.
pub struct ReaderHold {
    core: Arc<Core>,
    inode: InodeId,
    /// The read must be failed instead of answered.
    pub must_repeat: bool,
}

impl Drop for ReaderHold {
    fn drop(&mut self) {
        let until = self.core.clock.now() + if self.must_repeat { HOLD_FOR_REPEAT } else { HOLD_FOR_ANSWER };
        if let Some(node) = self.core.state.lock().cache.node(self.inode) {
            (node.kernel.reader_holds, node.kernel.keep_until) = (node.kernel.reader_holds.saturating_sub(1), until);
        }
    }
}

impl Client {
    /// `None` if the read can simply be answered.
    pub fn judge_short_read(&self, handle: Handle, read: ShortRead) -> Option<ReaderHold> {
        let end = read.asked.start + read.got as u64;
        let mut state = self.core.state.lock();
        let inode = state.handles.get(handle).ok()?.inode;
        let kernel = &mut state.cache.node(inode)?.kernel;
        let repeated = read.one_page && kernel.failed_reads.contains(&read.asked.start);
        if repeated {
            kernel.failed_reads.remove(read.asked.clone());
        }
        // Only a read of several pages is sure to be a read-ahead, which it does no harm to fail.
        if !repeated
            && (end >= kernel.believed_size || (read.one_page && kernel.surrendered_at + REQUEST_LAG < read.began))
        {
            return None;
        }
        // A partly written page is read without a read-ahead, and a failure of that read reaches the program.
        let must_repeat =
            !(repeated || (read.one_page && kernel.wrote_pages) || kernel.failed_reads.len() >= MAX_FAILED_RANGES);
        if must_repeat {
            kernel.failed_reads.insert(read.asked);
        } else {
            kernel.believed_size = end;
        }
        kernel.reader_holds += 1;
        Some(ReaderHold { core: self.core.clone(), inode, must_repeat })
    }
}
