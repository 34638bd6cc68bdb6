//! Taking, listing, deleting and scheduling snapshots. They are for a directory's owner, and for root.

use super::locator::Locator;
use super::{directory, refuse};
use crate::leader::Leader;
use crate::state::keys::Table;
use crate::state::snapshots::{MAX_SNAPSHOTS_OF_ONE, SnapshotCommand};
use crate::state::{Command, Rejection, Txn};
use dfs_common::ids::{InodeId, Realm};
use dfs_common::namespace::{Name, READ, Rights, SEARCH};
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::tree::{Schedule, Snapshot, TreeReply};

/// These three hold for all but root: each snapshot briefly halts every mount, and the cluster has only so many.
const LEAST_PERIOD_SECONDS: u64 = 300;
const MAX_OWN_SNAPSHOTS: usize = 256;
const MAX_OWN_SCHEDULES: usize = 8;

pub struct Order {
    pub dir: InodeId,
    pub name: Name,
    pub every_seconds: Option<u64>,
    pub protected: bool,
    pub nonce: u128,
}

fn require_owner(state: &Txn<'_>, rights: Rights, dir: InodeId, protected: bool) -> Result<(), Rejection> {
    if dir.is_frozen() {
        Err(refuse("only a directory outside any snapshot can have snapshots"))
    } else if !rights.may_own(&directory(state, rights, dir, 0)?) {
        Err(refuse("only the directory's owner, or root, may do that"))
    } else if protected && rights.squash_root {
        Err(refuse("root set that up, and only root may undo it"))
    } else {
        Ok(())
    }
}

/// `made` has the directory of each that exists, and whether it is root's.
fn require_fewer(
    state: &Txn<'_>,
    rights: Rights,
    made: impl Iterator<Item = (InodeId, bool)>,
    most: usize,
) -> Result<(), Rejection> {
    let mut own = 0;
    for (dir, _) in made.filter(|&(_, protected)| rights.squash_root && !protected) {
        own += usize::from(state.find_inode(dir)?.is_some_and(|inode| rights.may_own(&inode)));
    }
    if own < most { Ok(()) } else { Err(refuse(format!("a user may have {most} of those: delete some first"))) }
}

pub fn list(state: &Txn<'_>, rights: Rights, dir: Option<InodeId>) -> Result<TreeReply, Rejection> {
    let all = match dir {
        Some(dir) => directory(state, rights, dir, READ | SEARCH).and_then(|_| Ok(state.snapshots_of(dir)?))?,
        None => state.all::<Snapshot>(Table::Snapshots)?,
    };
    let (mut locator, mut snapshots, mut schedules) = (Locator::new(state, rights), Vec::new(), Vec::new());
    for snapshot in all {
        snapshots.extend(locator.listable(snapshot.dir)?.map(|path| (path, Snapshot { nonce: 0, ..snapshot })));
    }
    for schedule in state.all::<Schedule>(Table::Schedules)? {
        schedules.extend(
            locator.listable(schedule.dir)?.filter(|_| dir.is_none_or(|dir| dir == schedule.dir)).zip(Some(schedule)),
        );
    }
    Ok(TreeReply::Snapshots { snapshots, schedules })
}

impl Leader {
    pub(super) async fn take_snapshot_for(
        &self,
        rights: Rights,
        dir: InodeId,
        name: Name,
        nonce: u128,
    ) -> Result<(), MetaError> {
        self.look(move |state| {
            require_owner(state, rights, dir, false)?;
            let all = if rights.squash_root { state.all::<Snapshot>(Table::Snapshots)? } else { Vec::new() };
            let others = all.iter().filter(|one| one.nonce != nonce).map(|one| (one.dir, one.protected));
            require_fewer(state, rights, others, MAX_OWN_SNAPSHOTS)
        })
        .await?;
        self.take_snapshot(Order { dir, name, every_seconds: None, protected: !rights.squash_root, nonce }).await
    }

    pub(in crate::leader) async fn take_snapshot(&self, order: Order) -> Result<(), MetaError> {
        let Order { dir, name, every_seconds, protected, nonce } = order;
        let asked = name.clone();
        if self.look(move |state| state.check_snapshot(dir, &asked, nonce)).await?.is_none() {
            return Ok(());
        }
        let mut custody = self.custody().await?;
        custody.seize([dir, dir.in_realm(Realm::SHELF)], None).await?;
        custody.halt(dir).await?;
        let take =
            SnapshotCommand::Take { dir, name, taken: self.server.clock.wall(), every_seconds, protected, nonce };
        custody.propose(Command::Snapshots(take)).await.map(drop)
    }

    pub(in crate::leader) async fn delete_snapshot(
        &self,
        rights: Rights,
        dir: InodeId,
        epoch: u64,
    ) -> Result<(), MetaError> {
        let found = self.look(move |state| {
            let snapshot = state.snapshot(dir, epoch)?;
            require_owner(state, rights, dir, snapshot.as_ref().is_some_and(|one| one.protected)).map(|()| snapshot)
        });
        let Some(snapshot) = found.await? else { return Ok(()) };
        let mut custody = self.custody().await?;
        custody.seize([dir, dir.in_realm(Realm::SHELF)], Some(snapshot.realm)).await?;
        custody.propose(Command::Snapshots(SnapshotCommand::Delete { dir, epoch })).await.map(drop)
    }

    pub(super) async fn schedule(
        &self,
        rights: Rights,
        dir: InodeId,
        every_seconds: u64,
        keep: u32,
    ) -> Result<(), MetaError> {
        self.look(move |state| {
            let old = state.schedule(dir, every_seconds)?;
            require_owner(state, rights, dir, old.as_ref().is_some_and(|old| old.protected))?;
            let (least, most) = match rights.squash_root {
                true => (LEAST_PERIOD_SECONDS, MAX_OWN_SNAPSHOTS as u32),
                false => (1, MAX_SNAPSHOTS_OF_ONE - 1),
            };
            if keep == 0 {
                return Ok(());
            } else if every_seconds < least || keep > most {
                return Err(refuse(format!("a schedule's period is at least {least}s, and it keeps at most {most}")));
            }
            let all = state.all::<Schedule>(Table::Schedules)?;
            let others = all.iter().filter(|&one| Some(one) != old.as_ref()).map(|one| (one.dir, one.protected));
            require_fewer(state, rights, others, MAX_OWN_SCHEDULES)
        })
        .await?;
        let schedule = Schedule { dir, every_seconds, keep, protected: !rights.squash_root, last: Default::default() };
        self.propose(Command::Snapshots(SnapshotCommand::Schedule(schedule))).await.map(drop)
    }
}
