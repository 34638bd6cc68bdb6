//! What snapshots keep of rows that have since changed.
//!
//! A row written in epoch `born` and replaced in epoch `died` belongs to the snapshots of `born..died` that had its
//! inode in their tree. If there is one, it goes to `Past`, under its old key and `died`.
//!
//! Extents stay in their own table instead, under a *shadow*: a spare inode number for each file and `died`. So
//! packing, repair and collection treat them as any file's. `Past` names the shadow, and `Shadows` leads back.

use super::keys::{self, Key, Table};
use super::{Stamped, Txn, Update, damaged};
use dfs_common::codec;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Extent, Name};
use dfs_common::wire::tree::Snapshot;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::ops::Range;

const ROWS_PER_THINNING: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shadow {
    pub of: InodeId,
    pub died: u64,
}

/// How far the search for rows of deleted snapshots has got.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Thinning {
    /// A key of `Past`, without the table's byte, and an offset if it is a shadow's.
    from: Vec<u8>,
    offset: u64,
    /// Another snapshot has gone since this round began.
    again: bool,
}

/// The answers of [`Update::is_covered`] so far. No command that asks also takes or deletes a snapshot.
#[derive(Default)]
pub struct Coverage(HashMap<(InodeId, u64, u64), bool>);

/// Just enough of any `Stamped` value.
pub(super) fn epoch_of(encoded: &[u8]) -> io::Result<u64> {
    Ok(codec::decode_start(encoded)?)
}

pub fn past(key: &Key) -> Key {
    Table::Past.key().with(&key.0)
}

/// The key that a row of `Past` once had, and when it died.
pub fn split_past(key: &[u8]) -> io::Result<(&[u8], u64)> {
    let (old, died) = key[1..].split_last_chunk().ok_or_else(|| damaged("a snapshot's key"))?;
    Ok((old, u64::from_be_bytes(*died)))
}

impl Txn<'_> {
    pub fn shadow(&self, id: InodeId) -> io::Result<Option<Shadow>> {
        self.get(&Table::Shadows.key().inode(id))
    }

    pub fn thinning(&self) -> io::Result<Option<Thinning>> {
        self.get(&keys::THINNING.into())
    }

    /// Visits a live inode's present names and those that snapshots keep, each with its epochs.
    pub(super) fn scan_every_name(
        &self,
        id: InodeId,
        mut visit: impl FnMut(InodeId, Name, Range<u64>) -> io::Result<bool>,
    ) -> io::Result<()> {
        let (live, mut going) = (Table::Parents.key().inode(id), true);
        for (prefix, is_past) in [(live.clone(), false), (past(&live), true)] {
            self.scan(&prefix, &prefix, |key, Stamped::<()> { epoch, .. }| {
                let (key, died) = if is_past { split_past(key)? } else { (key, u64::MAX) };
                let (dir, name) = keys::split_entry(key).ok_or_else(|| damaged("a name's key"))?;
                going = going && visit(InodeId(dir), name, epoch..died)?;
                Ok(going)
            })?;
        }
        Ok(())
    }
}

