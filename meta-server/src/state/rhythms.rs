//! When block servers and people are usually online.

use super::keys::{Key, Table};
use super::{Txn, Update};
use dfs_common::ids::ServerId;
use dfs_common::rhythm::{HOURS_PER_DAY, Rhythm};
use std::io;

const MAX_PEOPLE: usize = 20_000;
/// Someone who has been away for so many hours is forgotten.
const FORGOTTEN_AFTER: i64 = 60 * HOURS_PER_DAY as i64;

fn key(uid: u32) -> Key {
    Table::Rhythms.key().number(uid.into())
}

impl Txn<'_> {
    /// By uid.
    pub fn rhythms(&self) -> io::Result<Vec<(u32, Rhythm)>> {
        self.all(Table::Rhythms)
    }
}

impl Update<'_> {
    /// An hour without a note says nothing of a server, and of a person that they were away.
    pub(super) fn note_hour(&mut self, hour: i64, servers: &[(ServerId, u8)], uids: &[u32]) -> io::Result<()> {
        for &(server, percent) in servers {
            self.edit_server(server, |record| record.rhythm.note(hour, percent, None))?;
        }
        let mut people = self.txn.rhythms()?;
        for (uid, _) in people.extract_if(.., |(_, rhythm)| hour - rhythm.latest > FORGOTTEN_AFTER) {
            self.txn.delete(key(uid));
        }
        let mut room = MAX_PEOPLE.saturating_sub(people.len());
        for &uid in uids {
            let known = self.txn.get::<(u32, Rhythm)>(&key(uid))?.map(|(_, rhythm)| rhythm);
            if known.is_some() || room > 0 {
                room -= usize::from(known.is_none());
                let mut rhythm = known.unwrap_or_default();
                rhythm.note(hour, 100, Some(0));
                self.txn.put(key(uid), &(uid, rhythm));
            }
        }
        Ok(())
    }
}
