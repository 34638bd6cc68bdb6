//! Makes the index and the segments agree. A record that the index lacks is entered; bytes that belong to no record
//! are given back to the disk.

use super::index::{Changes, awaits_rebuild};
use super::record::{ALIGNMENT, Header, Location, PREAMBLE_BYTES, Position};
use super::{Store, WHOLE};
use crate::disk::{Patience, Segment};
use dfs_common::stripe::{ShardId, intact_ranges};
use std::io;
use std::ops::Range;

const RECORDS_PER_PAGE: usize = 4096;

/// Scans what was written after the index's last entry. Returns the highest segment number ever used.
pub fn catch_up(store: &Store) -> io::Result<u32> {
    let reached = store.index.reached()?;
    let segments = store.disk.segments()?;
    for &number in segments.iter().filter(|&&number| number >= reached.segment) {
        match reconcile(store, reached.max(Position { segment: number, offset: 0 })) {
            Ok(end) => {
                let mut changes = Changes::default();
                changes.reach(end);
                store.index.write(changes);
            }
            Err(error) if awaits_rebuild(&error) || error.kind() == io::ErrorKind::InvalidData => return Err(error),
            Err(error) => tracing::error!("cannot scan segment {number}, and will try again later: {error}"),
        }
    }
    Ok(segments.last().map_or(0, |&last| last).max(reached.segment))
}

/// Scans what lies between the indexed records of one segment, which is nothing unless something went wrong. Returns
/// the position after the last record.
pub fn reconcile(store: &Store, mut from: Position) -> io::Result<Position> {
    let mut scan = Scan { store, segment: &*store.segment(from.segment)?, number: from.segment, synced: false };
    loop {
        let records = store.index.records(from, RECORDS_PER_PAGE)?;
        for record in &records {
            scan.gap(from.offset..record.at.offset)?;
            from = record.next();
        }
        if records.len() < RECORDS_PER_PAGE {
            return Ok(Position { offset: scan.gap(from.offset..u64::MAX)?, ..from });
        }
    }
}

struct Scan<'a> {
    store: &'a Store,
    segment: &'a dyn Segment,
    number: u32,
    synced: bool,
}

impl Scan<'_> {
    /// Returns the offset after the last record that it finds.
    fn gap(&mut self, Range { mut start, end }: Range<u64>) -> io::Result<u64> {
        // What follows an unreadable block may be the rest of a record that can be read another time.
        let (mut offset, mut doubtful) = (start, false);
        while offset < end {
            let Some(data) = self.segment.next_data(offset)?.filter(|&data| data < end) else { break };
            let at = Position { segment: self.number, offset: data / ALIGNMENT * ALIGNMENT };
            match self.record_at(at) {
                Ok(Some((shard, location))) => {
                    if offset > start && !doubtful {
                        self.reclaim(start..offset);
                    }
                    self.adopt(shard, location)?;
                    (start, offset, doubtful) = (location.next().offset, location.next().offset, false);
                    continue;
                }
                Ok(None) => {}
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
                Err(error) if error.kind() == io::ErrorKind::InvalidData => return Err(error),
                Err(_) => doubtful = true,
            }
            offset = at.offset + ALIGNMENT;
        }
        if offset > start && !doubtful {
            self.reclaim(start..offset);
        }
        Ok(start)
    }

    fn reclaim(&self, range: Range<u64>) {
        if let Err(error) = self.store.punch(self.number, range) {
            tracing::warn!("cannot free unused bytes of segment {}, and will try again later: {error}", self.number);
        }
    }

    fn record_at(&self, at: Position) -> io::Result<Option<(ShardId, Location)>> {
        let read = |len| self.segment.read(at.offset, len, Patience::Wait);
        let Some(prefix_len) = Header::prefix_len(&read(PREAMBLE_BYTES)?) else { return Ok(None) };
        let located = |header: Header| Location { at, prefix_len: prefix_len as u32, data_len: header.data_len() };
        Ok(Header::from_prefix(at, &read(prefix_len)?)?.map(|header| (header.shard, located(header))))
    }

    /// Keeps the better copy of the shard. A damaged record is better than none, since most of its pieces may be good.
    fn adopt(&mut self, shard: ShardId, found: Location) -> io::Result<()> {
        let old = self.store.index.located_so_far(shard)?.filter(|&old| old != found);
        // A killed process leaves records that are only in memory.
        if !self.synced {
            self.segment.sync()?;
            self.synced = true;
        }
        if old.is_some_and(|old| self.intact_bytes(shard, old) >= self.intact_bytes(shard, found)) {
            self.reclaim(found.at.offset..found.next().offset);
            return Ok(());
        }
        let mut changes = Changes::default();
        changes.insert(shard, found, old);
        self.store.index.write(changes);
        old.map_or(Ok(()), |old| self.store.punch_record(old))
    }

    /// Read from the disk itself: after a failed sync, memory shows bytes that never got there.
    fn intact_bytes(&self, shard: ShardId, location: Location) -> Option<usize> {
        self.store.forget_cached(location);
        let found = self.store.read_record(shard, location, WHOLE, Patience::Wait).ok()??;
        Some(intact_ranges(shard, 0, &found.pieces, &found.bytes).iter().map(|range| range.len()).sum())
    }
}
