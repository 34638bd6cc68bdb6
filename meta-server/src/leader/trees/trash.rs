//! Listing, restoring and discarding the trash. An item is its remover's and its owner's, while they may go where it was.

use super::locator::Locator;
use super::{Answer, PAGE_BYTES, refuse};
use crate::leader::Leader;
use crate::leader::access::Access;
use crate::state::trash::TrashCommand;
use crate::state::{Command, Limits, Outcome, Rejection, Txn};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Refusal, Rights, SEARCH, WRITE};
use dfs_common::quota::{Account, Amount};
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::tree::{MAX_ITEMS_PER_CALL, Revival, TrashItem, TreeReply, is_within};
use std::collections::BTreeMap;
use std::io;

const ITEMS_PER_PAGE: usize = 4096;

/// `None` unless it is the caller's.
fn path_of(locator: &mut Locator<'_>, rights: Rights, item: &TrashItem) -> io::Result<Option<Bytes>> {
    if !rights.may_be(item.by.uid) && !rights.may_be(item.owner) {
        return Ok(None);
    }
    let spot = locator.spot(item.dir)?.filter(|spot| !spot.is_doubtful || rights.may_be(item.by.uid));
    // Its directory may have been forgotten, but the administrator must still be able to get at it.
    let stray = || {
        rights.reads_all().then(|| [format!("/(inode {})/", item.dir).as_bytes(), item.name.as_bytes()].concat().into())
    };
    Ok(spot.map(|spot| spot.join(&item.name)).or_else(stray))
}

pub fn list(state: &Txn<'_>, rights: Rights, top: &[u8], from: u64) -> Result<TreeReply, Rejection> {
    let (mut locator, mut items, mut bytes) = (Locator::new(state, rights), Vec::new(), 0);
    for (visits, item) in state.trash_from(from, ITEMS_PER_PAGE + 1)?.into_iter().enumerate() {
        if visits == ITEMS_PER_PAGE || bytes > PAGE_BYTES {
            return Ok(TreeReply::Trash { items, next: Some(item.serial) });
        } else if let Some(path) = path_of(&mut locator, rights, &item)?.filter(|path| is_within(path, top)) {
            bytes += path.len();
            items.push((path, item));
        }
    }
    Ok(TreeReply::Trash { items, next: None })
}

/// Each item, or `None` if it has left the trash.
fn own_items(state: &Txn<'_>, rights: Rights, serials: &[u64]) -> Result<Vec<Option<TrashItem>>, Rejection> {
    if serials.len() > MAX_ITEMS_PER_CALL {
        return Err(refuse(format!("one call takes up to {MAX_ITEMS_PER_CALL} items")));
    }
    let mut locator = Locator::new(state, rights);
    let judge = |&serial: &u64| match state.trash_item(serial)? {
        Some(item) if path_of(&mut locator, rights, &item)?.is_none() => Err(Refusal::Denied.into()),
        item => Ok(item),
    };
    serials.iter().map(judge).collect()
}

/// Returns the inodes that the revivals change.
fn check_revivals(state: &Txn<'_>, rights: Rights, revivals: &[Revival]) -> Result<Vec<InodeId>, Rejection> {
    let serials: Vec<_> = revivals.iter().map(|revival| revival.serial).collect();
    let (mut access, mut limits, mut changed) = (Access::new(state, rights), Limits::default(), Vec::new());
    // For each directory that comes back, the quotas that will be over it.
    let (mut revived, mut bill) = (BTreeMap::<InodeId, Vec<InodeId>>::new(), BTreeMap::<Account, Amount>::new());
    for (item, &Revival { dir, .. }) in own_items(state, rights, &serials)?.into_iter().zip(revivals) {
        let Some(item) = item else { continue };
        let inode = state.find_inode(item.inode)?.ok_or(Refusal::Stale)?;
        let mut trees = match revived.get(&dir) {
            Some(trees) => trees.clone(),
            None if access.open(dir, WRITE | SEARCH)?.is_some() => limits.over(state, dir)?,
            None => return Err(Refusal::Denied.into()),
        };
        if inode.links == 0 {
            for account in trees.iter().copied().map(Account::Tree).chain([Account::User(inode.uid)]) {
                let owed = bill.entry(account).or_default();
                *owed = *owed + Amount { bytes: inode.allocated, files: 1 };
            }
        }
        if inode.is_directory() {
            trees.push(item.inode);
            revived.insert(item.inode, trees);
        }
        changed.extend([dir, item.inode]);
    }
    for (account, owed) in bill {
        if !(state.limit(account)? - state.tally(account)?).covers(owed) {
            return Err(refuse("that would pass a quota: `dfs quota` shows which; make room, and restore again"));
        }
    }
    Ok(changed)
}

impl Leader {
    pub(super) async fn restore(&self, rights: Rights, mut revivals: Vec<Revival>) -> Answer {
        // Only an item that exists can be judged.
        let next_serial = self.read(self.state().totals())?.next_trash_serial;
        revivals.retain(|revival| revival.serial < next_serial);
        let check = |revivals: Vec<Revival>| self.look(move |state| check_revivals(state, rights, &revivals));
        let changed = check(revivals.clone()).await?;
        let mut custody = self.custody().await?;
        custody.seize(changed, None).await?;
        // The recalls may have brought changes.
        check(revivals.clone()).await?;
        let restore = TrashCommand::Restore { revivals, time: self.server.clock.wall(), rights };
        match custody.propose(Command::Trash(restore)).await? {
            Outcome::Restored(count) => Ok(TreeReply::Restored(count)),
            _ => Err(MetaError::NotLeader),
        }
    }

    pub(super) async fn discard(&self, rights: Rights, serials: Vec<u64>) -> Result<(), MetaError> {
        // A serial that is not yet in use must not pass, as it may be someone else's by the time that this applies.
        let items = self.look(move |state| own_items(state, rights, &serials)).await?;
        let serials = items.into_iter().flatten().map(|item| item.serial).collect();
        self.propose(Command::Trash(TrashCommand::Discard(serials))).await.map(drop)
    }
}
