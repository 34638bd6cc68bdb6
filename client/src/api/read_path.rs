//! Reading a file: a plan is made under the lease, and then carried out without it, since stripes never change.

use crate::Client;
use crate::cache::{Cached, Edition, Errand};
use crate::error::{Error, Result};
use crate::handles::Handle;
use crate::state::{State, Stop};
use crate::stripes::{Access, ReadFailure, Span, Spool};
use bytes::Bytes;
use dfs_common::MIB;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Encoding, Extent, Source};
use dfs_common::stripe::placement::BlockServer;
use dfs_common::stripe::{Checksum, Layout};
use dfs_common::wire::session::{Hold, Part, Want};
use std::ops::Range;

const MAX_READ_BYTES: usize = 4 * MIB;

#[derive(PartialEq)]
enum Segment {
    Zeros(usize),
    Bytes(Bytes),
    Inline {
        whole: Bytes,
        checksum: Checksum,
        part: Range<usize>,
    },
    Stored(Span),
    /// Just the part that is wanted, and where its frames are.
    Framed(Extent, Vec<Span>),
    /// The stripe had no record: a job may have replaced it while the leader read the extents.
    Unplaced(StripeId),
}

pub(super) struct ReadPlan {
    pub inode: InodeId,
    /// It ends before both the range and the file do.
    pub partial: bool,
    /// Of the extents that it was made from.
    pub edition: Edition,
    segments: Vec<Segment>,
    access: Access,
    ahead: Vec<Span>,
    /// Of other files, which are likely to be read next.
    expected: Vec<Span>,
    spool: Option<Spool>,
}

impl Segment {
    fn spans(self) -> Vec<Span> {
        match self {
            Self::Stored(span) => vec![span],
            Self::Framed(_, spans) => spans,
            _ => Vec::new(),
        }
    }
}

