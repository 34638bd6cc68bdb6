//! Who did what, and when.
//!
//! `History` and `Repeats` hold runs of events, each under the serial of its first. A change by the user who last
//! changed the same inode within that minute is a repeat: watchers see it, but it is soon forgotten, so a busy database
//! does not push everything else out. `Graves` keeps a removed directory's place for as long as the history needs it.

use super::keys::Table;
use super::{Txn, Update};
use dfs_common::clock::Timestamp;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Actor, Change, Name, Op, Rename, RenameMode};
use dfs_common::wire::tree::Deed;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::io;

/// In the order of `Totals::events`.
pub const TABLES: [Table; 2] = [Table::History, Table::Repeats];
pub const EVENTS_PER_RUN: usize = 256;

pub type Place = (InodeId, Name);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: Timestamp,
    pub uid: u32,
    pub deed: Deed,
    pub inode: InodeId,
    /// `None` for a change, which names no place.
    pub place: Option<Place>,
    pub old_place: Option<Place>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub first: u64,
    /// `Totals::commits`, which orders runs of the two tables.
    pub commit: u64,
    pub uptime: u64,
    pub events: Vec<Event>,
}

impl Run {
    pub fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }
}

#[derive(Serialize, Deserialize)]
struct Grave {
    place: Place,
    time: Timestamp,
}

/// One command's events.
#[derive(Default)]
pub struct Chronicle {
    events: [Vec<Event>; 2],
    /// Each with who has made or changed it.
    told: HashSet<(InodeId, u32)>,
}

impl Chronicle {
    pub fn add(&mut self, event: Event) {
        self.events[0].push(event);
    }
}

impl Txn<'_> {
    pub fn grave(&self, dir: InodeId) -> io::Result<Option<Place>> {
        Ok(self.get::<Grave>(&Table::Graves.key().inode(dir))?.map(|grave| grave.place))
    }

    /// The runs that begin in `from..until`.
    pub fn runs(&self, table: Table, from: u64, until: u64) -> io::Result<Vec<Run>> {
        let mut runs = Vec::new();
        self.scan(&table.key(), &table.key().number(from), |_, run: Run| {
            let more = run.end() < until;
            runs.extend((run.first < until).then_some(run));
            Ok(more)
        })?;
        Ok(runs)
    }
}

impl Update<'_> {
    /// Due before the change's effects are written.
    pub(super) fn note_change(
        &mut self,
        &Change { time, ref op, .. }: &Change,
        Actor { uid, .. }: Actor,
    ) -> io::Result<()> {
        let event = |deed, inode, place: Option<(InodeId, &Name)>| Event {
            time,
            uid,
            deed,
            inode,
            place: place.map(|(dir, name)| (dir, name.clone())),
            old_place: None,
        };
        match *op {
            Op::Create { dir, ref name, inode, .. } => {
                self.chronicle.told.insert((inode, uid));
                name.iter().for_each(|name| self.chronicle.add(event(Deed::Created, inode, Some((dir, name)))));
            }
            Op::Link { dir, ref name, inode } => self.chronicle.add(event(Deed::Linked, inode, Some((dir, name)))),
            Op::Remove { dir, ref name, inode, .. } => {
                self.note_removal(event(Deed::Removed, inode, Some((dir, name))))?
            }
            Op::Rename(Rename { from_dir, ref from_name, inode, to_dir, ref to_name, displaced, mode }) => {
                let renamed = |inode, (dir, name): (InodeId, &Name), to| Event {
                    old_place: Some((dir, name.clone())),
                    ..event(Deed::Renamed, inode, Some(to))
                };
                let (from, to) = ((from_dir, from_name), (to_dir, to_name));
                match displaced {
                    Some(other) if mode == RenameMode::Exchange => self.chronicle.add(renamed(other, to, from)),
                    Some(other) => self.note_removal(event(Deed::Removed, other, Some(to)))?,
                    None => {}
                }
                self.chronicle.add(renamed(inode, from, to));
            }
            _ => {
                for id in op.changed() {
                    if self.chronicle.told.insert((id, uid))
                        && let Some(inode) = self.txn.find_inode(id)?
                    {
                        let is_repeat = inode.edited_by == Some(uid) && inode.ctime.seconds / 60 == time.seconds / 60;
                        self.chronicle.events[usize::from(is_repeat)].push(event(Deed::Changed, id, None));
                    }
                }
            }
        }
        Ok(())
    }

    fn note_removal(&mut self, event: Event) -> io::Result<()> {
        if let Some(place) = event.place.clone()
            && self.txn.find_inode(event.inode)?.is_some_and(|inode| inode.is_directory())
        {
            self.txn.put(Table::Graves.key().inode(event.inode), &Grave { place, time: event.time });
        }
        self.chronicle.add(event);
        Ok(())
    }

    pub(super) fn write_history(&mut self) {
        let events = std::mem::take(&mut self.chronicle.events);
        for ((table, events), kept) in TABLES.into_iter().zip(events).zip(&mut self.totals.events) {
            for events in events.chunks(EVENTS_PER_RUN) {
                let run = Run {
                    first: kept.end,
                    commit: self.totals.commits,
                    uptime: self.totals.uptime,
                    events: events.into(),
                };
                kept.end = run.end();
                self.txn.put(table.key().number(run.first), &run);
            }
        }
    }

    pub(super) fn forget_events(&mut self, before: [u64; 2]) -> io::Result<()> {
        for (index, table) in TABLES.into_iter().enumerate() {
            for run in self.txn.runs(table, self.totals.events[index].start, before[index])? {
                for event in run.events.iter().filter(|event| event.deed == Deed::Removed) {
                    let key = Table::Graves.key().inode(event.inode);
                    if self.txn.get::<Grave>(&key)?.is_some_and(|grave| grave.time == event.time) {
                        self.txn.delete(key);
                    }
                }
                self.txn.delete(table.key().number(run.first));
                self.totals.events[index].start = run.end();
            }
        }
        Ok(())
    }
}
