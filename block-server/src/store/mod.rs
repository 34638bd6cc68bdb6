//! Shards in append-only segments, with an index that the segments can rebuild.
//!
//! A shard enters the index only once it is on disk. The index itself is not synced for a put: it records how far
//! it has got, and recovery scans the rest.

mod appender;
mod index;
pub mod record;
mod recovery;

pub use appender::{Appender, Origin};
pub use index::{Index, awaits_rebuild};
pub use record::MAX_PIECES;

use crate::disk::{Disk, Patience, Segment};
use bytes::Bytes;
use dfs_common::MIB;
use dfs_common::stripe::{Piece, ShardId, checksum_pieces, verify_pieces};
use dfs_common::wire::block::Listed;
use dfs_common::wire::meta::DiskSpace;
use parking_lot::Mutex;
use record::{Header, Location};
use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tokio::sync::watch;

const MAX_OPEN_SEGMENTS: usize = 256;
const VERIFIED_BYTES_PER_LIST: u64 = 32 * MIB as u64;
pub const WHOLE: Range<u32> = 0..u32::MAX;

pub struct Store {
    disk: Box<dyn Disk>,
    index: Index,
    open_segments: Mutex<HashMap<u32, Arc<dyn Segment>>>,
    /// Counts up before each hole is made, so that a reader can tell that its record may have gone meanwhile.
    punches: AtomicU64,
    /// The last field, so that it is dropped once the index has been closed.
    open: watch::Sender<()>,
}

#[derive(Clone)]
pub struct Shard {
    pub id: ShardId,
    pub pieces: Vec<Piece>,
    pub bytes: Bytes,
}

impl Shard {
    pub fn checksummed(id: ShardId, bytes: Bytes) -> Self {
        Self { id, pieces: checksum_pieces(id, &bytes), bytes }
    }
}

/// Whole pieces of a shard.
pub struct Excerpt {
    pub start: u32,
    pub pieces: Vec<Piece>,
    pub bytes: Bytes,
}

impl Excerpt {
    fn is_intact(&self, shard: ShardId) -> bool {
        verify_pieces(shard, self.start, &self.pieces, &self.bytes)
    }
}

#[derive(Default)]
pub struct Listing {
    pub shards: Vec<Listed>,
    pub ended: bool,
    /// Those of the damaged ones for which the disk gave an error.
    pub unreadable: Vec<(ShardId, io::Error)>,
}

/// Kept back from what is promised to writers. A quarter is for promises that turn out a little too large, a quarter
/// for repair and compaction, and half for the index and for a metadata server that shares the disk.
fn headroom(space: DiskSpace) -> u64 {
    (space.total_bytes / 20).clamp(24 * MIB as u64, 2048 * MIB as u64)
}

impl Store {
    pub fn open(disk: Box<dyn Disk>, index: Index) -> io::Result<(Arc<Self>, Appender)> {
        let (open_segments, punches, open) = Default::default();
        let store = Arc::new(Self { disk, index, open_segments, punches, open });
        Ok((store.clone(), Appender::open(store)?))
    }

    /// Completes once the last thread has let go of the store.
    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut open = self.open.subscribe();
        async move { while open.changed().await.is_ok() {} }
    }

    fn segment(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        let mut open = self.open_segments.lock();
        if let Some(segment) = open.get(&number) {
            return Ok(segment.clone());
        }
        if open.len() >= MAX_OPEN_SEGMENTS {
            open.clear();
        }
        Ok(open.entry(number).insert_entry(self.disk.open(number)?).get().clone())
    }

    /// Free space is what may still be promised to writers.
    pub fn space(&self) -> io::Result<DiskSpace> {
        let space = self.disk.space()?;
        Ok(DiskSpace { free_bytes: space.free_bytes.saturating_sub(headroom(space)), ..space })
    }

    /// False from when the index is found damaged until the writer has rebuilt it.
    pub fn knows_its_shards(&self) -> bool {
        self.index.is_complete()
    }

    /// The pieces that cover `range`, unchecked: that is the reader's job. `None` if the shard is not here.
    pub fn read(&self, shard: ShardId, range: Range<u32>, patience: Patience) -> io::Result<Option<Excerpt>> {
        loop {
            let punches = self.punches.load(SeqCst);
            let Some(location) = self.index.locate(shard)? else { return Ok(None) };
            let found = self.read_record(shard, location, range.clone(), patience);
            if self.punches.load(SeqCst) == punches || self.index.locate(shard)? == Some(location) {
                return found;
            }
        }
    }

    fn read_record(
        &self,
        shard: ShardId,
        location: Location,
        range: Range<u32>,
        patience: Patience,
    ) -> io::Result<Option<Excerpt>> {
        let read = || -> io::Result<_> {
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
        };
        match read() {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) => Ok(None),
            other => other,
        }
    }

    pub fn has_intact(&self, shard: ShardId) -> io::Result<bool> {
        Ok(self.read(shard, WHOLE, Patience::Wait)?.is_some_and(|found| found.is_intact(shard)))
    }

    fn forget_cached(&self, location: Location) {
        if let Ok(segment) = self.segment(location.at.segment) {
            segment.forget_cached(location.at.offset, location.stored_len());
        }
    }

    /// Shards in order. Those whose segment has gone are left out.
    pub fn list(&self, after: Option<ShardId>, limit: usize, verify: bool) -> io::Result<Listing> {
        let (mut listing, mut after, mut verified_bytes) = (Listing::default(), after, 0);
        loop {
            let page = self.index.shards(after, limit + 1)?;
            let segments = self.disk.segments()?;
            for &(shard, location) in &page {
                if listing.shards.len() == limit || verified_bytes >= VERIFIED_BYTES_PER_LIST {
                    return Ok(listing);
                }
                after = Some(shard);
                if segments.binary_search(&location.at.segment).is_ok() {
                    let damaged = verify && !self.verify(shard, location, &mut listing)?;
                    verified_bytes += if verify { location.stored_len() } else { 0 };
                    listing.shards.push(Listed { shard, bytes: location.data_len, damaged });
                }
            }
            if page.len() <= limit {
                return Ok(Listing { ended: true, ..listing });
            }
        }
    }

    /// What matters is what the disk holds, and a scrub should not push users' data out of memory.
    fn verify(&self, shard: ShardId, location: Location, listing: &mut Listing) -> io::Result<bool> {
        self.forget_cached(location);
        let intact = self.has_intact(shard);
        self.forget_cached(location);
        match intact {
            Ok(intact) => Ok(intact),
            Err(error) if awaits_rebuild(&error) => Err(error),
            Err(error) => {
                listing.unreadable.push((shard, error));
                Ok(false)
            }
        }
    }

    fn punch(&self, segment: u32, range: Range<u64>) -> io::Result<()> {
        self.punches.fetch_add(1, SeqCst);
        match self.segment(segment) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            segment => segment?.punch(range.start, range.end - range.start),
        }
    }

    fn punch_record(&self, location: Location) -> io::Result<()> {
        self.punch(location.at.segment, location.at.offset..location.next().offset)
    }
}