impl ReadPlan {
    pub fn has_same_places(&self, other: &Self) -> bool {
        let remote =
            |segment: &&Segment| matches!(segment, Segment::Stored(_) | Segment::Framed(..) | Segment::Unplaced(_));
        self.segments.iter().filter(remote).eq(other.segments.iter().filter(remote))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// An extent, and where its stripe is, if it has one.
pub struct StripeInfo {
    pub extent: Extent,
    pub layout: Option<Layout>,
    /// For each shard; `None` for a server that has been replaced.
    pub servers: Vec<Option<BlockServer>>,
}

impl State {
    pub(super) fn plan_read(&mut self, handle: Handle, offset: u64, len: usize) -> std::result::Result<ReadPlan, Stop> {
        let inode = self.handles.get(handle)?.inode;
        let asked = offset..offset.saturating_add(len as u64);
        // A range of very many extents comes in parts, and the lease may change hands between them.
        let cached = match self.cache.under(inode, Hold::Shared).filter(|cached| cached.known_until(offset) > offset) {
            Some(cached) => cached.inode.require_file().map(|()| cached)?,
            None => self.cache.mapped(inode, Hold::Shared, asked.clone())?,
        };
        let run = self.dirty.get(inode);
        let size = run.map_or(0, |run| run.end()).max(cached.inode.size);
        let range = asked.start.min(size)..asked.end.min(size).min(cached.known_until(offset));
        let partial = range.end < asked.end.min(size);

        let (mut segments, edition) = (Vec::new(), cached.edition);
        match run.filter(|run| run.offset < range.end && range.start < run.end()) {
            None => self.plan_range((inode, cached), range.clone(), &mut segments),
            Some(run) => {
                let (from, until) = (run.offset.max(range.start), run.end().min(range.end));
                self.plan_range((inode, cached), range.start..from, &mut segments);
                let buffered = &run.bytes[(from - run.offset) as usize..(until - run.offset) as usize];
                segments.push(Segment::Bytes(Bytes::copy_from_slice(buffered)));
                self.plan_range((inode, cached), until..range.end, &mut segments);
            }
        }

        let (access, window) = self.handles.get(handle)?.pattern.note(range);
        let (mut later, window) = (Vec::new(), window.start..window.end.min(size));
        let mapped_until = cached.known_until(window.start).min(window.end);
        if !window.is_empty() {
            self.plan_range((inode, cached), window.start..mapped_until, &mut later);
            self.handles.get(handle)?.pattern.started(mapped_until);
        }
        if mapped_until < window.end && self.handles.get(handle)?.pattern.should_map(mapped_until) {
            let want = Want { inode, hold: Hold::Shared, part: Part::Extents(mapped_until..window.end) };
            self.fetch(&want, std::slice::from_ref(&want));
        }
        if let Some(node) = self.cache.node(inode) {
            (node.used_at, node.kernel.pages_fresh, node.kernel.has_pages) = (self.now, true, true);
        }
        self.cache.note_errand(Errand::Read, inode);
        Ok(ReadPlan {
            inode,
            partial,
            edition,
            segments,
            access,
            ahead: later.into_iter().flat_map(Segment::spans).collect(),
            expected: self.plan_expected_files(inode),
            spool: self.handles.get(handle)?.spool.clone(),
        })
    }

    fn plan_expected_files(&mut self, reading: InodeId) -> Vec<Span> {
        if !self.session.is_idle() {
            return Vec::new();
        }
        let mut segments = Vec::new();
        for inode in self.cache.take_expected_files() {
            if let Some(cached) = self.cache.under(inode, Hold::Shared) {
                self.plan_range((inode, cached), 0..cached.known_until(0).min(cached.inode.size), &mut segments);
            }
        }
        let extras = self.cache.look_ahead(reading);
        self.session.fetch_ahead(extras);
        segments.into_iter().flat_map(Segment::spans).collect()
    }

    /// Where the bytes of a range are, as far as its extents are cached.
    pub(super) fn spans(&self, file: (InodeId, &Cached), range: Range<u64>) -> Option<Vec<Span>> {
        let mut segments = Vec::new();
        self.plan_range(file, range, &mut segments);
        let is_placed = !segments.iter().any(|segment| matches!(segment, Segment::Unplaced(_)));
        is_placed.then(|| segments.into_iter().flat_map(Segment::spans).collect())
    }

    fn plan_range(&self, (file, cached): (InodeId, &Cached), range: Range<u64>, segments: &mut Vec<Segment>) {
        let mut at = range.start;
        for extent in cached.extents(range.clone()) {
            let (from, until) = (extent.offset.max(at), extent.end().min(range.end));
            if from > at {
                segments.push(Segment::Zeros((from - at) as usize));
            }
            let part = (from - extent.offset) as u32..(until - extent.offset) as u32;
            match &extent.source {
                Source::Inline { bytes, checksum } => {
                    let part = part.start as usize..part.end as usize;
                    segments.push(Segment::Inline { whole: bytes.clone(), checksum: *checksum, part });
                }
                Source::Stripe { stripe, start, stored_len } => {
                    let framed = (extent.encoding != Encoding::Plain).then(|| extent.clip(from..until)).flatten();
                    let part = framed
                        .as_ref()
                        .and_then(Extent::place)
                        .map_or(start + part.start..start + part.end, |(_, frames)| frames);
                    let used = *start..start + stored_len;
                    if let Some(bytes) = self.log.uploading(*stripe) {
                        segments.push(Segment::Bytes(bytes.slice(part.start as usize..part.end as usize)));
                    } else {
                        let Some(layout) =
                            cached.layout(*stripe).filter(|layout| used.end <= layout.len && layout.is_well_formed())
                        else {
                            return segments.push(Segment::Unplaced(*stripe));
                        };
                        let span =
                            |(index, range)| Span { file, layout: layout.clone(), index, range, extent: used.clone() };
                        let spans = layout.locate(part).map(span);
                        match framed {
                            Some(framed) => segments.push(Segment::Framed(framed, spans.collect())),
                            None => segments.extend(spans.map(Segment::Stored)),
                        }
                    }
                }
            }
            at = until;
        }
        if at < range.end {
            segments.push(Segment::Zeros((range.end - at) as usize));
        }
    }
}

impl Client {
    /// Returns less than `len` only at the end of the file, or past 4 MiB.
    pub async fn read(&self, handle: Handle, offset: u64, len: usize) -> Result<Bytes> {
        let (len, mut parts, mut done) = (len.min(MAX_READ_BYTES), Vec::new(), 0);
        loop {
            let (bytes, partial) = self.read_part(handle, offset + done as u64, len - done).await?;
            if !partial && parts.is_empty() {
                return Ok(bytes);
            }
            done += bytes.len();
            parts.push(bytes);
            if !partial {
                return Ok(parts.concat().into());
            }
        }
    }

    pub(super) async fn gather(&self, plan: &ReadPlan) -> std::result::Result<Bytes, ReadFailure> {
        let stripes = &self.core.stripes;
        let read_span = async |span: &Span| match &plan.spool {
            Some(spool) => Box::pin(stripes.read_gathered(span, spool)).await,
            None => stripes.read(span, plan.access).await,
        };
        let read = async |segment: &Segment| match segment {
            Segment::Zeros(len) => Ok(vec![0; *len].into()),
            Segment::Bytes(bytes) => Ok(bytes.clone()),
            Segment::Inline { whole, checksum, part } if Checksum::of_inline(whole) == *checksum => {
                Ok(whole.slice(part.clone()))
            }
            Segment::Inline { .. } | Segment::Unplaced(_) => Err(ReadFailure::Damaged),
            Segment::Stored(span) => read_span(span).await,
            Segment::Framed(extent, spans) => {
                let reads: Vec<_> = spans.iter().map(&read_span).collect();
                let mut parts = futures::future::try_join_all(reads).await?;
                extent
                    .decode(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
                    .ok_or(ReadFailure::Damaged)
            }
        };
        if plan.spool.is_none() {
            plan.ahead.iter().for_each(|span| stripes.read_ahead(span));
            plan.expected.iter().for_each(|span| stripes.expect(span));
        }
        match &plan.segments[..] {
            [one] => read(one).await,
            many => {
                let reads: Vec<_> = many.iter().map(read).collect();
                Ok(futures::future::try_join_all(reads).await?.concat().into())
            }
        }
    }

    /// The first offset from here on that is in data, or in a hole. The end of the file counts as a hole.
    pub async fn seek(&self, handle: Handle, offset: u64, seek: Seek) -> Result<u64> {
        let mut at = offset;
        self.core
            .run(|state| {
                let inode = state.handles.get(handle)?.inode;
                state.seal(inode);
                loop {
                    let cached = state.cache.mapped(inode, Hold::Shared, at..at.saturating_add(1))?;
                    let (size, until) = (cached.inode.size, cached.known_until(at));
                    if at >= size {
                        return if seek == Seek::Hole && offset < size { Ok(size) } else { Err(Error::PastEnd.into()) };
                    }
                    for extent in cached.extents(at..until) {
                        match seek {
                            Seek::Data => return Ok(extent.offset.max(at)),
                            Seek::Hole if extent.offset > at => return Ok(at),
                            Seek::Hole => at = extent.end(),
                        }
                    }
                    if seek == Seek::Hole && at < until {
                        return Ok(at);
                    }
                    at = until;
                }
            })
            .await
    }

    /// Some of the extents that end after `offset`, in order; none only when there are no more.
    pub async fn extents(&self, inode: InodeId, mut offset: u64) -> Result<Vec<StripeInfo>> {
        self.core
            .run(|state| {
                state.seal(inode);
                loop {
                    let cached = state.cache.mapped(inode, Hold::Shared, offset..offset.saturating_add(1))?;
                    let until = cached.known_until(offset);
                    let describe = |extent: &Extent| {
                        let layout = extent
                            .stripe()
                            .and_then(|stripe| cached.layout(stripe))
                            .map(|layout| Layout::clone(layout));
                        let servers =
                            layout.iter().flat_map(|layout| &layout.servers).map(|&id| self.core.stripes.server(id));
                        StripeInfo { extent: extent.clone(), servers: servers.collect(), layout }
                    };
                    let found: Vec<_> = cached.extents(offset..until).take(1024).map(describe).collect();
                    if !found.is_empty() || until >= cached.inode.size {
                        return Ok(found);
                    }
                    offset = until;
                }
            })
            .await
    }
}
