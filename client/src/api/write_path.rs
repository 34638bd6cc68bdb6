//! Changing a file's bytes.

use super::Seek;
use crate::Client;
use crate::error::{Error, Result};
use crate::handles::Handle;
use crate::state::{State, Stop};
use dfs_common::MIB;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{ACL_ACCESS, CAPABILITY, MAX_FILE_BYTES, Op, Refusal, WRITE};
use dfs_common::wire::session::Hold;
use std::ops::Range;

/// One write is accepted whole, so this is also the longest atomic append.
const MAX_WRITE_BYTES: usize = 4 * MIB;
/// One logged copy covers at most so much metadata.
const COPY_EXTENTS: usize = 128;
const COPY_INLINE_BYTES: usize = MIB / 2;
/// By one copy that cannot share extents.
const MAX_COPIED_BYTES: u64 = 64 * MIB as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteAt {
    Offset(u64),
    /// Wherever the end is when the write happens, on whichever client it was last moved.
    End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    /// Through a kernel's page cache. The kernel has seen to set-id bits and capabilities.
    Plain,
    /// Removes capabilities.
    Privileged,
    /// Removes capabilities and set-id bits.
    Unprivileged,
}

#[derive(Clone, Copy, Debug)]
pub struct Written {
    pub offset: u64,
    /// Less than was given only past 4 MiB, or at the largest file size.
    pub len: usize,
    pub mode_changed: bool,
    /// A kernel may have pages of the file.
    pub maybe_cached: bool,
}

impl State {
    pub(super) fn reserve(&mut self, bytes: u64) -> std::result::Result<(), Stop> {
        if self.credit.covers(bytes) {
            return Ok(());
        }
        self.credit.fall_short(bytes);
        self.session.renew_now.notify_one();
        if !self.credit.is_cluster_full(self.now) {
            return Err(Stop::Wait);
        }
        // What is still on its way counts twice against the free space, so it is sent before giving up.
        if self.credit.is_surely_full(self.now) {
            return Err(Error::NoSpace.into());
        }
        self.seal_where(|_| true);
        self.cut_durably();
        Err(Stop::Wait)
    }

    /// Asks for more space once the credit runs low.
    pub(crate) fn spend_credit(&mut self, bytes: u64) {
        if self.credit.spend(bytes) {
            self.session.renew_now.notify_one();
        }
    }

    /// Also caches the xattrs that the rules will read when the bytes are logged.
    pub(super) fn require_write_access(&self, inode: InodeId) -> std::result::Result<(), Stop> {
        if self.cache.rights.squash_root {
            let acl = self.cache.xattrs(inode, Hold::Exclusive)?.get(ACL_ACCESS).map(|acl| &acl[..]);
            if !self.cache.rights.allows(&self.cache.leased(inode, Hold::Exclusive)?.inode, acl, WRITE) {
                return Err(Refusal::Denied.into());
            }
        }
        Ok(())
    }

    /// Returns whether the mode changed.
    pub(super) fn drop_privileges(&mut self, inode: InodeId, mode: WriteMode) -> std::result::Result<bool, Stop> {
        let set_id =
            mode == WriteMode::Unprivileged && self.cache.leased(inode, Hold::Exclusive)?.inode.set_id_bits() != 0;
        if set_id || (mode != WriteMode::Plain && self.cache.xattrs(inode, Hold::Exclusive)?.contains_key(CAPABILITY)) {
            self.change(Op::DropPrivileges { inode, set_id })?;
        }
        Ok(set_id)
    }

    fn write(
        &mut self,
        handle: Handle,
        at: WriteAt,
        data: &[u8],
        mode: WriteMode,
    ) -> std::result::Result<Written, Stop> {
        let inode = self.handles.for_writing(handle)?;
        self.make_room()?;
        if !self.log.has_upload_room() {
            self.log.urge();
            return Err(Stop::Wait);
        }
        self.require_write_access(inode)?;
        let offset = match at {
            WriteAt::Offset(offset) => offset,
            WriteAt::End => {
                let size = self.cache.leased(inode, Hold::Exclusive)?.inode.size;
                self.dirty.get(inode).map_or(size, |run| size.max(run.end()))
            }
        };
        let room = MAX_FILE_BYTES.checked_sub(offset).filter(|&room| room > 0).ok_or(Refusal::TooLarge)?;
        let data = &data[..(data.len().min(MAX_WRITE_BYTES) as u64).min(room) as usize];
        self.reserve(data.len() as u64)?;
        self.cache.mapped(inode, Hold::Exclusive, offset..offset + data.len() as u64)?;
        let bill = self.bill_write(inode, offset..offset + data.len() as u64)?;
        let (mode_changed, by) = (self.drop_privileges(inode, mode)?, self.handles.get(handle)?.opener);
        self.buffer(inode, offset, data, by);
        self.pay(bill, self.log.last());
        self.spend_credit(data.len() as u64);
        let node = self.cache.node(inode).ok_or(Refusal::Stale)?;
        node.used_at = self.now;
        node.kernel.wrote_pages |= mode == WriteMode::Plain;
        let maybe_cached = node.kernel.has_pages || node.kernel.wrote_pages;
        Ok(Written { offset, len: data.len(), mode_changed, maybe_cached })
    }

