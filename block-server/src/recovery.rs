//! Brings the index up to date with the segments: their tail after a crash, or all of them if the index is gone.

use crate::disk::{Patience, Segment};
use crate::record::{ALIGNMENT, Header, Location, PREAMBLE_BYTES, Position};
use crate::store::{INDEXED_UP_TO, Store};
use dfs_common::codec;
use dfs_common::kv::Edit;
use dfs_common::stripe::verify_pieces;
use std::io;

/// Returns the highest segment number ever used.
pub fn catch_up(store: &Store) -> io::Result<u32> {
    let indexed: Position = store.index.load(INDEXED_UP_TO)?.unwrap_or_default();
    let segments = store.disk.segments()?;
    for &number in segments.iter().filter(|&&number| number >= indexed.segment) {
        let segment = store.segment(number)?;
        // A killed process leaves records that are only in memory, and one may be about to replace an older copy.
        segment.sync()?;
        let mut offset = if number == indexed.segment { indexed.offset } else { 0 };
        while let Some(data) = segment.next_data(offset)? {
            let at = Position { segment: number, offset: data.next_multiple_of(ALIGNMENT) };
            offset = match read_record(&*segment, at) {
                Ok(Some((header, location, intact))) => adopt(store, &header, location, intact)?,
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
                _ => at.offset + ALIGNMENT,
            };
        }
    }
    Ok(segments.last().map_or(0, |&last| last).max(indexed.segment))
}

fn read_record(segment: &dyn Segment, at: Position) -> io::Result<Option<(Header, Location, bool)>> {
    let Some(prefix_len) = Header::prefix_len(&segment.read(at.offset, PREAMBLE_BYTES, Patience::Wait)?) else {
        return Ok(None);
    };
    let Some(header) = Header::from_prefix(at, &segment.read(at.offset, prefix_len, Patience::Wait)?)? else {
        return Ok(None);
    };
    let location = Location { at, prefix_len: prefix_len as u32, data_len: header.data_len() };
    let bytes = segment.read(location.data_offset(), location.data_len as usize, Patience::Wait)?;
    let intact = verify_pieces(header.shard, 0, &header.pieces, &bytes);
    Ok(Some((header, location, intact)))
}

/// Keeps one copy of the shard, and returns the offset after the record. A damaged record is better than none,
/// since most of its pieces may be good.
fn adopt(store: &Store, header: &Header, found: Location, intact: bool) -> io::Result<u64> {
    let (kept, dropped) = match store.locate(header.shard)?.filter(|&old| old != found) {
        Some(old) if !intact => (old, Some(found)),
        old => (found, old),
    };
    store.index.write(vec![
        Edit::Put(header.shard.to_bytes().into(), codec::encode(&kept)),
        Edit::Put(INDEXED_UP_TO.into(), codec::encode(&found.next())),
    ])?;
    dropped.map_or(Ok(()), |location| store.punch(location))?;
    Ok(found.next().offset)
}
