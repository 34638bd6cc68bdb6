//! What a change costs, and on which accounts. Nothing is credited: the leader sees what is freed once it is committed.

use crate::error::Error;
use crate::op_log::Seq;
use crate::state::{State, Stop};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Effect, Inode, Op, Rename, RenameMode};
use dfs_common::quota::{Account, Amount};
use dfs_common::wire::session::{Hold, Part, Want};
use std::ops::Range;

/// What is below the directories that a rename moves.
pub type Weights = [(InodeId, Amount)];

#[derive(Default)]
pub struct Bill {
    /// Each with the inode that it is for.
    pub(super) charges: Vec<(Account, Amount, InodeId)>,
    /// The quotas that will be over these inodes, where this client can tell.
    homes: Vec<(InodeId, Option<Vec<InodeId>>)>,
    /// A directory moves into or out of a quota, with all that is below it.
    moves_tree: bool,
}

impl Bill {
    fn add(&mut self, account: Account, amount: Amount, inode: InodeId) {
        self.charges.extend((amount != Amount::ZERO).then_some((account, amount, inode)));
    }
}

/// The directory in which the operation gives the inode a name, if it had none there.
fn destination(op: &Op, id: InodeId) -> Option<InodeId> {
    match *op {
        Op::Create { dir, inode, .. } | Op::Link { dir, inode, .. } => (inode == id).then_some(dir),
        Op::Rename(Rename { from_dir, to_dir, .. }) if from_dir == to_dir => None,
        Op::Rename(Rename { inode, to_dir, .. }) if inode == id => Some(to_dir),
        Op::Rename(Rename { from_dir, displaced, mode: RenameMode::Exchange, .. }) => {
            (displaced == Some(id)).then_some(from_dir)
        }
        _ => None,
    }
}

impl State {
    /// Whether what the leader says now of the quotas over the inode takes in all that this client has done.
    pub fn is_leader_abreast(&self, id: InodeId) -> bool {
        self.log.last_touching(id).is_none() && !self.log.has_pending_up_to(self.purses.trees_moved_by)
    }

    fn trees(&mut self, id: InodeId) -> Result<Vec<InodeId>, Stop> {
        if let Some(trees) = self.cache.trees(id) {
            return Ok(trees.into());
        } else if self.is_leader_abreast(id) {
            return Err(Stop::Miss(Want { inode: id, hold: Hold::Shared, part: Part::Attributes }));
        }
        self.cut_durably();
        Err(Stop::Wait)
    }

    /// Returns the bill once it can be paid.
    pub fn bill_change(&mut self, op: &Op, effects: &[Effect], weights: &Weights) -> Result<Bill, Stop> {
        let (quotas, mut bill) = (self.session.map.quotas, Bill::default());
        for effect in effects.iter().filter(|_| quotas.exist()) {
            let (&Effect::AddInode(id, ref new) | &Effect::PutInode(id, ref new)) = effect else { continue };
            let old = self.cache.under(id, Hold::Shared).map(|cached| cached.inode.clone());
            let growth = Amount::of(new) - old.as_ref().map_or(Amount::ZERO, Amount::of);
            let changes_hands = old.as_ref().is_some_and(|old| old.uid != new.uid);
            if quotas.users > 0 {
                bill.add(Account::User(new.uid), if changes_hands { Amount::of(new) } else { growth }, id);
            }
            match destination(op, id) {
                _ if quotas.trees == 0 => {}
                Some(dir) => self.bill_arrival(&mut bill, (id, old.as_ref(), new), dir, weights)?,
                None if growth != Amount::ZERO => {
                    self.trees(id)?.into_iter().for_each(|tree| bill.add(Account::Tree(tree), growth, id));
                }
                None if !new.is_directory() && old.is_some_and(|old| old.links > new.links) => {
                    bill.homes.push((id, None))
                }
                None => {}
            }
        }
        self.afford(&bill).map(|()| bill)
    }

    fn bill_arrival(
        &mut self,
        bill: &mut Bill,
        (id, old, new): (InodeId, Option<&Inode>, &Inode),
        dir: InodeId,
        weights: &Weights,
    ) -> Result<(), Stop> {
        let to = self.trees(dir)?;
        let mut from = if old.is_some_and(|old| old.links > 0) { self.trees(id)? } else { Vec::new() };
        let own = from.pop_if(|last| *last == id);
        let entered: Vec<_> = to.iter().copied().filter(|tree| !from.contains(tree)).collect();
        let leaves = from.iter().any(|tree| !to.contains(tree));
        // A file counts in one place, so its names cannot be under quotas that lie side by side.
        let straddles = leaves && !new.is_directory() && new.links > 1;
        let has_entries = new.is_directory() && new.size > 0;
        let below = if has_entries {
            weights.iter().find(|(dir, _)| *dir == id).map(|&(_, below)| below)
        } else {
            Some(Amount::ZERO)
        };
        for &tree in &entered {
            bill.add(
                Account::Tree(tree),
                Amount::of(new) + below.filter(|_| !straddles).ok_or(Error::CrossesQuota)?,
                id,
            );
        }
        bill.moves_tree |= has_entries && (leaves || !entered.is_empty());
        bill.homes.push((id, (!straddles).then(|| to.into_iter().chain(own).collect())));
        Ok(())
    }

    /// As [`Self::bill_change`]. Only bytes that fill a hole count. The extents of the range must be cached.
    pub fn bill_write(&mut self, id: InodeId, range: Range<u64>) -> Result<Bill, Stop> {
        let (quotas, mut bill) = (self.session.map.quotas, Bill::default());
        let Some(cached) = self.cache.under(id, Hold::Shared).filter(|cached| quotas.exist() && cached.inode.links > 0)
        else {
            return Ok(bill);
        };
        let holes = |part: Range<u64>| {
            let filled =
                cached.extents(part.clone()).map(|extent| extent.end().min(part.end) - extent.offset.max(part.start));
            part.end.saturating_sub(part.start) - filled.sum::<u64>()
        };
        let run = self.dirty.get(id).map_or(0..0, |run| run.offset..run.end());
        let growth =
            Amount::bytes(holes(range.start..range.end.min(run.start)) + holes(range.start.max(run.end)..range.end));
        if quotas.users > 0 {
            bill.add(Account::User(cached.inode.uid), growth, id);
        }
        if quotas.trees > 0 && growth != Amount::ZERO {
            self.trees(id)?.into_iter().for_each(|tree| bill.add(Account::Tree(tree), growth, id));
        }
        self.afford(&bill).map(|()| bill)
    }

    /// Due in the step that got the bill, once the change is in the cache. `seq` is the last entry of the log.
    pub fn pay(&mut self, bill: Bill, seq: Seq) {
        self.spend(&bill);
        bill.homes.into_iter().for_each(|(id, trees)| self.cache.set_trees(id, trees));
        if bill.moves_tree {
            self.purses.trees_moved_by = seq;
            self.cache.doubt_all_trees();
        }
    }
}
