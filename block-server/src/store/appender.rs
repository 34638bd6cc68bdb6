//! The one writer of a store.

use super::index::{Changes, awaits_rebuild};
use super::record::{ALIGNMENT, Header, Location, Position};
use super::{Shard, Store, WHOLE, headroom, recovery};
use crate::disk::{Patience, Segment};
use dfs_common::stripe::{ShardId, verify_pieces};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

const SEGMENT_BYTES: u64 = 1 << 30;

/// Jobs may use space that users may not, so that a full cluster can still be repaired and compacted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    User,
    Job,
}

pub struct Appender {
    store: Arc<Store>,
    last_segment: u32,
    /// `None` at the start and after any error, so that nothing is ever appended behind a doubtful record.
    active: Option<(Arc<dyn Segment>, Position)>,
}

impl Appender {
    pub(super) fn open(store: Arc<Store>) -> io::Result<Self> {
        let mut appender = Self { store, last_segment: 0, active: None };
        appender.last_segment = appender.with_index(|appender| recovery::catch_up(&appender.store))?;
        Ok(appender)
    }

    /// If the work finds the index damaged, that is rebuilt and the work done again.
    fn with_index<T>(&mut self, mut work: impl FnMut(&mut Self) -> io::Result<T>) -> io::Result<T> {
        self.rebuild_if_damaged()?;
        match work(self) {
            Err(error) if awaits_rebuild(&error) => self.rebuild_if_damaged().and_then(|()| work(self)),
            done => done,
        }
    }

    fn rebuild_if_damaged(&mut self) -> io::Result<()> {
        if self.store.index.is_complete() {
            return Ok(());
        }
        tracing::warn!("rebuilding the index from the segments");
        self.active = None;
        self.store.index.clear();
        self.last_segment = self.last_segment.max(recovery::catch_up(&self.store)?);
        self.store.index.filled();
        crate::measures::MEASURES.index_rebuilds.inc();
        tracing::info!("the index is rebuilt");
        Ok(())
    }

    /// Rebuilds a damaged index, and stores one that a full disk had kept in memory.
    pub fn mend_index(&mut self) -> io::Result<()> {
        if self.store.index.is_complete() {
            self.store.index.write_out();
        }
        self.rebuild_if_damaged()
    }

    /// Whether storing this would put other bytes, or damaged ones, in the place of an intact shard.
    pub fn would_spoil(&mut self, shard: &Shard) -> io::Result<bool> {
        let Some(location) = self.with_index(|this| this.store.index.locate(shard.id))? else { return Ok(false) };
        let old = self.store.read_record(shard.id, location, WHOLE, Patience::Wait).ok().flatten();
        Ok(old.is_some_and(|old| {
            old.is_intact(shard.id)
                && !(old.bytes == shard.bytes && verify_pieces(shard.id, 0, &shard.pieces, &shard.bytes))
        }))
    }

    /// How many more bytes of shards the disk takes.
    pub fn room(&self, origin: Origin) -> io::Result<u64> {
        let space = self.store.disk.space()?;
        let quarters_kept = if origin == Origin::User { 3 } else { 2 };
        Ok(space.free_bytes.saturating_sub(headroom(space) / 4 * quarters_kept))
    }

    /// Stores the shards with one sync. A shard that is already here is written again all the same: the old copy may
    /// be damaged, or may be only in memory after a failed sync.
    pub fn put(&mut self, shards: &[Shard]) -> io::Result<()> {
        let mut current: BTreeMap<_, _> = self.with_index(|this| {
            shards.iter().map(|shard| Ok((shard.id, this.store.index.locate(shard.id)?))).collect()
        })?;
        let (mut changes, mut replaced) = (Changes::default(), Vec::new());
        let end = self.append(|segment, at| {
            for shard in shards {
                let prefix = Header { shard: shard.id, pieces: shard.pieces.clone() }.to_prefix(*at);
                let location =
                    Location { at: *at, prefix_len: prefix.len() as u32, data_len: shard.bytes.len() as u32 };
                *at = location.next();
                segment.write(location.at.offset, &prefix)?;
                segment.write(location.data_offset(), &shard.bytes)?;
                let old = current.insert(shard.id, Some(location)).flatten();
                changes.insert(shard.id, location, old);
                replaced.extend(old);
            }
            Ok(())
        })?;
        changes.reach(end);
        self.store.index.write(changes);
        if let Err(error) = replaced.into_iter().try_for_each(|old| self.store.punch_record(old)) {
            tracing::warn!("cannot free a replaced shard, and will try again later: {error}");
        }
        Ok(())
    }

