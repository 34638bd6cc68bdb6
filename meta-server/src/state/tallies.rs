//! What each directory's tree and each user hold, and the limits on that.
//!
//! An inode counts once: for its owner, and for its `parent` and all above that. A command gathers its changes, and
//! carries them up the tree at its end.

use super::keys::{self, Table};
use super::{Rejection, Stamped, Txn, Update, damaged, refuse};
use dfs_common::MIB;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Effect, Inode};
use dfs_common::quota::{Account, Amount};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;

const MAX_QUOTAS: u32 = 16_384;
/// Of a file's other names, when the one under which it counted goes.
const NAMES_COMPARED: usize = 64;
/// An honest client keeps to a limit by itself, give or take a race with a move. Past twice the limit and this, the
/// servers stop one that does not.
const TOLERANCE: Amount = Amount { bytes: 64 * MIB as u64, files: 1024 };

#[derive(Clone, Copy, Default)]
struct Delta {
    added: Amount,
    removed: Amount,
    /// Something was made or written, and not merely moved.
    is_new: bool,
}

impl Delta {
    fn merge(&mut self, other: Self) {
        *self = Self {
            added: self.added + other.added,
            removed: self.removed + other.removed,
            is_new: self.is_new || other.is_new,
        };
    }
}

#[derive(Default)]
pub struct Ledger {
    deltas: BTreeMap<Account, Delta>,
    /// The command is a limited credential's.
    pub is_distrusted: bool,
}

/// Finds the quotas over directories. It must not outlive a change to the state.
#[derive(Default)]
pub struct Limits(HashMap<InodeId, Vec<InodeId>>);

impl Limits {
    /// The directories with a quota that this one is in, or is, outermost first.
    pub fn over(&mut self, state: &Txn<'_>, mut dir: InodeId) -> io::Result<Vec<InodeId>> {
        let (mut walked, mut trees) = (Vec::new(), Vec::new());
        while !dir.is_frozen() {
            if let Some(known) = self.0.get(&dir) {
                trees.clone_from(known);
                break;
            }
            walked.push(dir);
            // Removed directories can lead in a circle, so the walk ends at one.
            match state.find_inode(dir)?.filter(|inode| dir != InodeId::ROOT && inode.links > 0) {
                Some(inode) => dir = inode.parent,
                None => break,
            }
        }
        for dir in walked.into_iter().rev() {
            trees.extend((state.limit(Account::Tree(dir))? != Amount::UNLIMITED).then_some(dir));
            self.0.insert(dir, trees.clone());
        }
        Ok(trees)
    }

    /// Those that a change to the inode, or in it, counts against.
    pub fn of(&mut self, state: &Txn<'_>, id: InodeId, inode: &Inode) -> io::Result<Vec<InodeId>> {
        self.over(state, if inode.is_directory() { id } else { inode.parent })
    }
}

impl Txn<'_> {
    pub fn tally(&self, account: Account) -> io::Result<Amount> {
        Ok(self.get(&keys::account(Table::Tallies, account))?.unwrap_or_default())
    }

    pub fn limit(&self, account: Account) -> io::Result<Amount> {
        let row: Option<(Account, Amount)> = self.get(&keys::account(Table::Quotas, account))?;
        Ok(row.map_or(Amount::UNLIMITED, |(_, limit)| limit))
    }
}

