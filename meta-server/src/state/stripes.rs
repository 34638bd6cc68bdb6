//! Stripes' records, and every index and total that follows from them.

use super::keys::{self, Table};
use super::records::DENSE;
use super::{Load, Rejection, StripeRecord, Txn, Update, damaged, refuse};
use dfs_common::ids::{InodeId, ServerId, StripeId};
use dfs_common::namespace::Extent;
use dfs_common::policy::Storage;
use dfs_common::stripe::placement::Shape;
use dfs_common::stripe::{Layout, ShardId};
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use std::io;
use std::ops::Range;

/// Of one stripe, by one command or one step of a job.
pub const MAX_USES_VISITED: usize = 4096;

/// An extent, as its stripe sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub inode: InodeId,
    /// In the file.
    pub offset: u64,
    pub len: u32,
    /// Of the stripe.
    pub range: Range<u32>,
    pub share: u32,
}

impl Use {
    pub fn of(inode: InodeId, extent: &Extent) -> Option<(StripeId, Self)> {
        let (stripe, range) = extent.place()?;
        Some((stripe, Self { inode, offset: extent.offset, len: extent.len, range, share: extent.share() }))
    }

    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }
}

impl Txn<'_> {
    pub fn stripe(&self, id: StripeId) -> io::Result<Option<StripeRecord>> {
        self.get(&Table::Stripes.key().stripe(id))
    }

    /// A bit for each shard that was found missing or damaged.
    pub fn bad_shards(&self, id: StripeId) -> io::Result<u64> {
        Ok(self.get::<(StripeId, u64)>(&Table::BadShards.key().stripe(id))?.map_or(0, |(_, mask)| mask))
    }

    /// Visits the extents that use the stripe, by inode and offset, while `visit` returns true.
    pub fn scan_uses(&self, id: StripeId, mut visit: impl FnMut(Use) -> io::Result<bool>) -> io::Result<()> {
        let prefix = Table::StripeUses.key().stripe(id);
        self.scan(&prefix, &prefix, |_, found| visit(found))
    }

    /// As [`Self::scan_uses`], but this file's come first, and then again among the others.
    pub fn scan_uses_of(
        &self,
        id: StripeId,
        file: InodeId,
        mut visit: impl FnMut(Use) -> io::Result<bool>,
    ) -> io::Result<()> {
        let own = Table::StripeUses.key().stripe(id).inode(file.live());
        self.scan(&own, &own, |_, found| visit(found))?;
        self.scan_uses(id, visit)
    }

    /// Whether a stripe's record has this shard on this server.
    pub fn is_placed(&self, server: ServerId, shard: ShardId) -> io::Result<bool> {
        Ok(self.stripe(shard.stripe)?.is_some_and(|record| record.layout.places(shard, server)))
    }

    /// Each shape that stripes have, and how many have it.
    pub fn shapes(&self) -> io::Result<Vec<(Shape, u64)>> {
        self.all(Table::ShapeCounts)
    }

    /// By the servers' present registrations.
    pub fn shape_of(&self, layout: &Layout, storage: Storage) -> io::Result<Shape> {
        let records = layout.servers.iter().filter_map(|&server| self.block_server(server).transpose());
        let records = records.collect::<io::Result<Vec<_>>>()?;
        let homes: Vec<_> = records
            .iter()
            .map(|record| (&*record.registration.zone, &*record.registration.host, record.labels.class))
            .collect();
        Ok(Shape::of(storage, layout.code, &homes))
    }
}

fn adjust(total: &mut u64, amount: u64, added: bool) -> io::Result<()> {
    *total = if added { total.checked_add(amount) } else { total.checked_sub(amount) }
        .ok_or_else(|| damaged("a count of stripes or their bytes"))?;
    Ok(())
}

