//! Points extents at a stripe that a job has made from their bytes. No file's bytes, holes or times change,
//! and neither does an extent's epoch, so snapshots see the new place too.

use super::keys;
use super::{Move, Origin, Rejection, Stamped, Update, refuse};
use dfs_common::namespace::{Extent, Source, View};
use dfs_common::stripe::Layout;

impl Move {
    /// The part of a present extent that still has the bytes which this move took.
    fn unchanged_part(&self, extent: &Extent) -> Option<Extent> {
        let part = extent.clip(self.offset..self.offset + u64::from(self.len))?;
        let expected = match self.from {
            Origin::Inline(_) if (extent.offset, extent.len) != (self.offset, self.len) => return None,
            Origin::Inline(_) => self.from,
            Origin::Stripe { stripe, start } => {
                Origin::Stripe { stripe, start: start + (part.offset - self.offset) as u32 }
            }
        };
        (Origin::of(&part) == expected).then_some(part)
    }
}

impl Update<'_> {
    pub(super) fn repack(&mut self, layout: &Layout, moves: &[Move]) -> Result<(), Rejection> {
        let fits = |one: &Move| one.start.checked_add(one.len).is_some_and(|end| end <= layout.len);
        if !layout.is_well_formed() || self.txn.stripe(layout.stripe)?.is_some() || !moves.iter().all(fits) {
            return Err(refuse(format!("stripe {} is not a new stripe that holds those bytes", layout.stripe)));
        }
        self.add_stripe(layout)?;
        for one in moves {
            for old in self.txn.extents(one.inode, one.offset..one.offset + u64::from(one.len))? {
                let Some(part) = one.unchanged_part(&old) else { continue };
                let stored: Option<Stamped<Extent>> = self.txn.get(&keys::extent(one.inode, old.end()))?;
                let epoch = stored.map_or(0, |stored| stored.epoch);
                self.remove_extent(one.inode, &old)?;
                for rest in [old.clip(0..part.offset), old.clip(part.end()..u64::MAX)].into_iter().flatten() {
                    self.put_extent(one.inode, rest, epoch)?;
                }
                self.sharing = match one.from {
                    Origin::Stripe { stripe, .. } => self.txn.stripe(stripe)?.is_some_and(|record| record.shared),
                    Origin::Inline(_) => false,
                };
                let start = one.start + (part.offset - one.offset) as u32;
                let source = Source::Stripe { stripe: layout.stripe, start, stored_len: part.len };
                self.put_joined(one, Extent { source, ..part }, epoch)?;
                self.sharing = false;
            }
        }
        Ok(())
    }

    /// Makes one extent of this and the one before, if they follow each other in the stripe too.
    fn put_joined(&mut self, one: &Move, mut extent: Extent, epoch: u64) -> std::io::Result<()> {
        let previous: Option<Stamped<Extent>> = self.txn.get(&keys::extent(one.inode, extent.offset))?;
        if let Some(Stamped { value: previous, epoch: previous_epoch }) = previous
            && (previous_epoch == epoch || self.totals.snapshots == 0)
            && let (Origin::Stripe { stripe, start }, Origin::Stripe { stripe: ours, start: next }) =
                (Origin::of(&previous), Origin::of(&extent))
            && (stripe, start + previous.len) == (ours, next)
        {
            self.remove_extent(one.inode, &previous)?;
            let len = previous.len + extent.len;
            extent = Extent { len, source: Source::Stripe { stripe, start, stored_len: len }, ..previous };
        }
        self.put_extent(one.inode, extent, epoch)
    }
}
