//! Backups in the replicated state: which stripes they pin, and what a restored state must forget.

use super::keys::Table;
use super::{BackupRecord, Outcome, Rejection, Session, StripeRecord, Txn, Update, refuse};
use dfs_common::clock::Timestamp;
use dfs_common::wire::status::Restore;
use std::io;

const MAX_BACKUPS: usize = 256;
/// More than can have been issued between a backup and the loss of its cluster.
const INODES_SKIPPED: u64 = 1 << 34;
const UIDS_SKIPPED: u32 = 1000;
const HOLDERS_SKIPPED: u32 = 100_000;

impl StripeRecord {
    /// Whether a file may have used it while one of these backups was being taken.
    pub fn is_pinned_by(&self, backups: &[BackupRecord]) -> bool {
        backups.iter().any(|backup| {
            backup.sealed.is_none_or(|last| self.born <= last) && self.died.is_none_or(|died| backup.id <= died)
        })
    }
}

impl Txn<'_> {
    /// Oldest first.
    pub fn backups(&self) -> io::Result<Vec<BackupRecord>> {
        self.all(Table::Backups)
    }
}

impl Update<'_> {
    pub(super) fn begin_backup(
        &mut self,
        taken: Timestamp,
        scheduled: bool,
        place: &str,
    ) -> Result<Outcome, Rejection> {
        if self.txn.backups()?.len() >= MAX_BACKUPS {
            return Err(refuse(format!("{MAX_BACKUPS} backups are retained: let some go with `dfs backup --forget`")));
        }
        self.totals.backup_epoch += 1;
        let id = self.totals.backup_epoch;
        let record = BackupRecord { id, sealed: None, taken, scheduled, place: place.into() };
        self.txn.put(Table::Backups.key().number(id), &record);
        Ok(Outcome::Backup(id))
    }

    pub(super) fn seal_backup(&mut self, id: u64) -> Result<(), Rejection> {
        let key = Table::Backups.key().number(id);
        let record: BackupRecord =
            self.txn.get(&key)?.ok_or_else(|| refuse("the backup was interrupted, and pins nothing: take it again"))?;
        self.txn.put(key, &BackupRecord { sealed: record.sealed.or(Some(self.totals.backup_epoch)), ..record });
        self.totals.backup_epoch += 1;
        Ok(())
    }

    pub(super) fn drop_unsealed_backups(&mut self) -> io::Result<()> {
        for backup in self.txn.backups()?.iter().filter(|backup| backup.sealed.is_none()) {
            self.txn.delete(Table::Backups.key().number(backup.id));
        }
        Ok(())
    }

    /// The erase queue goes because its shards may have come into use again; a sweep finds those that have not.
    pub(super) fn restored(&mut self, generation: u32) -> Result<(), Rejection> {
        for backup in self.txn.backups()? {
            self.seal_backup(backup.id)?;
        }
        for session in self.txn.all::<Session>(Table::Sessions)? {
            self.end_session(session.id)?;
        }
        // A token may have been spent since.
        self.txn.clear(Table::Invitations);
        self.txn.clear(Table::DeadShards);
        self.txn.clear(Table::Doomed);
        let totals = &mut self.totals;
        (totals.generation, totals.term, totals.restore, totals.dead_shards) = (generation, 0, Restore::Locating, 0);
        totals.collects_other_generations = false;
        totals.next_inode += INODES_SKIPPED;
        totals.uids_given = totals.uids_given.saturating_add(UIDS_SKIPPED);
        totals.next_holder = totals.next_holder.saturating_add(HOLDERS_SKIPPED);
        Ok(())
    }
}
