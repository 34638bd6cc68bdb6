//! Tallies, quotas, snapshots, the trash, the history and the users.

use super::audit::{Audit, Subject};
use crate::state::history::{Run, TABLES};
use crate::state::keys::{self, Table};
use crate::state::users::UserRecord;
use crate::state::{Shadow, Stamped, damaged, past, split_past, trash};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Entry, Inode, Name};
use dfs_common::quota::{Account, Amount};
use dfs_common::wire::tree::{Schedule, Snapshot, TrashItem};
use std::collections::BTreeMap;
use std::io;

impl Audit<'_> {
    pub fn count_for_owner(&mut self, inode: &Inode) {
        let owned = self.owned.entry(inode.uid).or_default();
        *owned = *owned + Amount::of(inode);
    }

    /// What a name adds to its directory's tally. A file counts under the first name that it has in its `parent`.
    pub fn share_of(&self, (dir, name): (InodeId, &Name), id: InodeId, inode: &Inode) -> io::Result<Amount> {
        if inode.is_directory() {
            return Ok(Amount::of(inode) + self.state.tally(Account::Tree(id))?);
        }
        let mut first = None;
        if inode.links > 1 {
            self.state.scan_names(id, |other, name| Ok(other != dir || first.replace(name).is_some()))?;
        }
        Ok(if inode.parent == dir && first.is_none_or(|first| first == *name) {
            Amount::of(inode)
        } else {
            Amount::ZERO
        })
    }

    pub fn expect_tally(&mut self, subject: Subject<'_>, account: Account, counted: Amount) -> io::Result<()> {
        if counted == Amount::ZERO {
            return Ok(());
        }
        self.expect(subject, &keys::account(Table::Tallies, account), |found: Amount| found == counted)
    }

    pub fn check_people(&mut self) -> io::Result<()> {
        for (uid, owned) in std::mem::take(&mut self.owned) {
            let name = format!("uid {uid}");
            self.guarded(&name, |audit| audit.expect_tally(Subject::Other(&name), Account::User(uid), owned))?;
        }
        self.rows(&Table::Users.key(), |_, _, _: UserRecord| Ok(()))?;
        self.rows(&Table::Schedules.key(), |_, _, _: Schedule| Ok(()))?;
        self.rows(&Table::Quotas.key(), |audit, _, (account, _): (Account, Amount)| {
            let quotas = &mut audit.counted.quotas;
            *if let Account::Tree(_) = account { &mut quotas.trees } else { &mut quotas.users } += 1;
            Ok(())
        })?;
        self.check_trash()?;
        self.check_history()?;
        self.check_snapshots()?;
        self.check_past()
    }

    fn check_trash(&mut self) -> io::Result<()> {
        self.rows(&Table::Trash.key(), |audit, _, item: TrashItem| {
            audit.counted.trash_items += 1;
            audit.counted.trash_bytes += item.bytes;
            if audit.state.find_inode(item.inode)?.is_none() {
                audit.fault(Subject::Inode(item.inode), "is in the trash, but does not exist");
            }
            audit.expect(Subject::Inode(item.inode), &trash::index_key(&item), |()| true)
        })
    }

    fn check_history(&mut self) -> io::Result<()> {
        for (table, kept) in TABLES.into_iter().zip(self.stated.events.clone()) {
            let (subject, mut next) = (Subject::Other(&"the history"), kept.start);
            self.rows(&table.key(), |audit, _, run: Run| {
                audit.compare(subject, "the serial of an event", run.first, std::mem::replace(&mut next, run.end()));
                Ok(())
            })?;
            self.compare(subject, "its end", kept.end, next);
        }
        Ok(())
    }

    fn check_snapshots(&mut self) -> io::Result<()> {
        let mut counts = BTreeMap::<InodeId, u64>::new();
        self.rows(&Table::Snapshots.key(), |audit, _, snapshot: Snapshot| {
            audit.counted.snapshots += 1;
            *counts.entry(snapshot.dir).or_default() += 1;
            let (subject, key) = (Subject::Inode(snapshot.dir), Table::Realms.key().number(snapshot.realm.0.into()));
            if audit.state.find_inode(snapshot.dir.in_realm(snapshot.realm))?.is_none() {
                audit.fault(subject, format_args!("its snapshot {:?} has no top", snapshot.name));
            }
            audit.expect(subject, &key, |found: Snapshot| found == snapshot)
        })?;
        for (dir, count) in counts {
            self.guarded(format_args!("inode {dir}"), |audit| {
                let stated = audit.state.find_inode(dir)?.map_or(0, |inode| inode.snapshots);
                audit.compare(Subject::Inode(dir), "its count of snapshots", stated, count);
                Ok(())
            })?;
        }
        Ok(())
    }

    fn check_past(&mut self) -> io::Result<()> {
        self.rows(&past(&Table::Inodes.key()), |_, _, _: Stamped<Inode>| Ok(()))?;
        self.rows(&past(&Table::Entries.key()), |_, _, _: Stamped<Entry>| Ok(()))?;
        self.rows(&past(&Table::Parents.key()), |_, _, _: Stamped<()>| Ok(()))?;
        self.rows(&past(&Table::Xattrs.key()), |_, _, _: Stamped<Bytes>| Ok(()))?;
        self.rows(&past(&Table::Extents.key()), |audit, key, shadow: InodeId| {
            let (old, died) = split_past(key)?;
            let of = InodeId(u64::from_be_bytes(*old.last_chunk().ok_or_else(|| damaged("a snapshot's key"))?));
            audit.check_extents(shadow, u64::MAX)?;
            audit.expect(Subject::Inode(of), &Table::Shadows.key().inode(shadow), |found: Shadow| {
                found == Shadow { of, died }
            })
        })
    }
}