impl Update<'_> {
    /// The one way in which a record comes, changes or goes.
    pub(super) fn replace_stripe(&mut self, old: Option<&StripeRecord>, new: Option<&StripeRecord>) -> io::Result<()> {
        let moved = old.zip(new).is_none_or(|(old, new)| (&old.layout, old.shape) != (&new.layout, new.shape));
        for (record, added) in [(old, false), (new, true)] {
            let Some(record) = record else { continue };
            let (stripe, len) = (record.layout.stripe, u64::from(record.layout.len));
            self.txn.set(Table::Stripes.key().stripe(stripe), added.then_some(record));
            adjust(&mut self.totals.live_bytes, record.live_bytes(), added)?;
            if let Some(live) = record.sparseness() {
                self.txn.set(Table::Sparse.key().number(live).stripe(stripe), added.then_some(&stripe));
            }
            if record.awaits_clearing() {
                self.txn.set(Table::Exposed.key().stripe(stripe), added.then_some(&stripe));
            }
            if record.died.is_some() {
                self.txn.set(Table::Pinned.key().stripe(stripe), added.then_some(&stripe));
                adjust(&mut self.totals.pinned_bytes, len, added)?;
            }
            if moved {
                self.count_placement(record, added)?;
            }
        }
        Ok(())
    }

    /// Counts bytes of a stripe as in use, or as no longer so. Returns its record.
    pub(super) fn count_bytes(&mut self, stripe: StripeId, bytes: u32, added: bool) -> io::Result<StripeRecord> {
        let old = self.txn.stripe(stripe)?.ok_or_else(|| damaged("an extent's stripe is missing"))?;
        let mut new = StripeRecord { shared: old.shared || (added && self.sharing), ..old.clone() };
        adjust(&mut new.used_bytes, bytes.into(), added)?;
        self.doubtful_stripes.extend((!added).then_some(stripe));
        self.replace_stripe(Some(&old), Some(&new)).map(|()| new)
    }

    /// After a shared stripe has lost a use. Its count of bytes in use does not tell how much of it is dead.
    pub(super) fn measure(&mut self, old: &StripeRecord) -> io::Result<()> {
        let (len, mut parts, mut visits, mut covered_bytes) = (old.layout.len, RangeSet::new(), 0, 0);
        self.txn.scan_uses(old.layout.stripe, |Use { range, .. }| {
            if !range.is_empty() {
                covered_bytes += parts.gaps(&range).map(|gap| gap.len() as u32).sum::<u32>();
                parts.insert(range);
            }
            visits += 1;
            if visits > MAX_USES_VISITED || 16 * u64::from(covered_bytes) >= DENSE * u64::from(len) {
                covered_bytes = len;
            }
            Ok(covered_bytes < len)
        })?;
        // With no use, it is only lent.
        if visits == 0 || covered_bytes == old.covered_bytes {
            return Ok(());
        }
        self.replace_stripe(Some(old), Some(&StripeRecord { covered_bytes, ..old.clone() }))
    }

    pub(super) fn expose(&mut self, stripe: StripeId) -> io::Result<()> {
        let Some(old) = self.txn.stripe(stripe)?.filter(|record| !record.exposed) else { return Ok(()) };
        self.replace_stripe(Some(&old), Some(&StripeRecord { exposed: true, ..old.clone() }))
    }

    fn count_placement(&mut self, StripeRecord { layout, shape, .. }: &StripeRecord, added: bool) -> io::Result<()> {
        let indexed = added.then_some(&layout.stripe);
        adjust(&mut self.totals.stripes, 1, added)?;
        adjust(&mut self.totals.stripe_bytes, layout.len.into(), added)?;
        for &server in &layout.servers {
            self.txn.set(Table::ServerStripes.key().server(server).stripe(layout.stripe), indexed);
            let Load { mut shards, mut bytes } = self.txn.load(server)?;
            adjust(&mut shards, 1, added)?;
            adjust(&mut bytes, layout.shard_bytes().into(), added)?;
            self.txn.set(Table::Loads.key().server(server), (shards > 0).then_some(&Load { shards, bytes }));
        }
        self.txn.set(keys::shape(Table::Shapes, *shape).stripe(layout.stripe), indexed);
        let key = keys::shape(Table::ShapeCounts, *shape);
        let mut count = self.txn.get::<(Shape, u64)>(&key)?.map_or(0, |(_, count)| count);
        adjust(&mut count, 1, added)?;
        self.txn.set(key, (count > 0).then_some(&(*shape, count)));
        Ok(())
    }

    /// A server that has been dropped since the stripe was stored counts as a bad shard, so that repair finds it.
    pub(super) fn add_stripe(&mut self, layout: &Layout, storage: Storage) -> io::Result<()> {
        let (shape, born) = (self.txn.shape_of(layout, storage)?, self.totals.backup_epoch);
        let record = StripeRecord {
            layout: layout.clone(),
            shape,
            used_bytes: 0,
            shared: false,
            covered_bytes: layout.len,
            exposed: false,
            born,
            died: None,
        };
        self.doubtful_stripes.insert(layout.stripe);
        self.replace_stripe(None, Some(&record))?;
        let homeless = self.homeless(layout)?;
        if homeless != 0 {
            self.put_bad(layout.stripe, homeless);
        }
        Ok(())
    }

    fn homeless(&self, layout: &Layout) -> io::Result<u64> {
        layout.servers.iter().enumerate().try_fold(0, |mask, (index, &server)| {
            Ok(mask | u64::from(self.txn.block_server(server)?.is_none()) << index)
        })
    }

    pub(super) fn put_bad(&mut self, stripe: StripeId, mask: u64) {
        self.txn.set(Table::BadShards.key().stripe(stripe), (mask != 0).then_some(&(stripe, mask)));
    }

    pub(super) fn mark_bad(&mut self, shards: &[(ShardId, ServerId)]) -> io::Result<()> {
        for &(shard, server) in shards {
            if self.txn.is_placed(server, shard)? {
                self.put_bad(shard.stripe, self.txn.bad_shards(shard.stripe)? | 1 << shard.index);
            }
        }
        Ok(())
    }

    pub(super) fn move_stripe(&mut self, from: &Layout, to: &Layout, good: u64, bad: u64) -> Result<(), Rejection> {
        let old = self.txn.stripe(from.stripe)?.filter(|record| record.layout == *from);
        let Some(old) = old.filter(|_| to.is_well_formed() && (to.stripe, to.len) == (from.stripe, from.len)) else {
            return Err(refuse(format!("stripe {} has changed or gone", from.stripe)));
        };
        let mut stayed = 0;
        for (index, &server) in from.servers.iter().enumerate() {
            if to.places(from.shard(index), server) {
                stayed |= 1 << index;
            } else {
                self.doom(server, from.shard(index))?;
            }
        }
        let mask = self.txn.bad_shards(to.stripe)? & stayed & !good | bad | self.homeless(to)?;
        self.put_bad(to.stripe, mask);
        let new = StripeRecord { layout: to.clone(), shape: self.txn.shape_of(to, old.shape.storage)?, ..old.clone() };
        Ok(self.replace_stripe(Some(&old), Some(&new))?)
    }
}
