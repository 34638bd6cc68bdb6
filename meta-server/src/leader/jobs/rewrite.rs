//! Gathers extents from anywhere into a new stripe. They are pointed at it only once all its shards are on disk.

use super::mend::Sight;
use super::workers::Purpose;
use crate::leader::Leader;
use crate::state::{BackupRecord, Command, Move, Origin, Txn, job_session};
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Extent, Source};
use dfs_common::stripe::placement::place;
use dfs_common::stripe::{Checksum, Layout};
use dfs_common::wire::block::{Build, BuildPart, MAX_BUILD_SOURCES};
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;

/// Bounds how long applying one command keeps other calls waiting.
pub const MAX_EXTENTS: usize = 1024;
/// A stripe's length of a file in more extents than this is rewritten whole when any of them is.
const FRAGMENTED: usize = 64;

/// One new stripe in the making.
#[derive(Default)]
pub struct Gathering {
    sources: Vec<Layout>,
    parts: Vec<BuildPart>,
    inline: Vec<u8>,
    moves: Vec<Move>,
    len: u32,
}

impl Gathering {
    pub fn len(&self) -> u32 {
        self.len
    }

    /// Where these bytes already are in the new stripe, as those of a copy will be.
    fn find(&self, stripe: StripeId, range: &Range<u32>) -> Option<u32> {
        self.moves.iter().find_map(|one| match one.from {
            Origin::Stripe { stripe: other, start }
                if other == stripe && start <= range.start && range.end <= start + one.len =>
            {
                Some(one.start + range.start - start)
            }
            _ => None,
        })
    }

    /// Returns whether it fitted. `layout` is that of its stripe.
    fn add(&mut self, inode: InodeId, extent: &Extent, layout: Option<&Layout>, capacity: u32) -> bool {
        let mut start = self.len;
        let fits = self.len == 0 || self.len + extent.len <= capacity;
        match (&extent.source, layout) {
            _ if self.moves.len() == MAX_EXTENTS => return false,
            (&Source::Stripe { stripe, start: from, stored_len }, Some(layout)) => {
                let range = from..from + stored_len;
                let source = self.sources.iter().position(|known| known.stripe == stripe).unwrap_or(self.sources.len());
                if let Some(found) = self.find(stripe, &range) {
                    start = found;
                } else if fits && source < MAX_BUILD_SOURCES {
                    self.sources.extend((source == self.sources.len()).then(|| layout.clone()));
                    self.parts.push(BuildPart::Stored { source: source as u16, range });
                    self.len += extent.len;
                } else {
                    return false;
                }
            }
            (Source::Inline { bytes, .. }, _) if fits => {
                self.inline.extend_from_slice(bytes);
                self.parts.push(BuildPart::Inline { len: extent.len });
                self.len += extent.len;
            }
            _ => return false,
        }
        self.moves.push(Move { inode, offset: extent.offset, len: extent.len, from: Origin::of(extent), start });
        true
    }
}

/// Fills one gathering after another.
pub struct Gatherer<'a> {
    state: Txn<'a>,
    sight: &'a Sight,
    backups: Vec<BackupRecord>,
    taken: BTreeSet<(InodeId, u64)>,
    /// The parts of files that were found to be in few extents.
    whole_enough: BTreeSet<(InodeId, u64)>,
    pub gatherings: Vec<Gathering>,
}

impl<'a> Gatherer<'a> {
    pub fn new(state: Txn<'a>, sight: &'a Sight) -> io::Result<Self> {
        let (taken, whole_enough) = Default::default();
        Ok(Self { backups: state.backups()?, state, sight, taken, whole_enough, gatherings: Vec::new() })
    }

    /// A stripe that a backup pins would stay on disk beside its copy, and one that cannot be read would spoil the
    /// whole gathering.
    pub fn may_rewrite(&self, stripe: StripeId) -> io::Result<bool> {
        let Some(record) = self.state.stripe(stripe)? else { return Ok(false) };
        let out = self.sight.unreachable(&record.layout) | self.state.bad_shards(stripe)?;
        Ok(!record.is_pinned_by(&self.backups) && out.count_ones() as usize <= record.layout.code.parity())
    }

