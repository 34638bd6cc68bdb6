//! Points extents at other places that a job has found or made for their bytes. No file's bytes, holes or times change,
//! and neither does an extent's epoch, so snapshots see the new place too.

use super::keys;
use super::{Move, Origin, Rejection, Stamped, Update, refuse};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Extent, View};
use dfs_common::policy::Storage;
use dfs_common::stripe::Layout;
use std::io;
use std::ops::Range;

impl Origin {
    fn range(&self) -> Range<u64> {
        match self {
            Self::Inline(range, _) => range.clone(),
            Self::Stored(extent) => extent.offset..extent.end(),
        }
    }

    /// The part of a present extent that still has the bytes which were here.
    fn unchanged_part(&self, extent: &Extent) -> Option<Range<u64>> {
        let Self::Stored(old) = self else { return (Self::of(extent) == *self).then(|| self.range()) };
        let part = extent.clip(self.range())?;
        let then = old.clip(part.offset..part.end())?;
        ((&then.source, &then.encoding) == (&part.source, &part.encoding)).then(|| part.offset..part.end())
    }
}

impl Move {
    /// Whether both lists cover one range.
    fn is_well_formed(&self) -> bool {
        let join = |ranges: Vec<Range<u64>>| {
            let is_one = ranges.windows(2).all(|pair| pair[0].end == pair[1].start);
            Some(ranges.first()?.start..ranges.last()?.end).filter(|_| is_one)
        };
        let from = join(self.from.iter().map(Origin::range).collect());
        self.to.iter().all(Extent::is_well_formed)
            && from.is_some()
            && from == join(self.to.iter().map(|extent| extent.offset..extent.end()).collect())
    }
}

impl Update<'_> {
    pub(super) fn repack(&mut self, new: Option<&(Layout, Storage)>, moves: &[Move]) -> Result<(), Rejection> {
        if !moves.iter().all(Move::is_well_formed) {
            return Err(refuse("a move would change a file's bytes"));
        } else if let Some((layout, storage)) = new {
            if !layout.is_well_formed() || self.txn.stripe(layout.stripe)?.is_some() {
                return Err(refuse(format!("stripe {} is not a new stripe", layout.stripe)));
            }
            self.add_stripe(layout, *storage)?;
        }
        for one in moves {
            if !self.are_all_stored(&one.to)? {
                continue;
            }
            let (vacated, was_shared) = self.vacate(one)?;
            for (range, epoch) in vacated {
                for extent in one.to.iter().filter_map(|extent| extent.clip(range.clone())) {
                    let record = extent.stripe().map_or(Ok(None), |stripe| self.txn.stripe(stripe))?;
                    let is_reused = record.is_some_and(|record| {
                        new.is_none_or(|(layout, _)| layout.stripe != record.layout.stripe)
                            || record.used_bytes + u64::from(extent.share())
                                > u64::from(record.layout.len) + moves.len() as u64
                    });
                    self.sharing = was_shared || is_reused;
                    self.put_joined(one.inode, extent, epoch)?;
                    self.sharing = false;
                }
            }
        }
        Ok(())
    }

    /// A stripe in which the job found the bytes may have gone since.
    fn are_all_stored(&self, extents: &[Extent]) -> io::Result<bool> {
        extents.iter().try_fold(true, |all, extent| {
            let Some((stripe, range)) = extent.place() else { return Ok(false) };
            Ok(all
                && self
                    .txn
                    .stripe(stripe)?
                    .is_some_and(|record| record.died.is_none() && range.end <= record.layout.len))
        })
    }

    /// Takes out what is unchanged. Returns those ranges with their epochs, and whether any was in a shared stripe.
    fn vacate(&mut self, one: &Move) -> Result<(Vacated, bool), Rejection> {
        let (mut vacated, mut was_shared) = (Vacated::new(), false);
        let is_encrypted = one.to.iter().any(|extent| extent.form().encrypt);
        for origin in &one.from {
            for old in self.txn.extents(one.inode, origin.range())? {
                let Some(part) = origin.unchanged_part(&old) else { continue };
                let stored: Option<Stamped<Extent>> = self.txn.get(&keys::extent(one.inode, old.end()))?;
                let epoch = stored.map_or(0, |stored| stored.epoch);
                was_shared |= old
                    .stripe()
                    .map_or(Ok(None), |stripe| self.txn.stripe(stripe))?
                    .is_some_and(|record| record.shared);
                self.remove_extent(one.inode, &old)?;
                if let Some(stripe) = old.stripe().filter(|_| is_encrypted && !old.form().encrypt) {
                    self.expose(stripe)?;
                }
                for rest in [old.clip(0..part.start), old.clip(part.end..u64::MAX)].into_iter().flatten() {
                    self.put_extent(one.inode, rest, epoch)?;
                }
                match vacated.last_mut().filter(|(last, then)| last.end == part.start && self.are_alike(*then, epoch)) {
                    Some((last, _)) => last.end = part.end,
                    None => vacated.push((part, epoch)),
                }
            }
        }
        Ok((vacated, was_shared))
    }

    /// Whether no snapshot tells two epochs apart.
    fn are_alike(&self, one: u64, other: u64) -> bool {
        one == other || self.totals.snapshots == 0
    }

    /// Makes one extent of this and the one before, if they follow each other in the stripe too.
    fn put_joined(&mut self, id: InodeId, extent: Extent, epoch: u64) -> io::Result<()> {
        let previous: Option<Stamped<Extent>> = self.txn.get(&keys::extent(id, extent.offset))?;
        let previous = previous.filter(|previous| self.are_alike(previous.epoch, epoch)).map(|previous| previous.value);
        match previous.and_then(|previous| Some((previous.adjoin(&extent)?, previous))) {
            Some((joined, previous)) => {
                self.remove_extent(id, &previous).and_then(|()| self.put_extent(id, joined, epoch))
            }
            None => self.put_extent(id, extent, epoch),
        }
    }
}

type Vacated = Vec<(Range<u64>, u64)>;
