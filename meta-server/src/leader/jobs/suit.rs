//! Follows people's and servers' habits: moves shards off servers that sleep while their stripes are wanted.

use super::mend::{Mending, Sight};
use super::walk::{Policy, Source};
use crate::leader::Leader;
use crate::state::keys::Table;
use crate::state::{Command, Cursor, StripeRecord};
use dfs_common::stripe::suiting::suit;
use std::io;

/// Between two walks over one server's stripes. It does not divide a day, so over the days they meet every hour, and
/// with it whichever servers are up then.
const ROUND_EVERY_SECONDS: u64 = 5 * 3600;

pub struct Suit;

impl Policy for Suit {
    const NAME: &str = "suit";
    const STUCK: &str = "a block server did not store its shard";

    fn sources(&mut self, leader: &Leader, sight: &Sight) -> io::Result<Vec<Source>> {
        let (state, now, mut sources) = (leader.state(), leader.server.clock.wall(), Vec::new());
        for server in &sight.servers {
            if sight.habits.people.values().all(|&hours| server.hours.misses(hours) == 0) {
                continue;
            }
            let is_due = |last: Cursor| now.seconds.abs_diff(last.finished.seconds) >= ROUND_EVERY_SECONDS;
            if state.cursor(Self::NAME, server.id)?.is_none_or(is_due) {
                let cursor = Cursor { finished: now, ..Cursor::default() };
                let then = Some(Command::SaveCursor { job: Self::NAME.into(), server: server.id, cursor });
                let (prefix, stripes) = (Table::ServerStripes.key().server(server.id), state.load(server.id)?.shards);
                sources.push(Source { prefix, tier: 0, stripes, then });
            }
        }
        Ok(sources)
    }

    /// A stripe that needs repair is left to that.
    fn mend(&mut self, sight: &Sight, _: usize, record: &StripeRecord, bad: u64) -> Option<Mending> {
        let layout = &record.layout;
        if bad != 0 || sight.unreachable(layout).count_ones() as usize > layout.code.parity() {
            return None;
        }
        let homes = layout.servers.iter().map(|&id| sight.server(id)).collect::<Option<Vec<_>>>()?;
        let to = suit(layout, sight.storage, sight.wishes, &homes, &sight.willing())?;
        let moved = to.servers.iter().zip(&layout.servers).enumerate().filter(|(_, (new, old))| new != old);
        Some(Mending { store: moved.map(|(index, _)| 1 << index).sum(), to })
    }
}