impl Update<'_> {
    /// Whether a snapshot of one of these epochs has the inode in its tree. Every name on the way up to such a
    /// snapshot's directory is itself kept for it, so the walk finds the way that there was then.
    fn is_covered(&mut self, id: InodeId, epochs: Range<u64>) -> io::Result<bool> {
        if epochs.is_empty() || self.totals.snapshots == 0 {
            return Ok(false);
        }
        let start = (id, epochs.start, epochs.end);
        // Each step has the one that led to it.
        let (mut steps, mut seen, mut at) = (vec![(start, 0)], BTreeSet::from([start]), 0);
        while let Some(&((id, from, until), _)) = steps.get(at) {
            let (known, own) = (self.coverage.0.get(&steps[at].0).copied(), Table::Snapshots.key().inode(id));
            let is_taken = || -> io::Result<bool> {
                Ok(self.txn.first::<Snapshot>(&own, &own.clone().number(from))?.is_some_and(|(epoch, _)| epoch < until))
            };
            if known.map_or_else(is_taken, Ok)? {
                let way = std::iter::successors(Some(at), |&at| (at > 0).then(|| steps[at].1));
                self.coverage.0.extend(way.map(|at| (steps[at].0, true)));
                return Ok(true);
            } else if known.is_none() {
                self.txn.scan_every_name(id, |dir, _, named| {
                    let above = (dir, from.max(named.start), until.min(named.end));
                    steps.extend((above.1 < above.2 && seen.insert(above)).then_some((above, at)));
                    Ok(true)
                })?;
            }
            at += 1;
        }
        self.coverage.0.extend(seen.into_iter().map(|step| (step, false)));
        Ok(false)
    }

    /// Due before a row of `owner` changes or goes.
    pub(super) fn set_aside<T: Serialize>(&mut self, owner: InodeId, key: &Key, old: &Stamped<T>) -> io::Result<()> {
        let died = self.totals.snapshot_epoch;
        if self.is_covered(owner, old.epoch..died)? {
            self.txn.put(past(key).number(died), old);
        }
        Ok(())
    }

    pub(super) fn set_extent_aside(&mut self, of: InodeId, old: Stamped<Extent>) -> io::Result<()> {
        let died = self.totals.snapshot_epoch;
        if !self.is_covered(of, old.epoch..died)? {
            return Ok(());
        }
        let key = past(&Table::Extents.key().inode(of)).number(died);
        let shadow = self.txn.get(&key)?.unwrap_or_else(|| {
            let shadow = InodeId(self.totals.next_inode);
            self.totals.next_inode += 1;
            self.txn.put(key, &shadow);
            self.txn.put(Table::Shadows.key().inode(shadow), &Shadow { of, died });
            shadow
        });
        // What is left of the extent in the file uses the same bytes.
        let was_sharing = std::mem::replace(&mut self.sharing, true);
        self.put_extent(shadow, old.value, old.epoch)?;
        self.sharing = was_sharing;
        Ok(())
    }

    pub(super) fn begin_thinning(&mut self) -> io::Result<()> {
        let thinning = self.txn.thinning()?.map(|under_way| Thinning { again: true, ..under_way });
        self.txn.put(keys::THINNING.into(), &thinning.unwrap_or_default());
        Ok(())
    }

    /// Looks at the next rows, and drops those that no snapshot needs.
    pub(super) fn thin(&mut self) -> io::Result<()> {
        let Some(Thinning { from, mut offset, again }) = self.txn.thinning()? else { return Ok(()) };
        let (table, mut rows, mut budget) = (Table::Past.key(), Vec::new(), ROWS_PER_THINNING);
        self.txn.scan_encoded(&table, &table.clone().with(&from), &mut |key, value| {
            rows.push((Key::from(key), epoch_of(value)?));
            Ok(rows.len() <= ROWS_PER_THINNING)
        })?;
        for (key, born) in rows {
            let (old, died) = split_past(&key.0)?;
            let inode_at = |at: usize| old.get(at..at + 8).map(|bytes| InodeId(keys::last_number(bytes)));
            let owner = inode_at(if old.first() == Some(&(Table::Parents as u8)) { 9 } else { 1 });
            let owner = owner.ok_or_else(|| damaged("a snapshot's key"))?;
            if budget > 0 && old[0] == Table::Extents as u8 {
                offset = self.thin_shadow(&key, Shadow { of: owner, died }, offset, &mut budget)?;
            } else if budget > 0 && !self.is_covered(owner, born..died)? {
                self.txn.delete(key.clone());
            }
            if budget == 0 {
                self.txn.put(keys::THINNING.into(), &Thinning { from: key.0[1..].into(), offset, again });
                return Ok(());
            }
            (budget, offset) = (budget - 1, 0);
        }
        self.txn.set(keys::THINNING.into(), again.then(Thinning::default).as_ref());
        Ok(())
    }

    /// Returns where to go on, should the budget run out.
    fn thin_shadow(&mut self, key: &Key, shadow: Shadow, offset: u64, budget: &mut usize) -> io::Result<u64> {
        let id: InodeId = self.txn.get(key)?.ok_or_else(|| damaged("a snapshot's extents"))?;
        let prefix = Table::Extents.key().inode(id);
        let extents = self.txn.list::<Stamped<Extent>>(&prefix, &keys::extent(id, offset + 1), *budget)?;
        *budget -= extents.len();
        for (_, extent) in &extents {
            if !self.is_covered(shadow.of, extent.epoch..shadow.died)? {
                self.remove_extent(id, &extent.value)?;
            }
        }
        if *budget > 0 && self.txn.first::<Stamped<Extent>>(&prefix, &prefix)?.is_none() {
            self.txn.delete(key.clone());
            self.txn.delete(Table::Shadows.key().inode(id));
        }
        Ok(extents.last().map_or(offset, |(end, _)| *end))
    }
}
