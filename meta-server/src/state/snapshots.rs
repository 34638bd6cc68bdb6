//! Taking and deleting snapshots, and their schedules. Taking one writes three rows, whatever the size of its tree.

use super::keys::{Key, Table};
use super::{Rejection, Txn, Update, refuse};
use dfs_common::clock::Timestamp;
use dfs_common::ids::{InodeId, Realm};
use dfs_common::namespace::{Effect, Inode, Name, SNAPSHOTS, View};
use dfs_common::wire::tree::{Schedule, Snapshot};
use serde::{Deserialize, Serialize};
use std::io;

const MAX_SNAPSHOTS: u64 = 16_384;
pub const MAX_SNAPSHOTS_OF_ONE: u32 = 1024;
const MAX_SCHEDULES: usize = 1024;

/// For the first two, the leader holds the leases on all that they change.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum SnapshotCommand {
    Take {
        dir: InodeId,
        name: Name,
        taken: Timestamp,
        every_seconds: Option<u64>,
        protected: bool,
        nonce: u128,
    },
    Delete {
        dir: InodeId,
        epoch: u64,
    },
    /// One that keeps none ends.
    Schedule(Schedule),
    /// Drops some of the rows that only deleted snapshots needed.
    Thin,
}

fn realm_key(realm: Realm) -> Key {
    Table::Realms.key().number(realm.0.into())
}

fn schedule_key(dir: InodeId, every_seconds: u64) -> Key {
    Table::Schedules.key().inode(dir).number(every_seconds)
}

impl Txn<'_> {
    pub fn snapshot(&self, dir: InodeId, epoch: u64) -> io::Result<Option<Snapshot>> {
        self.get(&Table::Snapshots.key().inode(dir).number(epoch))
    }

    pub fn snapshot_in(&self, realm: Realm) -> io::Result<Option<Snapshot>> {
        self.get(&realm_key(realm))
    }

    /// Oldest first.
    pub fn snapshots_of(&self, dir: InodeId) -> io::Result<Vec<Snapshot>> {
        let prefix = Table::Snapshots.key().inode(dir);
        self.page(&prefix, &mut prefix.clone(), usize::MAX)
    }

    pub fn schedule(&self, dir: InodeId, every_seconds: u64) -> io::Result<Option<Schedule>> {
        self.get(&schedule_key(dir, every_seconds))
    }

    /// Returns the directory, or `None` if this very snapshot exists already.
    pub fn check_snapshot(&self, dir: InodeId, name: &Name, nonce: u128) -> Result<Option<Inode>, Rejection> {
        let inode = self.find_inode(dir)?.filter(|inode| inode.is_directory() && inode.links > 0 && !dir.is_frozen());
        let inode = inode.ok_or_else(|| refuse("only a directory outside any snapshot can have snapshots"))?;
        match self.snapshots_of(dir)?.into_iter().find(|old| old.name == *name) {
            Some(old) if old.nonce == nonce => Ok(None),
            Some(_) => Err(refuse(format!("the directory has a snapshot named {name:?} already"))),
            None if self.find_entry(dir, &Name::new(SNAPSHOTS)?)?.is_some() => {
                Err(refuse("the directory has an entry named .snapshots: rename that first"))
            }
            None if inode.snapshots >= MAX_SNAPSHOTS_OF_ONE || self.totals()?.snapshots >= MAX_SNAPSHOTS => {
                Err(refuse(format!(
                    "a directory can have {MAX_SNAPSHOTS_OF_ONE} snapshots, and a cluster {MAX_SNAPSHOTS}: delete some"
                )))
            }
            None => Ok(Some(inode)),
        }
    }
}

impl Update<'_> {
    pub(super) fn snapshots(&mut self, command: &SnapshotCommand) -> Result<(), Rejection> {
        match *command {
            SnapshotCommand::Take { dir, ref name, taken, every_seconds, protected, nonce } => {
                let Some(inode) = self.txn.check_snapshot(dir, name, nonce)? else { return Ok(()) };
                self.write(Effect::PutInode(dir, Inode { snapshots: inode.snapshots + 1, ..inode }))?;
                let (epoch, realm) = (self.totals.snapshot_epoch, self.next_realm()?);
                let snapshot =
                    Snapshot { dir, name: name.clone(), epoch, realm, taken, every_seconds, protected, nonce };
                self.txn.put(Table::Snapshots.key().inode(dir).number(epoch), &snapshot);
                self.txn.put(realm_key(realm), &snapshot);
                (self.totals.snapshot_epoch, self.totals.snapshots) = (epoch + 1, self.totals.snapshots + 1);
                if let Some(every) = every_seconds
                    && let Some(schedule) = self.txn.schedule(dir, every)?
                {
                    self.txn.put(schedule_key(dir, every), &Schedule { last: taken, ..schedule });
                }
            }
            SnapshotCommand::Delete { dir, epoch } => {
                let Some(snapshot) = self.txn.snapshot(dir, epoch)? else { return Ok(()) };
                let inode = self.txn.inode(dir)?;
                self.write(Effect::PutInode(dir, Inode { snapshots: inode.snapshots.saturating_sub(1), ..inode }))?;
                self.txn.delete(Table::Snapshots.key().inode(dir).number(epoch));
                self.txn.delete(realm_key(snapshot.realm));
                self.totals.snapshots -= 1;
                self.begin_thinning()?;
            }
            SnapshotCommand::Schedule(ref new) => {
                let old = self.txn.schedule(new.dir, new.every_seconds)?;
                if old.is_none() && new.keep > 0 && self.txn.all::<Schedule>(Table::Schedules)?.len() >= MAX_SCHEDULES {
                    return Err(refuse(format!("there are {MAX_SCHEDULES} schedules already")));
                }
                let schedule = Schedule { last: old.map_or(new.last, |old| old.last), ..new.clone() };
                self.txn.set(schedule_key(new.dir, new.every_seconds), (new.keep > 0).then_some(&schedule));
            }
            SnapshotCommand::Thin => self.thin()?,
        }
        Ok(())
    }

    fn next_realm(&mut self) -> io::Result<Realm> {
        loop {
            let next = Some(self.totals.last_realm + 1).filter(|next| Realm::SNAPSHOTS.contains(next));
            self.totals.last_realm = next.unwrap_or(Realm::SNAPSHOTS.start);
            if self.txn.snapshot_in(Realm(self.totals.last_realm))?.is_none() {
                return Ok(Realm(self.totals.last_realm));
            }
        }
    }
}
