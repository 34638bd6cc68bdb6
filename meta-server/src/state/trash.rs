//! The trash: removed names, in the order of their removal. An inode that an item names is not purged.

use super::history::Event;
use super::keys::{Key, Table};
use super::{Outcome, Rejection, Session, Txn, Update, refuse};
use dfs_common::clock::Timestamp;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{self, Actor, Change, Effect, Inode, Op, Refusal, Rename, RenameMode, Rights, View};
use dfs_common::wire::tree::{Deed, Revival, TrashItem};
use serde::{Deserialize, Serialize};
use std::io;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum TrashCommand {
    /// The leader has judged whose the items are, and holds the leases on them and on the directories.
    Restore {
        revivals: Vec<Revival>,
        time: Timestamp,
        rights: Rights,
    },
    Discard(Vec<u64>),
}

impl TrashCommand {
    pub fn weight(&self) -> usize {
        match self {
            Self::Restore { revivals, .. } => 300 * revivals.len(),
            Self::Discard(serials) => 9 * serials.len(),
        }
    }
}

pub fn index_key(item: &TrashItem) -> Key {
    Table::Trashed.key().inode(item.inode).number(item.serial)
}

impl Txn<'_> {
    /// It has no name, and nobody had it open when the leader last looked.
    pub fn rests_in_trash(&self, id: InodeId, inode: &Inode) -> io::Result<bool> {
        Ok(inode.links == 0 && !self.awaits_purge(id)?)
    }

    pub fn trash_item(&self, serial: u64) -> io::Result<Option<TrashItem>> {
        self.get(&Table::Trash.key().number(serial))
    }

    /// Oldest first.
    pub fn trash_from(&self, serial: u64, limit: usize) -> io::Result<Vec<TrashItem>> {
        self.page(&Table::Trash.key(), &mut Table::Trash.key().number(serial), limit)
    }

    /// Of the oldest item that names the inode.
    pub fn trash_serial_of(&self, id: InodeId) -> io::Result<Option<u64>> {
        let prefix = Table::Trashed.key().inode(id);
        Ok(self.first::<()>(&prefix, &prefix)?.map(|(serial, ())| serial))
    }
}

impl Update<'_> {
    /// Due before the change's effects are written. `has_trash` remembers the setting.
    pub(super) fn keep_in_trash(
        &mut self,
        change: &Change,
        session: &Session,
        has_trash: &mut Option<bool>,
    ) -> Result<(), Rejection> {
        let (dir, name, id, replaced) = match change.op {
            Op::Remove { dir, ref name, inode, .. } => (dir, name, inode, false),
            Op::Rename(Rename { to_dir, ref to_name, displaced: Some(id), mode: RenameMode::Replace, .. }) => {
                (to_dir, to_name, id, true)
            }
            _ => return Ok(()),
        };
        if has_trash.is_none() {
            *has_trash = Some(!self.txn.settings()?.trash_keep().is_zero());
        }
        if *has_trash == Some(true) {
            let inode = self.txn.inode(id)?;
            let item = TrashItem {
                serial: self.totals.next_trash_serial,
                inode: id,
                kind: inode.kind,
                owner: inode.uid,
                bytes: if inode.links == 1 { inode.allocated } else { 0 },
                dir,
                name: name.clone(),
                time: change.time,
                by: session.rights.actor(change.by),
                session: session.id,
                replaced,
                dir_mtime: self.txn.inode(dir)?.mtime,
                uptime: self.totals.uptime,
            };
            self.totals.next_trash_serial += 1;
            self.totals.trash_items += 1;
            self.totals.trash_bytes += item.bytes;
            self.txn.put(index_key(&item), &());
            self.txn.put(Table::Trash.key().number(item.serial), &item);
        }
        Ok(())
    }

    pub(super) fn trash(&mut self, command: &TrashCommand) -> Result<Outcome, Rejection> {
        match command {
            TrashCommand::Restore { revivals, time, rights } => {
                let mut restored = 0;
                for revival in revivals {
                    if let Some(item) = self.take_from_trash(revival.serial)? {
                        self.revive(&item, revival, *time, *rights)?;
                        restored += 1;
                    }
                }
                Ok(Outcome::Restored(restored))
            }
            TrashCommand::Discard(serials) => {
                for &serial in serials {
                    if let Some(item) = self.take_from_trash(serial)?
                        && self.txn.find_inode(item.inode)?.is_some_and(|inode| inode.links == 0)
                    {
                        self.mark_orphan(item.inode, true)?;
                    }
                }
                Ok(Outcome::Done)
            }
        }
    }

    fn take_from_trash(&mut self, serial: u64) -> io::Result<Option<TrashItem>> {
        let Some(item) = self.txn.trash_item(serial)? else { return Ok(None) };
        self.txn.delete(index_key(&item));
        self.txn.delete(Table::Trash.key().number(serial));
        self.totals.trash_items -= 1;
        self.totals.trash_bytes -= item.bytes;
        Ok(Some(item))
    }

    /// If the removal was the directory's last change, its time goes back too. So undoing several, the latest first,
    /// leaves the time that it had before them all.
    fn revive(
        &mut self,
        item: &TrashItem,
        Revival { dir, name, .. }: &Revival,
        time: Timestamp,
        rights: Rights,
    ) -> Result<(), Rejection> {
        let by = rights.actor(Actor::default());
        let planned = namespace::plan_revival(&self.txn, (*dir, name), item.inode, time, rights);
        let mut effects = planned.map_err(|rejection| match rejection {
            Rejection::Refused(why) => refuse(format!("cannot restore {name:?}: {why}")),
            disk => disk,
        })?;
        if (*dir, name) == (item.dir, &item.name)
            && self.txn.find_inode(*dir)?.ok_or(Refusal::NotFound)?.mtime == item.time
        {
            for effect in &mut effects {
                if let Effect::PutInode(id, Inode { mtime, .. }) = effect
                    && id == dir
                {
                    *mtime = item.dir_mtime;
                }
            }
        }
        let place = Some((*dir, name.clone()));
        self.chronicle.add(Event {
            time,
            uid: by.uid,
            deed: Deed::Restored,
            inode: item.inode,
            place,
            old_place: None,
        });
        Ok(self.write_all(effects)?)
    }
}
