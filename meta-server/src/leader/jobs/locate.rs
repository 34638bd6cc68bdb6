//! After a restore: finds where each stripe's shards are now. They may have been repaired, moved or widened since the
//! backup, also onto servers that it never knew.

use super::{Job, Step};
use crate::leader::Leader;
use crate::state::keys::Table;
use crate::state::{Command, StripeRecord};
use async_trait::async_trait;
use dfs_common::clock::Moment;
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::stripe::{Code, Layout, ShardId};
use dfs_common::wire::block::{BlockReply, BlockRequest};
use dfs_common::wire::status::Restore;
use futures::future::join_all;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

const PAGE: usize = 1024;
/// For the heartbeats of servers that the backup does not know.
const GATHERING: Duration = Duration::from_secs(3);
/// After so many failures in a row, a round goes on without the servers that fail.
const MAX_FAILURES: u32 = 20;

type Copies = Vec<(ShardId, ServerId)>;

#[derive(Default)]
pub struct Locate {
    began: Option<Moment>,
    /// Those that the last round heard to the end. Any other one is a reason for a new round.
    covered: Option<BTreeSet<ServerId>>,
    round: Option<Round>,
}

#[derive(Default)]
struct Round {
    servers: BTreeSet<ServerId>,
    /// A shard of the last stripe that is done.
    after: Option<ShardId>,
    done: u64,
    failures: u32,
}

fn waiting(left: u64, detail: &str) -> io::Result<Step> {
    Ok(Step::Waiting { left, detail: detail.into() })
}

#[async_trait]
impl Job for Locate {
    fn name(&self) -> &'static str {
        "locate"
    }

    fn unit(&self) -> &'static str {
        "stripes"
    }

    fn yields(&self) -> bool {
        false
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let (totals, now) = (leader.state().totals()?, leader.now());
        if totals.restore == Restore::None && self.round.is_none() {
            return Ok(Step::Idle);
        }
        let (up, awaited): (BTreeSet<ServerId>, _) = {
            let fleet = leader.fleet.lock();
            let up = fleet.records().iter().filter(|record| fleet.is_up(record, now)).map(|record| record.id).collect();
            (up, fleet.awaits_heartbeats(now))
        };
        let Some(round) = &mut self.round else {
            let early = now.since(*self.began.get_or_insert(now)) < GATHERING;
            if self.covered.as_ref().is_some_and(|covered| up.is_subset(covered)) {
                return Ok(Step::Idle);
            } else if totals.stripes > 0 && (early || awaited || up.is_empty()) {
                return waiting(totals.stripes, "for the block servers");
            }
            self.round = Some(Round { servers: up, ..Round::default() });
            return Ok(Step::Worked { done: 0, left: totals.stripes, detail: String::new() });
        };
        round.servers.retain(|server| up.contains(server));
        let left = totals.stripes.saturating_sub(round.done);
        match round.advance(leader, totals.generation).await? {
            None => waiting(left, "for a block server's inventory"),
            Some(0) => {
                let locating = leader.state().totals()?.restore == Restore::Locating;
                if locating && leader.propose(Command::SetRestore(Restore::Holding)).await.is_err() {
                    return waiting(0, "for the other metadata servers");
                }
                self.covered = self.round.take().map(|round| round.servers);
                Ok(Step::Finished)
            }
            Some(done) => Ok(Step::Worked { done, left: left.saturating_sub(done), detail: String::new() }),
        }
    }
}

impl Round {
    /// Returns how many stripes it has settled, or `None` if it must try again.
    async fn advance(&mut self, leader: &Leader, generation: u32) -> io::Result<Option<u64>> {
        let table = Table::Stripes.key();
        let mut from = self.after.map_or(table.clone(), |shard| table.clone().stripe(shard.stripe).next());
        // Read before the inventories, so that a stripe which is repaired meanwhile is left as it is.
        let page: Vec<StripeRecord> = leader.state().page(&table, &mut from, PAGE)?;
        let Some(last) = page.last().map(|record| record.layout.shard(0)) else { return Ok(Some(0)) };
        let old: BTreeSet<StripeId> =
            page.iter().map(|record| record.layout.stripe).filter(|id| id.session.generation != generation).collect();
        let Some(mut found) = self.gather(leader, &old).await else { return Ok(None) };
        let mut commands = Vec::new();
        for record in page.iter().filter(|record| old.contains(&record.layout.stripe)) {
            commands.extend(self.settle(leader, record, found.remove(&record.layout.stripe).unwrap_or_default())?);
        }
        let outcomes = join_all(commands.into_iter().map(|command| leader.propose(command))).await;
        if outcomes.iter().any(Result::is_err) {
            return Ok(None);
        }
        (self.after, self.done) = (Some(last), self.done + page.len() as u64);
        Ok(Some(page.len() as u64))
    }

