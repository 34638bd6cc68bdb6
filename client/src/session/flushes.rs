//! The leader's requests to send all that has been accepted, as before a snapshot.

use super::Session;
use crate::op_log::Seq;
use crate::state::State;
use dfs_common::clock::Moment;
use dfs_common::wire::session::{PAUSE_LIMIT, Up};
use std::collections::VecDeque;

/// One answer serves all earlier requests too, so a request past this takes the place of the last.
const MAX_OWED: usize = 16;

#[derive(Default)]
pub struct Flushes {
    /// Each with the last entry of the log that it waits for.
    owed: VecDeque<(u64, Seq)>,
    paused_until: Moment,
}

impl Session {
    pub fn is_paused(&self, now: Moment) -> bool {
        self.line.as_ref().is_some_and(|line| now < line.flushes.paused_until)
    }

    pub(super) fn resume(&mut self) {
        self.line.iter_mut().for_each(|line| line.flushes.paused_until = Moment::default());
    }
}

impl State {
    /// The log is not urged: a stripe that cannot be stored yet must fail the snapshot, and not be given up for it.
    pub(super) fn begin_flush(&mut self, id: u64, pause: bool) {
        self.seal_where(|_| true);
        self.cut();
        let Some(Flushes { owed, paused_until }) = self.session.line.as_mut().map(|line| &mut line.flushes) else {
            return;
        };
        owed.truncate(MAX_OWED - 1);
        owed.push_back((id, self.log.last()));
        if pause {
            *paused_until = self.now + PAUSE_LIMIT;
        }
        self.answer_flushes();
    }

    /// Due whenever entries have left the log.
    pub fn answer_flushes(&mut self) {
        while let Some(owed) = self.session.line.as_mut().map(|line| &mut line.flushes.owed)
            && let Some(&(id, _)) = owed.front().filter(|&&(_, last)| !self.log.has_pending_up_to(last))
        {
            owed.pop_front();
            self.session.send(Up::Flushed(id));
        }
    }
}
