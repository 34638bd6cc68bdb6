//! Chooses the extents that go into a new stripe together. It only reads the state.

use super::mend::Sight;
use super::spans::Spans;
use crate::state::{BackupRecord, MAX_USES_VISITED, StripeRecord, Txn};
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::namespace::{Extent, Inode, Source};
use dfs_common::policy::{Policy, Storage};
use dfs_common::stripe::{Checksum, Layout};
use dfs_common::wire::block::MAX_BUILD_SOURCES;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

/// Bounds how long applying one command keeps other calls waiting.
pub const MAX_EXTENTS: usize = 1024;
/// A stripe's length of a file in more extents than this is rewritten whole when any of them is.
const FRAGMENTED: usize = 64;

pub struct Item {
    pub inode: InodeId,
    pub extent: Extent,
    /// Without it, the stored bytes move as they are.
    pub recast: Option<Recast>,
}

/// How an extent's bytes are to be encoded anew.
#[derive(Clone, Copy)]
pub struct Recast {
    pub policy: Policy,
    pub uid: u32,
    /// Its chunks may be looked for in the owner's other files.
    pub may_match: bool,
}

/// What one new stripe is to hold.
#[derive(Default)]
pub struct Gathering {
    pub storage: Storage,
    /// Of its first file.
    pub uid: u32,
    pub items: Vec<Item>,
    pub sources: BTreeMap<StripeId, Layout>,
    /// The bytes that move as they are, which come first, and the most that the others can come to.
    kept: Spans,
    recast_len: u32,
}

impl Gathering {
    /// The most that the stripe can come to.
    pub fn len(&self) -> u32 {
        self.kept.len + self.recast_len
    }

    /// How much the item would add.
    fn cost(&self, item: &Item) -> u32 {
        let place = item.extent.place().filter(|_| item.recast.is_none());
        place.map_or(item.extent.len, |(stripe, range)| self.kept.find(stripe, range).1.len() as u32)
    }

    fn push(&mut self, item: Item) {
        match item.extent.place() {
            _ if item.recast.is_some() => self.recast_len += item.extent.len,
            Some((stripe, range)) => drop(self.kept.take(stripe, range)),
            None => self.kept.len += item.extent.len,
        }
        self.items.push(item);
    }

    fn has_room(&self, item: &Item, capacity: u32) -> bool {
        let is_known = item.extent.stripe().is_none_or(|stripe| self.sources.contains_key(&stripe));
        let fits = self.len() == 0 || self.len() + self.cost(item) <= capacity;
        fits && self.items.len() < MAX_EXTENTS && (is_known || self.sources.len() < MAX_BUILD_SOURCES)
    }
}

/// Whether so much of its frames has been overwritten that a stripe of such extents would count as partly dead.
fn is_wasteful(extent: &Extent) -> bool {
    8 * extent.len < 7 * extent.decoded_len()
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
        Ok(!record.is_pinned_by(&self.backups) && self.is_readable(&record)?)
    }

    fn is_readable(&self, StripeRecord { layout, .. }: &StripeRecord) -> io::Result<bool> {
        Ok((self.sight.unreachable(layout) | self.state.bad_shards(layout.stripe)?).count_ones() as usize
            <= layout.code.parity())
    }

    /// Takes an extent that does not suit its file's policy, even from a stripe that a backup pins.
    pub fn convert(&mut self, inode: InodeId, extent: &Extent) -> io::Result<()> {
        match extent.stripe().map_or(Ok(None), |stripe| self.state.stripe(stripe))? {
            Some(record) if self.is_readable(&record)? => self.add(inode, extent, false),
            _ => Ok(()),
        }
    }

    /// Takes what uses a stripe, if that can be read, until there are more than `most` gatherings.
    pub fn clear(&mut self, stripe: StripeId, most: usize) -> io::Result<()> {
        let (Some(record), mut uses) = (self.state.stripe(stripe)?, Vec::new()) else { return Ok(()) };
        if self.is_readable(&record)? {
            self.state.scan_uses(stripe, |used| {
                uses.push(used);
                Ok(uses.len() < MAX_USES_VISITED)
            })?;
        }
        if record.shared {
            uses.sort_by_key(|used| used.range.start);
        }
        for used in uses {
            if self.gatherings.len() <= most {
                self.take(used.inode, used.offset)?;
            }
        }
        Ok(())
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
                let storage = self.state.keeper_of(inode)?.map(|file| file.policy.storage).unwrap_or_default();
                let last = self.gatherings.iter().rfind(|one| one.storage == storage);
                if last.is_some_and(|last| u64::from(last.len() + len) > window_bytes) {
                    self.gatherings.push(Gathering { storage, ..Gathering::default() });
                }
                window.iter().try_for_each(|extent| self.add(inode, extent, true))?;
            }
        }
        let mut wanted = None;
        self.state.scan_extents(inode, offset, |extent| wanted.replace(extent).is_some())?;
        let rest = wanted.and_then(|extent| match self.taken.contains(&(inode, extent.offset)) {
            true => extent.clip(start.saturating_add(window_bytes)..u64::MAX),
            false => Some(extent),
        });
        rest.map_or(Ok(()), |extent| self.add(inode, &extent, false))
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
    fn add(&mut self, inode: InodeId, extent: &Extent, is_fragment: bool) -> io::Result<()> {
        let is_damaged =
            matches!(&extent.source, Source::Inline { bytes, checksum } if Checksum::of_inline(bytes) != *checksum);
        if !self.taken.insert((inode, extent.offset)) || is_damaged {
            return Ok(());
        }
        // Without an inode it is being purged.
        let Some(Inode { mut policy, uid, has_foreign_bytes, .. }) = self.state.keeper_of(inode)? else {
            return Ok(());
        };
        let (layout, stored_as) = match extent.stripe().map(|stripe| self.state.stripe(stripe)).transpose()? {
            Some(None) => return Ok(()),
            record => record.flatten().map(|record| (record.layout, record.shape.storage)).unzip(),
        };
        // What only a snapshot keeps may have been encrypted since that was taken.
        if let Some(storage) = stored_as
            && self.state.shadow(inode)?.is_some()
        {
            policy = Policy { storage, form: extent.form(), dedup: extent.chunks.is_some() };
        }
        // Copies find each other again only through their digests.
        let must_match = policy.dedup && stored_as != Some(policy.storage);
        let must_recast =
            must_match || !policy.is_met_by(extent) || is_wasteful(extent) || (is_fragment && !policy.is_verbatim());
        let recast = must_recast.then_some(Recast { policy, uid, may_match: !has_foreign_bytes });
        let (item, storage) = (Item { inode, extent: extent.clone(), recast }, policy.storage);
        let capacity = storage.code.unwrap_or(self.sight.code).full_stripe_bytes() as u32;
        let open = self
            .gatherings
            .iter()
            .rposition(|one| one.storage == storage)
            .filter(|&at| self.gatherings[at].has_room(&item, capacity));
        let at = open.unwrap_or_else(|| {
            self.gatherings.push(Gathering { storage, ..Gathering::default() });
            self.gatherings.len() - 1
        });
        let gathering = &mut self.gatherings[at];
        gathering.uid = if gathering.items.is_empty() { uid } else { gathering.uid };
        gathering.sources.extend(layout.map(|layout| (layout.stripe, layout)));
        gathering.push(item);
        Ok(())
    }
}