    async fn gather(&mut self, leader: &Leader, wanted: &BTreeSet<StripeId>) -> Option<BTreeMap<StripeId, Copies>> {
        let servers: Vec<ServerId> = self.servers.iter().copied().collect();
        let lists = join_all(servers.iter().map(|&server| inventory(leader, server, self.after, wanted))).await;
        self.failures = if lists.contains(&None) { self.failures + 1 } else { 0 };
        if (1..MAX_FAILURES).contains(&self.failures) {
            return None;
        }
        let mut found = BTreeMap::<StripeId, Copies>::new();
        for (server, list) in servers.into_iter().zip(lists) {
            if list.is_none() {
                self.servers.remove(&server);
            }
            list.into_iter().flatten().for_each(|shard| found.entry(shard.stripe).or_default().push((shard, server)));
        }
        Some(found)
    }

    fn settle(&self, leader: &Leader, record: &StripeRecord, found: Copies) -> io::Result<Vec<Command>> {
        let (state, from, mut copies) = (leader.state(), &record.layout, Copies::new());
        for (shard, server) in found {
            if from.places(shard, server)
                || state.get::<()>(&Table::Doomed.key().server(server).shard(shard))?.is_none()
            {
                copies.push((shard, server));
            }
        }
        let (to, bad) = best_layout(from, &copies, &self.servers);
        let mut commands = Vec::new();
        // An earlier backup that was let go after this one was taken: its stripes are gone, and rightly so.
        if record.died.is_some() && bad.count_ones() as usize > to.code.parity() {
            let mut earlier = state.backups()?;
            earlier.pop();
            earlier.retain(|backup| record.is_pinned_by(std::slice::from_ref(backup)));
            commands.extend(earlier.iter().map(|backup| Command::ForgetBackup(backup.id)));
        }
        if commands.is_empty() && (to != *from || bad & !state.bad_shards(from.stripe)? != 0) {
            commands.push(Command::Moved { term: leader.term, from: from.clone(), to, good: 0, bad });
        }
        Ok(commands)
    }
}

/// The server's shards of the wanted stripes, all of which come after `after`.
async fn inventory(
    leader: &Leader,
    server: ServerId,
    mut after: Option<ShardId>,
    wanted: &BTreeSet<StripeId>,
) -> Option<Vec<ShardId>> {
    let mut found = Vec::new();
    while wanted.last().is_some_and(|&last| after.is_none_or(|after| after.stripe <= last)) {
        let request = BlockRequest::List { after, limit: PAGE as u32, verify: false };
        let BlockReply::Listed { shards, ended } = leader.call_block(server, request).await?.ok()? else { return None };
        found.extend(shards.iter().map(|listed| listed.shard).filter(|shard| wanted.contains(&shard.stripe)));
        if ended {
            break;
        }
        after = Some(shards.last().map(|listed| listed.shard).filter(|&last| Some(last) > after)?);
    }
    Some(found)
}

