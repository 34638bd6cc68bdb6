//! Compares what each block server has with what the metadata expects there. `sweep` goes by names, and `scrub` also
//! verifies every byte. Missing and damaged shards are marked for repair, and shards of no use queue for erasing.
//!
//! Only a listing that arrived whole and in order is acted on, and the state machine checks each discard again.

use super::workers::Purpose;
use super::{Job, Step};
use crate::leader::Leader;
use crate::state::keys::Table;
use crate::state::{BlockRecord, Command, Cursor, Settings, Txn};
use async_trait::async_trait;
use dfs_common::clock::Moment;
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::stripe::ShardId;
use dfs_common::wire::block::{BlockReply, BlockRequest, Listed};
use dfs_common::wire::status::Restore;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

const SHARDS_PER_PAGE: usize = 256;
const SAVE_EVERY: Duration = Duration::from_secs(10);
const CLAIM_PAUSE: Duration = Duration::from_millis(20);

/// A run of one server's shards, compared with the metadata.
#[derive(Debug, Default, PartialEq)]
pub struct Page {
    /// Where the next page begins; `None` after the last.
    pub next: Option<ShardId>,
    /// How many the metadata places there, and the bytes of those that were found.
    pub shards: u64,
    pub bytes: u64,
    pub bad: Vec<ShardId>,
    /// Those that are listed, and not known to be of use.
    pub unexpected: Vec<ShardId>,
}

/// The shards that belong on the server, and whether those are all that follow `after`.
fn expected(state: &Txn<'_>, server: ServerId, after: Option<ShardId>) -> io::Result<(Vec<ShardId>, bool)> {
    let prefix = Table::ServerStripes.key().server(server);
    let mut from = after.map_or(prefix.clone(), |after| prefix.clone().stripe(after.stripe));
    let (mut shards, mut ended) = (Vec::new(), false);
    while shards.is_empty() && !ended {
        let stripes: Vec<StripeId> = state.page(&prefix, &mut from, SHARDS_PER_PAGE)?;
        ended = stripes.len() < SHARDS_PER_PAGE;
        for stripe in stripes {
            let Some(layout) = state.stripe(stripe)?.map(|record| record.layout) else { continue };
            let shard = layout.servers.iter().position(|&home| home == server).map(|index| layout.shard(index));
            shards.extend(shard.filter(|&shard| Some(shard) > after));
        }
    }
    Ok((shards, ended))
}

/// Compares as far as both sides reach; each comes with whether it has ended. `None` for a listing that makes no sense.
fn compare(after: Option<ShardId>, expected: (&[ShardId], bool), listed: (&[Listed], bool)) -> Option<Page> {
    let ordered = listed.0.iter().try_fold(after, |before, one| (Some(one.shard) > before).then_some(Some(one.shard)));
    let last_listed = ordered.filter(|_| listed.1 || !listed.0.is_empty())?;
    let ends = [expected.0.last().copied().filter(|_| !expected.1), last_listed.filter(|_| !listed.1)];
    let mut page = Page { next: ends.into_iter().flatten().min(), ..Page::default() };
    let reached = |shard: ShardId| page.next.is_none_or(|last| shard <= last);
    let mut found: BTreeMap<_, _> =
        listed.0.iter().filter(|one| reached(one.shard)).map(|one| (one.shard, one)).collect();
    for &shard in expected.0.iter().filter(|&&shard| reached(shard)) {
        let listed = found.remove(&shard);
        page.shards += 1;
        page.bytes += listed.map_or(0, |listed| u64::from(listed.bytes));
        page.bad.extend(listed.is_none_or(|listed| listed.damaged).then_some(shard));
    }
    Some(Page { unexpected: found.into_keys().collect(), ..page })
}

impl Leader {
    /// Marks the bad shards of the page for repair. `None` if the server gives no listing.
    pub(in crate::leader) async fn survey(
        &self,
        server: ServerId,
        after: Option<ShardId>,
        verify: bool,
    ) -> io::Result<Option<Page>> {
        // A record is written after its shards, so all that is expected before the listing begins must be in it.
        let (shards, all) = expected(&self.state(), server, after)?;
        let list = BlockRequest::List { after, limit: SHARDS_PER_PAGE as u32, verify };
        let Some(Ok(BlockReply::Listed { shards: listed, ended })) = self.call_block(server, list).await else {
            return Ok(None);
        };
        let Some(mut page) = compare(after, (&shards, all), (&listed, ended)) else { return Ok(None) };
        for shard in std::mem::take(&mut page.bad) {
            page.bad.extend(self.state().is_placed(server, shard)?.then_some(shard));
        }
        self.mark_bad(page.bad.iter().map(|&shard| (shard, server)).collect()).await?;
        Ok(Some(page))
    }

