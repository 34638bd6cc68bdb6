//! What has yet to follow a change of policy.
//!
//! `Unpassed` has each directory whose entries may have an earlier policy, and `Unconverted` each file whose bytes may
//! be stored under one. The value is the position or offset before which all is known to be right. Only
//! [`PolicyCommand::Advance`] raises it, by looking for itself, so no race with a job can make it skip anything.

use super::keys::{self, Key, Table};
use super::{Stamped, Txn, Update, past};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Effect, Extent, Inode};
use dfs_common::policy::{Policy, Storage};
use serde::{Deserialize, Serialize};
use std::io;

/// Of entries and extents, by one command.
const MAX_VISITS: usize = 4096;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum PolicyCommand {
    /// Each takes on its directory's policy. The leader holds their leases.
    Inherit(Vec<InodeId>),
    /// Moves the rows of these on, past what is right.
    Advance(Vec<InodeId>),
}

impl Txn<'_> {
    /// The inode of whatever has extents: a file, or for a shadow, the file as its snapshots show it.
    pub fn keeper_of(&self, id: InodeId) -> io::Result<Option<Inode>> {
        if let Some(inode) = self.find_inode(id)? {
            return Ok(Some(inode));
        }
        let Some(shadow) = self.shadow(id)? else { return Ok(None) };
        let earlier = past(&keys::inode(shadow.of));
        match self.first::<Stamped<Inode>>(&earlier, &earlier.clone().number(shadow.died))? {
            Some((_, then)) => Ok(Some(then.value)),
            None => self.find_inode(shadow.of),
        }
    }

    /// Visits the entries from a position on, each with its inode number if it has yet to inherit.
    pub fn scan_heirs(
        &self,
        dir: InodeId,
        from: u64,
        mut visit: impl FnMut(u64, Option<InodeId>) -> bool,
    ) -> io::Result<()> {
        let Some(Inode { policy, .. }) = self.find_inode(dir)? else { return Ok(()) };
        self.scan_entries(dir, from, |position, _, entry| {
            let inode = self.find_inode(entry.inode)?;
            let is_behind =
                inode.is_some_and(|inode| inode.parent == dir && inode.policy != inode.policy_under(policy));
            Ok(visit(position, is_behind.then_some(entry.inode)))
        })
    }

    /// Visits the extents from an offset on, each with whether it has yet to be converted.
    pub fn scan_unfit(
        &self,
        file: InodeId,
        from: u64,
        mut visit: impl FnMut(Extent, bool) -> io::Result<bool>,
    ) -> io::Result<()> {
        let Some(Inode { policy, .. }) = self.find_inode(file)? else { return Ok(()) };
        let prefix = Table::Extents.key().inode(file);
        self.scan(&prefix, &keys::extent(file, from + 1), |_, Stamped::<Extent> { value: extent, .. }| {
            let record = extent.stripe().map_or(Ok(None), |stripe| self.stripe(stripe))?;
            let is_unfit = record.is_some_and(|record| !suits(policy, &extent, record.shape.storage));
            visit(extent, is_unfit)
        })
    }
}

fn suits(policy: Policy, extent: &Extent, storage: Storage) -> bool {
    policy.storage == storage && policy.is_met_by(extent)
}

fn row(table: Table, id: InodeId) -> Key {
    table.key().inode(id)
}

impl Update<'_> {
    fn set_row(&mut self, table: Table, id: InodeId, from: Option<u64>) -> io::Result<()> {
        let had_one = self.txn.get::<u64>(&row(table, id))?.is_some();
        let total = if let Table::Unpassed = table { &mut self.totals.unpassed } else { &mut self.totals.unconverted };
        *total = (*total + u64::from(from.is_some())).saturating_sub(had_one.into());
        self.txn.set(row(table, id), from.as_ref());
        Ok(())
    }

    pub(super) fn note_new_policy(&mut self, id: InodeId, inode: &Inode) -> io::Result<()> {
        self.totals.has_policies = true;
        match inode.is_directory() {
            true if inode.size > 0 => self.set_row(Table::Unpassed, id, Some(0)),
            false if inode.allocated > 0 => self.set_row(Table::Unconverted, id, Some(0)),
            _ => Ok(()),
        }
    }

    /// A file with this policy now counts under another of its names.
    pub(super) fn note_new_home(&mut self, dir: InodeId, policy: Policy) -> io::Result<()> {
        if self.totals.has_policies && self.txn.find_inode(dir)?.is_some_and(|dir| dir.policy != policy) {
            self.set_row(Table::Unpassed, dir, Some(0))?;
        }
        Ok(())
    }

    /// A file has got an extent in a stripe, perhaps by a copy, or from a job that began under an earlier policy.
    pub(super) fn note_extent(&mut self, id: InodeId, extent: &Extent, storage: Storage) -> io::Result<()> {
        if !self.totals.has_policies
            || self.txn.find_inode(id)?.is_none_or(|inode| suits(inode.policy, extent, storage))
        {
            return Ok(());
        }
        let from = self.txn.get(&row(Table::Unconverted, id))?.unwrap_or(u64::MAX);
        self.set_row(Table::Unconverted, id, Some(extent.offset.min(from)))
    }

    pub(super) fn policies(&mut self, command: &PolicyCommand) -> io::Result<()> {
        match command {
            PolicyCommand::Inherit(inodes) => inodes.iter().try_for_each(|&id| self.inherit(id)),
            PolicyCommand::Advance(inodes) => {
                let mut budget = MAX_VISITS;
                inodes.iter().try_for_each(|&id| self.advance(id, &mut budget))
            }
        }
    }

    fn inherit(&mut self, id: InodeId) -> io::Result<()> {
        let Some(inode) = self.txn.find_inode(id)?.filter(|inode| inode.links > 0) else { return Ok(()) };
        match self.txn.find_inode(inode.parent)?.map(|dir| inode.policy_under(dir.policy)) {
            Some(policy) if policy != inode.policy => self.write(Effect::PutInode(id, Inode { policy, ..inode })),
            _ => Ok(()),
        }
    }

    fn advance(&mut self, id: InodeId, budget: &mut usize) -> io::Result<()> {
        let mut stopped_at = None;
        let mut goes_on = |at: u64, is_behind: bool| {
            *budget = budget.saturating_sub(1);
            stopped_at = (is_behind || *budget == 0).then_some(at);
            stopped_at.is_none()
        };
        let table = if let Some(from) = self.txn.get(&row(Table::Unpassed, id))? {
            self.txn.scan_heirs(id, from, |position, heir| goes_on(position, heir.is_some()))?;
            Table::Unpassed
        } else if let Some(from) = self.txn.get(&row(Table::Unconverted, id))? {
            self.txn.scan_unfit(id, from, |extent, is_unfit| Ok(goes_on(extent.offset, is_unfit)))?;
            Table::Unconverted
        } else {
            return Ok(());
        };
        self.set_row(table, id, stopped_at)
    }
}
