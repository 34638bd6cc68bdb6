//! Watches, hour by hour, which block servers are up and who is at work.

use super::Leader;
use crate::state::{Command, Txn};
use dfs_common::ids::ServerId;
use dfs_common::rhythm::{Hours, hour_of};
use dfs_common::wire::session::Habits;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

const MAX_UIDS_PER_HOUR: usize = 10_000;

pub struct Observer {
    hour: Option<i64>,
    /// How often each was seen up in this hour, and how often it was looked at.
    servers: BTreeMap<ServerId, (u32, u32)>,
    uids: BTreeSet<u32>,
    /// As the past hours have it.
    people: BTreeMap<u32, Hours>,
}

fn people(state: &Txn<'_>) -> io::Result<BTreeMap<u32, Hours>> {
    Ok(state.rhythms()?.into_iter().map(|(uid, rhythm)| (uid, rhythm.active())).collect())
}

impl Observer {
    pub fn new(state: &Txn<'_>) -> io::Result<Self> {
        Ok(Self { hour: None, servers: BTreeMap::new(), uids: BTreeSet::new(), people: people(state)? })
    }

    pub fn note_work(&mut self, uid: u32) {
        if self.uids.len() < MAX_UIDS_PER_HOUR {
            self.uids.insert(uid);
        }
    }

    /// Returns the note of the last hour, if another has begun.
    fn look(&mut self, hour: i64, servers: Vec<(ServerId, bool)>) -> Option<Command> {
        let ended = self.hour.replace(hour).filter(|&last| last != hour).map(|hour| {
            let percent = |(server, (up, looks)): (ServerId, (u32, u32))| {
                (server, (100 * u64::from(up) / u64::from(looks)) as u8)
            };
            let servers = std::mem::take(&mut self.servers).into_iter().map(percent).collect();
            Command::NoteHour { hour, servers, uids: std::mem::take(&mut self.uids).into_iter().collect() }
        });
        for (server, is_up) in servers {
            let (up, looks) = self.servers.entry(server).or_default();
            (*up, *looks) = (*up + u32::from(is_up), *looks + 1);
        }
        ended
    }
}

impl Leader {
    /// Due at every tick.
    pub(super) async fn observe(&self) -> io::Result<()> {
        let (now, wall) = (self.now(), self.server.clock.wall());
        let servers = self.fleet.lock().roll_call(now, wall);
        let Some(note) = self.habits.lock().look(hour_of(wall), servers) else { return Ok(()) };
        // On failure this server is no longer the leader.
        let _ = self.change_fleet(note).await;
        self.habits.lock().people = people(&self.state())?;
        Ok(())
    }

    pub(super) fn habits(&self) -> io::Result<Habits> {
        let any_sleeps = self.fleet.lock().records().iter().any(|record| record.hours() != Hours::ALL);
        let people = if any_sleeps { self.habits.lock().people.clone() } else { BTreeMap::new() };
        Ok(Habits { always_on_percent: self.state().settings()?.always_on_percent(), people })
    }
}