    /// Takes the extent that begins here, and its neighbours too if the file is fragmented.
    pub fn take(&mut self, inode: InodeId, offset: u64) -> io::Result<()> {
        if self.taken.contains(&(inode, offset)) {
            return Ok(());
        }
        let window_bytes = self.sight.code.full_stripe_bytes() as u64;
        let start = offset - offset % window_bytes;
        if self.whole_enough.insert((inode, start)) {
            let window = self.extents(inode, start..start.saturating_add(window_bytes))?;
            if window.len() > FRAGMENTED && self.are_private(&window)? {
                // With a stripe to itself, the window becomes one extent.
                let len: u32 = window.iter().map(|extent| extent.len).sum();
                if self.gatherings.last().is_some_and(|last| u64::from(last.len + len) > window_bytes) {
                    self.gatherings.push(Gathering::default());
                }
                window.iter().try_for_each(|extent| self.add(inode, extent))?;
            }
        }
        let mut wanted = None;
        self.state.scan_extents(inode, offset, |extent| wanted.replace(extent).is_some())?;
        let rest = wanted.and_then(|extent| match self.taken.contains(&(inode, extent.offset)) {
            true => extent.clip(start.saturating_add(window_bytes)..u64::MAX),
            false => Some(extent),
        });
        rest.map_or(Ok(()), |extent| self.add(inode, &extent))
    }

    /// Those in stripes are cut to the range. Inline ones move whole, with the range that they begin in.
    fn extents(&self, inode: InodeId, range: Range<u64>) -> io::Result<Vec<Extent>> {
        let mut found = Vec::new();
        self.state.scan_extents(inode, range.start, |extent| {
            let more = extent.end() < range.end;
            found.extend(match extent.stripe() {
                Some(_) => extent.clip(range.clone()),
                None => Some(extent).filter(|extent| range.contains(&extent.offset)),
            });
            more && found.len() < 4 * MAX_EXTENTS
        })?;
        Ok(found)
    }

    /// Whether rewriting the extents frees their old places.
    fn are_private(&self, extents: &[Extent]) -> io::Result<bool> {
        for stripe in extents.iter().filter_map(Extent::stripe).collect::<BTreeSet<_>>() {
            if !self.may_rewrite(stripe)? || self.state.stripe(stripe)?.is_some_and(|record| record.shared) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Damaged inline bytes stay where they are: in a stripe they would get a checksum that holds.
    fn add(&mut self, inode: InodeId, extent: &Extent) -> io::Result<()> {
        if !self.taken.insert((inode, extent.offset)) {
            return Ok(());
        }
        let layout = match &extent.source {
            Source::Inline { bytes, checksum } if Checksum::of_inline(bytes) != *checksum => return Ok(()),
            Source::Inline { .. } => None,
            Source::Stripe { stripe, .. } => self.state.stripe(*stripe)?.map(|record| record.layout),
        };
        let capacity = self.sight.code.full_stripe_bytes() as u32;
        if !self.gatherings.last_mut().is_some_and(|last| last.add(inode, extent, layout.as_ref(), capacity)) {
            let mut next = Gathering::default();
            if next.add(inode, extent, layout.as_ref(), capacity) {
                self.gatherings.push(next);
            }
        }
        Ok(())
    }
}

impl Leader {
    /// Returns the bytes that were rewritten, and whether all were.
    pub(super) async fn rewrite(&self, sight: &Sight, gatherings: Vec<Gathering>) -> io::Result<(u64, bool)> {
        let rewrites = gatherings.into_iter().filter(|one| one.len > 0).map(|one| self.rewrite_one(sight, one));
        let lens = futures::future::try_join_all(rewrites).await?;
        Ok((lens.iter().sum(), !lens.contains(&0)))
    }

    async fn rewrite_one(&self, sight: &Sight, gathering: Gathering) -> io::Result<u64> {
        let Gathering { sources, parts, inline, moves, len } = gathering;
        let number = self.stripes_named.fetch_add(1, Ordering::Relaxed);
        let stripe = StripeId { session: job_session(self.generation, self.term), number };
        let _claim = self.claim(stripe, Purpose::Building);
        let Some((code, servers)) = place(stripe, sight.code, &sight.willing()) else { return Ok(0) };
        let layout = Layout { stripe, code, len, servers };
        let build = Build { sources, parts, target: layout.clone(), indexes: (0..code.width() as u8).collect() };
        let inodes = moves.iter().map(|one| one.inode).collect();
        if !self.build(build, inline.into()).await?
            || self.propose(Command::Repack { term: self.term, layout, moves }).await.is_err()
        {
            return Ok(0);
        }
        self.coordinator.lock().announce_moves(inodes);
        Ok(len.into())
    }
}
