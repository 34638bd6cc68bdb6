//! Space promised to sessions, so that a write they have accepted finds room when it is sent.

use dfs_common::MIB;
use dfs_common::clock::Moment;
use dfs_common::ids::SessionId;
use dfs_common::wire::session::Space;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

/// Until heartbeats show what a session has written, it still counts against the free space.
const HEARTBEAT_LAG: Duration = Duration::from_millis(2200);
/// One request gets at most this part of what is left, so that the last bytes are not parked with an idle session.
const SHARE: u64 = 8;
/// Headers and padding take at most this part of the space, in a stripe too large to be inline.
const OVERHEAD: u64 = 4;
const LEAST_GRANT_BYTES: u64 = 2 * MIB as u64;

#[derive(Default)]
pub struct Reservations {
    reserved: HashMap<SessionId, u64>,
    spent: VecDeque<(Moment, u64)>,
}

impl Reservations {
    /// `kept` is what the session still needs of its reservation; `free` is by the latest heartbeats.
    pub fn renew(&mut self, session: SessionId, kept: u64, more: u64, free: Option<u64>, now: Moment) -> Space {
        self.spent.retain(|(at, _)| now.since(*at) < HEARTBEAT_LAG);
        let before = self.reserved.insert(session, kept).unwrap_or(0);
        if before > kept {
            self.spent.push_back((now, before - kept));
        }
        if more == 0 {
            return Space::Granted(0);
        }
        let Some(free) = free else { return Space::AskAgain };
        let unpromised = self.reserved.values().fold(free - free / OVERHEAD, |left, &bytes| left.saturating_sub(bytes));
        let available = self.spent.iter().fold(unpromised, |left, &(_, bytes)| left.saturating_sub(bytes));
        match more.min(available).min((available / SHARE).max(LEAST_GRANT_BYTES)) {
            0 if self.spent.is_empty() => Space::Full,
            0 => Space::AskAgain,
            granted => {
                self.reserved.insert(session, kept + granted);
                Space::Granted(granted)
            }
        }
    }

    pub fn end(&mut self, session: SessionId, now: Moment) {
        self.spent.extend(self.reserved.remove(&session).filter(|&bytes| bytes > 0).map(|bytes| (now, bytes)));
    }
}