    /// Shows whether the disk takes a write.
    pub fn probe(&mut self) -> io::Result<()> {
        let end = self.append(|segment, at| {
            at.offset += ALIGNMENT;
            segment.write(at.offset - ALIGNMENT, &[u8::MAX; ALIGNMENT as usize])
        })?;
        self.store.punch(end.segment, end.offset - ALIGNMENT..end.offset)
    }

    /// Syncs what `write` writes; it moves the position past that first. After a failure all of it is removed, since a
    /// later sync would succeed without bringing it to the disk.
    fn append(&mut self, write: impl FnOnce(&dyn Segment, &mut Position) -> io::Result<()>) -> io::Result<Position> {
        let (segment, start) = match self.active.take().filter(|(_, at)| at.offset < SEGMENT_BYTES) {
            Some(active) => active,
            None => {
                self.last_segment += 1;
                (self.store.disk.create(self.last_segment)?, Position { segment: self.last_segment, offset: 0 })
            }
        };
        let mut end = start;
        if let Err(error) = write(&*segment, &mut end).and_then(|()| segment.sync()) {
            segment.forget_cached(start.offset, end.offset - start.offset);
            let _ = segment.punch(start.offset, end.offset - start.offset);
            if start.offset == 0 {
                let _ = self.store.disk.remove(start.segment);
            }
            return Err(error);
        }
        self.active = Some((segment, end));
        Ok(end)
    }

    /// Returns the shards' space to the disk, durably, and needs none itself. Shards that are not here are skipped.
    pub fn delete(&mut self, shards: &[ShardId]) -> io::Result<()> {
        let found: Vec<_> = self.with_index(|this| {
            let locate = |&shard| Some(this.store.index.locate(shard).transpose()?.map(|location| (shard, location)));
            shards.iter().filter_map(locate).collect()
        })?;
        let mut changes = Changes::default();
        for &(shard, location) in &found {
            self.store.punch_record(location)?;
            changes.remove(shard, location);
        }
        for number in found.iter().map(|(_, location)| location.at.segment).collect::<BTreeSet<_>>() {
            match self.store.segment(number).and_then(|segment| segment.sync()) {
                Ok(()) => self.remove_if_empty(number)?,
                Err(error) if error.kind() == io::ErrorKind::NotFound => self.forget_segment(number),
                Err(error) => {
                    self.forget_segment(number);
                    return Err(error);
                }
            }
        }
        if !found.is_empty() {
            self.store.index.write(changes);
            self.store.index.sync();
        }
        Ok(())
    }

    fn forget_segment(&mut self, number: u32) {
        self.store.open_segments.lock().remove(&number);
        self.active.take_if(|(_, at)| at.segment == number);
    }

    /// The last segment stays, so that its number is not used again.
    fn remove_if_empty(&mut self, number: u32) -> io::Result<()> {
        if number != self.last_segment && self.store.segment(number)?.next_data(0)?.is_none() {
            self.store.disk.remove(number)?;
            self.forget_segment(number);
        }
        Ok(())
    }

    /// Makes the index and the first segment after this one agree. Returns that segment's number, with the outcome.
    pub fn audit(&mut self, after: u32) -> io::Result<Option<(u32, io::Result<()>)>> {
        let segments = self.store.disk.segments()?;
        // A segment that something else has removed keeps its space while it is open.
        self.store.open_segments.lock().retain(|number, _| segments.binary_search(number).is_ok());
        Ok(segments.into_iter().find(|&number| number > after).map(|segment| {
            let reconciled = self.with_index(|this| recovery::reconcile(&this.store, Position { segment, offset: 0 }));
            (segment, reconciled.and_then(|_| self.remove_if_empty(segment)))
        }))
    }
}