    /// Rebuilds the stripe's bad shards where they are. With more than m of them, only trying tells whether the
    /// damage overlaps.
    pub(in crate::leader) async fn try_to_save(&self, stripe: StripeId) -> io::Result<()> {
        let _claim = loop {
            match self.claim(stripe, Purpose::Building) {
                Some(claim) => break claim,
                None => tokio::time::sleep(CLAIM_PAUSE).await,
            }
        };
        let (Some(record), sight) = (self.state().stripe(stripe)?, self.sight()?) else { return Ok(()) };
        let bad = self.state().bad_shards(stripe)? & !sight.unreachable(&record.layout);
        match self.sight_for(&sight, &record)?.rehome_anywhere(&record.layout, 0, bad) {
            Some(mending) => self.mend(record.layout, mending).await.map(drop),
            None => Ok(()),
        }
    }
}

pub struct Survey {
    verify: bool,
    /// The servers whose round has begun. Those that are silent keep their place.
    rounds: BTreeMap<ServerId, Round>,
    /// Since it last finished.
    active: bool,
}

#[derive(Default)]
struct Round {
    cursor: Cursor,
    saved: Option<Moment>,
    /// Another was asked for meanwhile.
    again: bool,
}

impl Survey {
    pub fn sweep() -> Self {
        Self { verify: false, rounds: BTreeMap::new(), active: false }
    }

    pub fn scrub() -> Self {
        Self { verify: true, ..Self::sweep() }
    }

    fn interval(&self, settings: &Settings) -> Option<Duration> {
        if self.verify { settings.scrub_every() } else { settings.sweep_every() }
    }

    /// Begins the rounds that are due, asked for, or were left unfinished by an earlier leader.
    async fn begin_rounds(&mut self, leader: &Leader, servers: &[BlockRecord], requested: bool) -> io::Result<()> {
        let (interval, now) = (self.interval(&leader.state().settings()?), leader.server.clock.wall());
        self.rounds.retain(|id, _| servers.iter().any(|server| server.id == *id));
        for &BlockRecord { id, .. } in servers {
            if let Some(round) = self.rounds.get_mut(&id) {
                // Sweeps are asked for so often that starting over could keep one from ever ending.
                match requested {
                    true if self.verify => (round.cursor.after, round.cursor.done) = (None, 0),
                    _ => round.again |= requested && round.cursor.after.is_some(),
                }
                continue;
            }
            let stored = leader.state().cursor(self.name(), id)?;
            let cursor = stored.unwrap_or(Cursor { finished: now, ..Cursor::default() });
            // A wall clock that was far ahead at the last round must not put off the next.
            let due =
                interval.is_some_and(|interval| now.seconds.abs_diff(cursor.finished.seconds) >= interval.as_secs());
            if requested || due || cursor.after.is_some() {
                let cursor = if requested { Cursor { after: None, done: 0, ..cursor } } else { cursor };
                self.rounds.insert(id, Round { cursor, ..Round::default() });
            } else if stored.is_none() {
                save(leader, self.name(), id, cursor).await;
            }
        }
        Ok(())
    }
}

async fn save(leader: &Leader, job: &str, server: ServerId, cursor: Cursor) -> bool {
    leader.propose(Command::SaveCursor { job: job.into(), server, cursor }).await.is_ok()
}

impl Round {
    /// Returns how many shards it got through, and whether the round is over. After `None` the same page is next.
    async fn advance(
        &mut self,
        leader: &Leader,
        job: &str,
        verify: bool,
        server: ServerId,
    ) -> io::Result<Option<(u64, bool)>> {
        let Some(page) = leader.survey(server, self.cursor.after, verify).await? else { return Ok(None) };
        let mut shards = Vec::new();
        for shard in page.unexpected {
            shards.extend(leader.state().is_garbage(server, shard)?.then_some(shard));
        }
        if !shards.is_empty() && leader.propose(Command::Discard { term: leader.term, server, shards }).await.is_err() {
            return Ok(None);
        }
        let (now, over) = (leader.now(), page.next.is_none());
        let cursor = match page.next {
            None => Cursor { finished: leader.server.clock.wall(), ..Cursor::default() },
            after => Cursor { after, done: self.cursor.done + page.shards, ..self.cursor },
        };
        if over || self.saved.is_none_or(|saved| now.since(saved) >= SAVE_EVERY) {
            if !save(leader, job, server, cursor).await {
                return Ok(None);
            }
            self.saved = Some(now);
        }
        self.cursor = cursor;
        Ok(Some((page.shards, over && !std::mem::take(&mut self.again))))
    }
}