/// The layout with the most shards to spare, and a bit for each shard that it lacks. The recorded one is changed as
/// little as possible, and is believed about the servers that were not `asked`.
fn best_layout(recorded: &Layout, copies: &Copies, asked: &BTreeSet<ServerId>) -> (Layout, u64) {
    let spare = |code: Code, homes: &[Option<ServerId>]| homes.iter().flatten().count() as isize - code.data() as isize;
    let (mut code, mut homes) = (recorded.code, assign(recorded, recorded.code, copies));
    for other in copies.iter().map(|(shard, _)| shard.code).collect::<BTreeSet<_>>() {
        let theirs = assign(recorded, other, copies);
        if spare(other, &theirs) > spare(code, &homes).max(-1) {
            (code, homes) = (other, theirs);
        }
    }
    let mut bad = 0;
    let place = |(index, home): (usize, &Option<ServerId>)| {
        home.unwrap_or_else(|| {
            let old = recorded.servers.get(index).filter(|&&old| code == recorded.code && !homes.contains(&Some(old)));
            bad |= u64::from(old.is_none_or(|old| asked.contains(old))) << index;
            old.copied().unwrap_or(ServerId(u32::MAX - index as u32))
        })
    };
    let servers = homes.iter().enumerate().map(place).collect();
    (Layout { code, servers, ..recorded.clone() }, bad)
}

/// Gives as many of the code's shards as possible a server each that holds it: a matching, grown by augmenting paths.
fn assign(recorded: &Layout, code: Code, copies: &Copies) -> Vec<Option<ServerId>> {
    fn find(
        index: usize,
        holders: &[Vec<ServerId>],
        homes: &mut [Option<ServerId>],
        tried: &mut BTreeSet<ServerId>,
    ) -> bool {
        let free = holders[index].iter().find(|&&server| !homes.contains(&Some(server))).copied();
        let home = free.or_else(|| {
            holders[index].iter().copied().find(|&server| {
                let tenant = homes.iter().position(|home| *home == Some(server));
                tried.insert(server) && tenant.is_some_and(|tenant| find(tenant, holders, homes, tried))
            })
        });
        homes[index] = home.or(homes[index]);
        home.is_some()
    }
    let (mut holders, mut homes) = (vec![Vec::new(); code.width()], vec![None; code.width()]);
    for &(shard, server) in
        copies.iter().filter(|(shard, _)| shard.code == code && usize::from(shard.index) < code.width())
    {
        holders[usize::from(shard.index)].push(server);
        if recorded.places(shard, server) {
            homes[usize::from(shard.index)] = Some(server);
        }
    }
    for index in 0..code.width() {
        if homes[index].is_none() {
            find(index, &holders, &mut homes, &mut BTreeSet::new());
        }
    }
    homes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For a 2+1 stripe recorded on servers 1, 2 and 3, when all but 3 were asked. A copy is a code, index and server.
    fn located(copies: &[(&str, u8, u32)]) -> (String, Vec<u32>, u64) {
        let (stripe, servers) = (StripeId::default(), [1, 2, 3].map(ServerId).into());
        let recorded = Layout { stripe, code: "2+1".parse().unwrap(), len: 1000, servers };
        let copy = |&(code, index, on): &(&str, u8, u32)| {
            (ShardId { stripe, code: code.parse().unwrap(), index }, ServerId(on))
        };
        let (layout, bad) =
            best_layout(&recorded, &copies.iter().map(copy).collect(), &[1, 2, 4, 5].map(ServerId).into());
        assert!(layout.is_well_formed());
        (layout.code.to_string(), layout.servers.iter().map(|server| server.0).collect(), bad)
    }

    #[test]
    fn recorded_homes_are_preferred_and_silent_ones_believed() {
        assert_eq!(located(&[("2+1", 0, 4), ("2+1", 0, 1), ("2+1", 1, 2)]), ("2+1".into(), vec![1, 2, 3], 0));
        assert_eq!(located(&[("2+1", 0, 4)]), ("2+1".into(), vec![4, 2, 3], 0b010));
    }

    #[test]
    fn a_server_with_two_shards_gives_way_where_another_can_stand_in() {
        assert_eq!(located(&[("2+1", 0, 1), ("2+1", 1, 1), ("2+1", 0, 5)]), ("2+1".into(), vec![5, 1, 3], 0));
    }

    #[test]
    fn another_code_is_taken_only_if_it_can_be_read() {
        let wide = [("3+1", 0, 5), ("3+1", 1, 4), ("3+1", 3, 1)];
        assert_eq!(located(&wide), ("3+1".into(), vec![5, 4, u32::MAX - 2, 1], 0b0100));
        assert_eq!(located(&wide[..2]), ("2+1".into(), vec![1, 2, 3], 0b011));
    }
}