    /// Shares as much of the range as one change may, and returns how much that was.
    fn copy_some(
        &mut self,
        from: Handle,
        range: Range<u64>,
        to: Handle,
        offset: u64,
    ) -> std::result::Result<u64, Stop> {
        let (from, to) = (self.handles.get(from)?.inode, self.handles.for_writing(to)?);
        self.seal(from);
        let source = self.cache.mapped(from, Hold::Shared, range.start..range.start.saturating_add(1))?;
        let mut end = range.end.min(source.inode.size).min(source.known_until(range.start));
        if end <= range.start {
            return Ok(0);
        }
        let (mut layouts, mut inline_bytes) = (Vec::new(), 0);
        for (count, extent) in source.extents(range.start..end).enumerate() {
            if count >= COPY_EXTENTS || inline_bytes >= COPY_INLINE_BYTES {
                end = extent.offset;
                break;
            }
            inline_bytes += extent.inline_len();
            if let Some(stripe) = extent.stripe() {
                if self.log.uploading(stripe).is_some() {
                    self.log.urge();
                    return Err(Stop::Wait);
                }
                layouts.extend(source.layout(stripe).cloned());
            }
        }
        self.reserve(inline_bytes as u64)?;
        self.change(Op::CopyRange { from, range: range.start..end, to, offset })?;
        self.credit.spend(inline_bytes as u64);
        layouts.into_iter().for_each(|layout| self.cache.add_layout(to, layout));
        if self.cache.is_outdated(from) {
            self.cache.mark_outdated(to);
        }
        Ok(end - range.start)
    }
}

impl Client {
    /// Once this returns, every client reads the new bytes. They are durable after a flush or a sync.
    pub async fn write(&self, handle: Handle, at: WriteAt, data: &[u8], mode: WriteMode) -> Result<Written> {
        self.core.run(|state| state.write(handle, at, data, mode)).await
    }

    /// As [`Self::write`] if that would not have to wait, and otherwise does nothing. It spares a caller whose bytes
    /// are borrowed from copying them.
    pub fn write_now(&self, handle: Handle, at: WriteAt, data: &[u8], mode: WriteMode) -> Option<Written> {
        self.core.step(|state| state.write(handle, at, data, mode)).ok()
    }

    /// `zero` turns the range into a hole; `extend` grows the file to its end. No space is set aside, since every
    /// write takes new space, but a range that could not be filled now is refused.
    pub async fn allocate(&self, handle: Handle, range: Range<u64>, zero: bool, extend: bool) -> Result<()> {
        let len = range.end.saturating_sub(range.start);
        if !zero && !self.core.state.lock().credit.covers(len) {
            let inode = self.core.state.lock().handles.for_writing(handle)?;
            let file = self.stat(inode).await?.inode;
            if len.saturating_sub(file.allocated) > self.usage(inode, file.uid).await?.free_bytes {
                return Err(Error::NoSpace);
            }
        }
        self.change(|state| {
            let inode = state.handles.for_writing(handle)?;
            Ok((state.change_attributes(inode, Op::Allocate { inode, range: range.clone(), zero, extend })?, ()))
        })
        .await
    }

    /// Holes stay holes.
    async fn copy_bytes(&self, from: Handle, range: Range<u64>, to: Handle, offset: u64) -> Result<u64> {
        let source = self.core.state.lock().handles.get(from)?.inode;
        let (end, mut done) = (range.end.min(self.stat(source).await?.inode.size), 0);
        while range.start + done < end && done < MAX_COPIED_BYTES {
            let (start, place) = (range.start + done, offset.saturating_add(done));
            let data = match self.seek(from, start, Seek::Data).await {
                Err(Error::PastEnd) => end,
                found => found?.min(end),
            };
            if data > start {
                self.allocate(to, place..place.saturating_add(data - start), true, true).await?;
                done += data - start;
                continue;
            }
            let len = self.seek(from, start, Seek::Hole).await?.min(end) - start;
            let bytes = self.read(from, start, len.min(MAX_WRITE_BYTES as u64) as usize).await?;
            if bytes.is_empty() {
                break;
            }
            done += self.write(to, WriteAt::Offset(place), &bytes, WriteMode::Plain).await?.len as u64;
        }
        Ok(done)
    }

    /// Copies by sharing extents, and returns how many bytes: fewer than asked only at the source's end, or if an error
    /// follows. Between files under different policies it reads and writes instead, and may stop early.
    pub async fn copy_range(&self, from: Handle, range: Range<u64>, to: Handle, offset: u64) -> Result<u64> {
        let policies = self.core.run(|state| {
            let (from, to) = (state.handles.get(from)?.inode, state.handles.for_writing(to)?);
            Ok([
                state.cache.leased(from, Hold::Shared)?.inode.policy,
                state.cache.leased(to, Hold::Exclusive)?.inode.policy,
            ])
        });
        if policies.await.map(|[from, to]| from != to)? {
            return self.copy_bytes(from, range, to, offset).await;
        }
        let mut done = 0;
        loop {
            let rest = range.start + done..range.end;
            match self.core.run(|state| state.copy_some(from, rest.clone(), to, offset.saturating_add(done))).await {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => return Ok(done),
                Ok(copied) => done += copied,
            }
        }
    }
}