#[async_trait]
impl Job for Survey {
    fn name(&self) -> &'static str {
        if self.verify { "scrub" } else { "sweep" }
    }

    fn unit(&self) -> &'static str {
        "shards"
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        if leader.state().totals()?.restore == Restore::Locating || leader.fleet.lock().awaits_heartbeats(leader.now())
        {
            return Ok(Step::Idle);
        }
        let (job, verify) = (self.name(), self.verify);
        let requested = leader.board.lock().take_request(job);
        let servers: Vec<_> = leader.fleet.lock().records().iter().filter(|record| !record.replaced).cloned().collect();
        self.begin_rounds(leader, &servers, requested).await?;
        let is_up = |server: &BlockRecord| leader.fleet.lock().is_up(server, leader.now());
        let busy: Vec<_> =
            servers.iter().filter(|server| self.rounds.contains_key(&server.id) && is_up(server)).collect();
        if busy.is_empty() {
            return Ok(if std::mem::take(&mut self.active) || requested { Step::Finished } else { Step::Idle });
        }
        self.active = true;
        let rounds = self
            .rounds
            .iter_mut()
            .filter_map(|(id, round)| Some((*busy.iter().find(|server| server.id == *id)?, round)));
        let pages = rounds.map(|(server, round)| async move {
            round.advance(leader, job, verify, server.id).await.map(|outcome| (server, outcome, round.cursor.done))
        });
        let (mut done, mut left, mut stuck) = (0, 0, Vec::new());
        for (server, outcome, so_far) in futures::future::try_join_all(pages.collect::<Vec<_>>()).await? {
            done += outcome.map_or(0, |(shards, _)| shards);
            stuck.extend(outcome.is_none().then_some(&*server.registration.name));
            match outcome {
                Some((_, true)) => drop(self.rounds.remove(&server.id)),
                _ => left += leader.state().load(server.id)?.shards.saturating_sub(so_far),
            }
        }
        let detail = if stuck.is_empty() { String::new() } else { format!("no listing from {}", stuck.join(", ")) };
        Ok(if stuck.len() == busy.len() { Step::Waiting { left, detail } } else { Step::Worked { done, left, detail } })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dfs_common::stripe::Code;

    fn shard(number: u64) -> ShardId {
        ShardId { stripe: StripeId { number, ..Default::default() }, code: Code::DEFAULT, index: 0 }
    }

    fn listed(number: u64) -> Listed {
        Listed { shard: shard(number), bytes: 10, damaged: number == 4 }
    }

    #[test]
    fn absent_and_damaged_shards_are_bad_and_others_unexpected() {
        let page = compare(None, (&[1, 2, 4].map(shard), true), (&[2, 3, 4].map(listed), true)).unwrap();
        let (bad, unexpected) = ([1, 4].map(shard).into(), vec![shard(3)]);
        assert_eq!(page, Page { next: None, shards: 3, bytes: 20, bad, unexpected });
    }

    #[test]
    fn nothing_is_judged_beyond_where_either_side_stops() {
        let page = compare(None, (&[1, 2, 9].map(shard), true), (&[1, 2].map(listed), false)).unwrap();
        assert_eq!((page.next, page.bad), (Some(shard(2)), vec![]));
        let page = compare(None, (&[1, 2].map(shard), false), (&[1, 2, 3].map(listed), true)).unwrap();
        assert_eq!((page.next, page.unexpected), (Some(shard(2)), vec![]));
    }

    #[test]
    fn a_listing_that_is_out_of_order_or_gets_nowhere_is_not_used() {
        assert_eq!(compare(None, (&[], true), (&[2, 1].map(listed), true)), None);
        assert_eq!(compare(Some(shard(2)), (&[], true), (&[listed(2)], true)), None);
        assert_eq!(compare(Some(shard(2)), (&[shard(3)], true), (&[], false)), None);
    }
}