impl Update<'_> {
    fn book(&mut self, account: Account, delta: Delta) {
        if delta.added != delta.removed {
            self.ledger.deltas.entry(account).or_default().merge(delta);
        }
    }

    fn transfer(&mut self, from: Account, to: Account, delta: Delta) {
        if from == to {
            return self.book(to, delta);
        }
        self.book(from, Delta { removed: delta.removed, ..Delta::default() });
        self.book(to, Delta { removed: Amount::ZERO, ..delta });
    }

    /// A directory that moves takes its stored tally along. What the command has changed below it is not yet in that,
    /// and is carried up the new way.
    pub(super) fn count_inode(&mut self, id: InodeId, old: Option<&Inode>, new: &Inode) -> io::Result<()> {
        let (removed, added, was) = (old.map_or(Amount::ZERO, Amount::of), Amount::of(new), old.unwrap_or(new));
        let mut delta = Delta { added, removed, is_new: !removed.covers(added) };
        self.transfer(Account::User(was.uid), Account::User(new.uid), delta);
        if new.is_directory() && was.parent != new.parent {
            let (below, mut limits) = (self.txn.tally(Account::Tree(id))?, Limits::default());
            (delta.added, delta.removed) = (added + below, removed + below);
            if self.totals.quotas.trees > 0
                && limits.over(&self.txn, was.parent)? != limits.over(&self.txn, new.parent)?
            {
                self.totals.quotas.edition += 1;
            }
        }
        if id != InodeId::ROOT {
            self.transfer(Account::Tree(was.parent), Account::Tree(new.parent), delta);
        }
        Ok(())
    }

    /// After a file has lost a name, or gained one in `gained`, and still has one. It counts under a name that it has,
    /// and moves to a new one that has more quotas over it.
    pub(super) fn rehome(&mut self, id: InodeId, gained: Option<InodeId>) -> io::Result<()> {
        let Some(inode) = self.txn.find_inode(id)?.filter(|inode| !inode.is_directory() && inode.links > 0) else {
            return Ok(());
        };
        let at_home = Table::Parents.key().inode(id).inode(inode.parent);
        let mut homes = vec![inode.parent];
        if self.txn.first::<Stamped<()>>(&at_home, &at_home)?.is_none() {
            homes.clear();
            self.txn.scan_names(id, |dir, _| {
                homes.push(dir);
                Ok(homes.len() < NAMES_COMPARED)
            })?;
        }
        let (mut limits, mut best) = (Limits::default(), None);
        for dir in homes.into_iter().chain(gained) {
            let quotas = if self.totals.quotas.trees > 0 { limits.over(&self.txn, dir)?.len() } else { 0 };
            best = best.filter(|&(_, most)| most >= quotas).or(Some((dir, quotas)));
        }
        match best.filter(|&(parent, _)| parent != inode.parent) {
            Some((parent, _)) => {
                self.note_new_home(parent, inode.policy)?;
                self.write(Effect::PutInode(id, Inode { parent, ..inode }))
            }
            // The new name may be one that `inherit` has passed already.
            None if gained == Some(inode.parent) => self.note_new_home(inode.parent, inode.policy),
            None => Ok(()),
        }
    }

    /// Carries each directory's change to all above it, the deepest first.
    pub(super) fn settle_tallies(&mut self) -> Result<(), Rejection> {
        let mut deltas = std::mem::take(&mut self.ledger.deltas);
        let (mut parents, mut waiting_for) = (BTreeMap::new(), BTreeMap::<InodeId, usize>::new());
        let dirs = deltas.keys().filter_map(|account| if let Account::Tree(dir) = account { Some(*dir) } else { None });
        for mut dir in dirs {
            while dir != InodeId::ROOT && !parents.contains_key(&dir) {
                let parent =
                    self.txn.find_inode(dir)?.ok_or_else(|| damaged("a directory's parent is missing"))?.parent;
                parents.insert(dir, parent);
                *waiting_for.entry(parent).or_default() += 1;
                dir = parent;
            }
        }
        let mut ready: BTreeSet<_> = parents.keys().copied().filter(|dir| !waiting_for.contains_key(dir)).collect();
        while let Some(dir) = ready.pop_first() {
            let Some(&parent) = parents.get(&dir) else { continue };
            let delta = deltas.get(&Account::Tree(dir)).copied().unwrap_or_default();
            deltas.entry(Account::Tree(parent)).or_default().merge(delta);
            let left = waiting_for.entry(parent).and_modify(|left| *left -= 1).or_default();
            ready.extend((*left == 0).then_some(parent));
        }
        for (account, Delta { added, removed, is_new }) in
            deltas.into_iter().filter(|(_, delta)| delta.added != delta.removed)
        {
            let old = self.txn.tally(account)?;
            let new = old + added - removed;
            if is_new && self.ledger.is_distrusted && self.totals.quotas.exist() {
                let limit = self.txn.limit(account)?;
                if !(limit + limit + TOLERANCE).each(old, u64::max).covers(new) {
                    return Err(refuse("the batch goes far beyond a quota"));
                }
            }
            self.txn.set(keys::account(Table::Tallies, account), (new != Amount::ZERO).then_some(&new));
        }
        Ok(())
    }

    pub(super) fn set_quota(
        &mut self,
        account: Account,
        bytes: Option<u64>,
        files: Option<u64>,
    ) -> Result<(), Rejection> {
        if let Account::Tree(dir) = account
            && (dir.is_frozen() || self.txn.find_inode(dir)?.is_none_or(|inode| !inode.is_directory()))
        {
            return Err(refuse("only a directory outside any snapshot can have a quota"));
        }
        let old = self.txn.limit(account)?;
        self.put_limit(account, Amount { bytes: bytes.unwrap_or(old.bytes), files: files.unwrap_or(old.files) })?;
        if self.totals.quotas.trees + self.totals.quotas.users > MAX_QUOTAS {
            return Err(refuse(format!("there are {MAX_QUOTAS} quotas already")));
        }
        Ok(())
    }

    pub(super) fn put_limit(&mut self, account: Account, limit: Amount) -> io::Result<()> {
        let (old, quotas) = (self.txn.limit(account)?, &mut self.totals.quotas);
        if old != limit {
            quotas.edition += 1;
            let count = if let Account::Tree(_) = account { &mut quotas.trees } else { &mut quotas.users };
            *count = *count + u32::from(limit != Amount::UNLIMITED) - u32::from(old != Amount::UNLIMITED);
            self.txn
                .set(keys::account(Table::Quotas, account), (limit != Amount::UNLIMITED).then_some(&(account, limit)));
        }
        Ok(())
    }
}
