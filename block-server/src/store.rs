//! Shards in append-only segments, with an index that the segments can rebuild.
//!
//! A shard enters the index only once it is on disk. The index itself is not synced for a put: it records how far
//! it has got, and recovery scans the rest.

use crate::disk::{Disk, Patience, Segment};
use crate::record::{Header, Location, Position};
use crate::recovery;
use bytes::Bytes;
use dfs_common::kv::{Edit, Kv};
use dfs_common::stripe::{Piece, ShardId};
use dfs_common::wire::meta::DiskSpace;
use dfs_common::{MIB, codec};
use parking_lot::Mutex;
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::ops::Range;
use std::sync::Arc;

const SEGMENT_BYTES: u64 = 1 << 30;
const MAX_OPEN_SEGMENTS: usize = 256;
/// Shard keys are longer, so this is none of them.
pub(crate) const INDEXED_UP_TO: &[u8] = b"indexed";

pub struct Store {
    pub(crate) disk: Box<dyn Disk>,
    pub(crate) index: Box<dyn Kv>,
    open_segments: Mutex<HashMap<u32, Arc<dyn Segment>>>,
}

#[derive(Clone)]
pub struct Shard {
    pub id: ShardId,
    pub pieces: Vec<Piece>,
    pub bytes: Bytes,
}

/// Whole pieces of a shard.
pub struct Excerpt {
    pub start: u32,
    pub pieces: Vec<Piece>,
    pub bytes: Bytes,
}

fn headroom(space: DiskSpace) -> u64 {
    (space.total_bytes / 20).clamp(24 * MIB as u64, 2048 * MIB as u64)
}

impl Store {
    pub fn open(disk: Box<dyn Disk>, index: Box<dyn Kv>) -> io::Result<(Arc<Self>, Appender)> {
        let store = Arc::new(Self { disk, index, open_segments: Mutex::default() });
        let last_segment = recovery::catch_up(&store)?;
        Ok((store.clone(), Appender { store, last_segment, active: None }))
    }

    pub(crate) fn segment(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        let mut open = self.open_segments.lock();
        if let Some(segment) = open.get(&number) {
            return Ok(segment.clone());
        }
        if open.len() >= MAX_OPEN_SEGMENTS {
            open.clear();
        }
        Ok(open.entry(number).insert_entry(self.disk.open(number)?).get().clone())
    }

    pub(crate) fn locate(&self, shard: ShardId) -> io::Result<Option<Location>> {
        self.index.load(&shard.to_bytes())
    }

    /// Free space is what may still be promised to writers. Of what is kept back, half is for promises that turn out
    /// a little too large, and half for the index and for a metadata server that shares the disk.
    pub fn space(&self) -> io::Result<DiskSpace> {
        let space = self.disk.space()?;
        Ok(DiskSpace { free_bytes: space.free_bytes.saturating_sub(headroom(space)), ..space })
    }

    /// The pieces that cover `range`, unchecked: that is the reader's job. `None` if the shard is not here.
    pub fn read(&self, shard: ShardId, range: Range<u32>, patience: Patience) -> io::Result<Option<Excerpt>> {
        let Some(location) = self.locate(shard)? else { return Ok(None) };
        match self.read_record(shard, location, range, patience) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) => Ok(None),
            other => other,
        }
    }

    fn read_record(
        &self,
        shard: ShardId,
        location: Location,
        range: Range<u32>,
        patience: Patience,
    ) -> io::Result<Option<Excerpt>> {
        let segment = self.segment(location.at.segment)?;
        let prefix = segment.read(location.at.offset, location.prefix_len as usize, patience)?;
        let Some(header) = Header::from_prefix(location.at, &prefix)?.filter(|header| header.shard == shard) else {
            return Ok(None);
        };
        let all = &header.pieces;
        let first = all.partition_point(|piece| piece.end <= range.start);
        let pieces = &all[first..(all.partition_point(|piece| piece.end < range.end) + 1).clamp(first, all.len())];
        let start = all[..first].last().map_or(0, |before| before.end);
        let len = pieces.last().map_or(0, |last| last.end - start);
        let bytes = segment.read(location.data_offset() + u64::from(start), len as usize, patience)?;
        Ok(Some(Excerpt { start, pieces: pieces.into(), bytes: bytes.into() }))
    }

    pub(crate) fn punch(&self, location: Location) -> io::Result<()> {
        match self.segment(location.at.segment) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            segment => segment?.punch(location.at.offset, location.stored_len()),
        }
    }
}

/// The one writer of a store.
pub struct Appender {
    store: Arc<Store>,
    last_segment: u32,
    /// `None` at the start and after any error, so that nothing is ever appended behind a doubtful record.
    active: Option<(Arc<dyn Segment>, Position)>,
}

impl Appender {
    /// Stores the shards with one sync. A shard that is already here is replaced, as the old copy may be damaged.
    pub fn put(&mut self, shards: &[Shard]) -> io::Result<()> {
        let space = self.store.disk.space()?;
        if space.free_bytes < headroom(space) / 2 + shards.iter().map(|shard| shard.bytes.len() as u64).sum::<u64>() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let (segment, mut at) = match self.active.take().filter(|(_, at)| at.offset < SEGMENT_BYTES) {
            Some(active) => active,
            None => {
                self.last_segment += 1;
                (self.store.disk.create(self.last_segment)?, Position { segment: self.last_segment, offset: 0 })
            }
        };
        let mut written = HashMap::new();
        let mut replaced = Vec::new();
        for shard in shards {
            let prefix = Header { shard: shard.id, pieces: shard.pieces.clone() }.to_prefix(at);
            let location = Location { at, prefix_len: prefix.len() as u32, data_len: shard.bytes.len() as u32 };
            segment.write(at.offset, &prefix)?;
            segment.write(location.data_offset(), &shard.bytes)?;
            replaced.extend(written.insert(shard.id, location).or(self.store.locate(shard.id)?));
            at = location.next();
        }
        segment.sync()?;
        let entries = written.iter().map(|(id, location)| Edit::Put(id.to_bytes().into(), codec::encode(location)));
        self.store.index.write(entries.chain([Edit::Put(INDEXED_UP_TO.into(), codec::encode(&at))]).collect())?;
        self.active = Some((segment, at));
        replaced.into_iter().try_for_each(|old| self.store.punch(old))
    }

    /// Returns the shards' space to the disk, durably. Shards that are not here are skipped.
    pub fn delete(&mut self, shards: &[ShardId]) -> io::Result<()> {
        let mut touched = BTreeSet::new();
        for &shard in shards {
            if let Some(location) = self.store.locate(shard)? {
                self.store.punch(location)?;
                touched.insert(location.at.segment);
            }
        }
        for number in touched {
            let segment = match self.store.segment(number) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                segment => segment?,
            };
            segment.sync()?;
            if number != self.last_segment && segment.next_data(0)?.is_none() {
                self.store.disk.remove(number)?;
                self.store.open_segments.lock().remove(&number);
            }
        }
        self.store.index.write(shards.iter().map(|shard| Edit::Delete(shard.to_bytes().into())).collect())?;
        self.store.index.sync()
    }
}
