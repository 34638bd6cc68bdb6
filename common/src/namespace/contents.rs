//! Changing a file's bytes. Extents never overlap and never pass the end of the file.

use super::{Effect, Extent, Inode, MAX_FILE_BYTES, Plan, READ, Refusal, View, require};
use crate::ids::InodeId;
use std::ops::Range;

impl<V: View> Plan<'_, V> {
    fn file(&self, id: InodeId) -> Result<Inode, V::Error> {
        let inode = self.view.inode(id)?;
        inode.require_file()?;
        Ok(inode)
    }

    fn file_to_change(&mut self, id: InodeId) -> Result<Inode, V::Error> {
        let mut inode = self.file(id)?;
        self.admit_write(id, &mut inode)?;
        inode.has_foreign_bytes |=
            self.rights.top != InodeId::ROOT || self.editor.is_some_and(|uid| uid != 0 && uid != inode.uid);
        Ok(inode)
    }

    /// Makes the range a hole, keeping the parts of extents that stick out of it.
    pub(super) fn punch(&mut self, id: InodeId, inode: &mut Inode, range: Range<u64>) -> Result<(), V::Error> {
        let range = range.start..range.end.min(inode.size);
        if range.is_empty() {
            return Ok(());
        }
        for old in self.view.extents(id, range.clone())? {
            let rest = [old.clip(0..range.start), old.clip(range.end..u64::MAX)];
            inode.allocated = inode.allocated.saturating_sub(old.len.into());
            self.effects.push(Effect::RemoveExtent(id, old));
            rest.into_iter().flatten().for_each(|part| self.fill(id, inode, part));
        }
        Ok(())
    }

    fn fill(&mut self, id: InodeId, inode: &mut Inode, extent: Extent) {
        inode.allocated += u64::from(extent.len);
        inode.size = inode.size.max(extent.end());
        self.effects.push(Effect::PutExtent(id, extent));
    }

    pub(super) fn write(&mut self, id: InodeId, extent: &Extent) -> Result<(), V::Error> {
        let mut inode = self.file_to_change(id)?;
        require(extent.is_well_formed(), Refusal::Invalid)?;
        require(extent.chunks.as_ref().is_none_or(|chunks| self.rights.speaks_for(chunks.owner)), Refusal::Denied)?;
        self.punch(id, &mut inode, extent.offset..extent.end())?;
        self.fill(id, &mut inode, extent.clone());
        self.put_modified(id, inode);
        Ok(())
    }

    pub(super) fn allocate(
        &mut self,
        id: InodeId,
        range: Range<u64>,
        zero: bool,
        extend: bool,
    ) -> Result<(), V::Error> {
        let mut inode = self.file_to_change(id)?;
        require(!range.is_empty(), Refusal::Invalid)?;
        require(range.end <= MAX_FILE_BYTES, Refusal::TooLarge)?;
        if zero {
            self.punch(id, &mut inode, range.clone())?;
        }
        if extend {
            inode.size = inode.size.max(range.end);
        }
        self.put_modified(id, inode);
        Ok(())
    }

    pub(super) fn copy_range(
        &mut self,
        from: InodeId,
        range: Range<u64>,
        to: InodeId,
        offset: u64,
    ) -> Result<(), V::Error> {
        let (source, mut inode) = (self.file(from)?, self.file_to_change(to)?);
        self.require_access(from, &source, READ)?;
        require(!range.is_empty() && range.end <= source.size, Refusal::Invalid)?;
        let end = offset.checked_add(range.end - range.start).filter(|&end| end <= MAX_FILE_BYTES);
        let end = end.ok_or(Refusal::TooLarge)?;
        let shared = self.view.extents(from, range.clone())?;
        self.punch(to, &mut inode, offset..end)?;
        for part in shared.iter().filter_map(|extent| extent.clip(range.clone())) {
            self.fill(to, &mut inode, Extent { offset: offset + (part.offset - range.start), ..part });
        }
        inode.size = inode.size.max(end);
        self.put_modified(to, inode);
        Ok(())
    }
}
