//! Frees what no file uses: orphans that nobody holds and stripes that no backup pins, and then shards that have been
//! dead for `delete-grace`.

use super::ages::Ages;
use super::workers::Purpose;
use super::{Job, Step};
use crate::leader::Leader;
use crate::state::keys::{Key, Table};
use crate::state::{BackupRecord, BlockRecord, Command};
use async_trait::async_trait;
use dfs_common::ids::{InodeId, StripeId};
use dfs_common::stripe::ShardId;
use dfs_common::wire::block::BlockRequest;
use std::io;
use std::sync::Arc;

const ORPHANS_PER_STEP: usize = 256;
const PINNED_PER_STEP: usize = 256;
/// Few enough that a block server's writers do not wait long behind one call.
const SHARDS_PER_STEP: usize = 128;

#[derive(Default)]
pub struct Purge {
    next_orphan: u64,
    next_pinned: Option<Key>,
    /// As they were when the last look at the pinned stripes began.
    backups: Option<Vec<BackupRecord>>,
}

impl Purge {
    /// Returns how many went, or `None` at the end of a round.
    async fn purge_orphans(&mut self, leader: &Leader) -> io::Result<Option<u64>> {
        let (state, table, from) = (leader.state(), Table::Orphans.key(), std::mem::take(&mut self.next_orphan));
        if state.totals()?.orphans == 0 {
            return Ok(None);
        }
        let orphans = state.list::<()>(&table, &table.clone().number(from), ORPHANS_PER_STEP)?;
        let Some(&(last, ())) = orphans.last() else { return Ok(None) };
        let unheld = leader.coordinator.lock().begin_purge(orphans.iter().map(|&(id, ())| InodeId(id)).collect());
        // One command may leave some of them, so the next starts at the same place.
        self.next_orphan = unheld.first().map_or(last + 1, |first| first.0);
        let count = unheld.len() as u64;
        if count == 0 {
            self.next_orphan *= u64::from(orphans.len() == ORPHANS_PER_STEP);
            return Ok((self.next_orphan > 0).then_some(0));
        }
        Ok(leader.propose(Command::Purge(unheld)).await.ok().map(|_| count))
    }

    /// Returns whether there is more to look at.
    async fn unpin(&mut self, leader: &Leader) -> io::Result<bool> {
        let (state, table) = (leader.state(), Table::Pinned.key());
        let backups = state.backups()?;
        if self.backups.as_ref() != Some(&backups) {
            (self.backups, self.next_pinned) = (Some(backups.clone()), Some(table.clone()));
        }
        let Some(mut from) = self.next_pinned.clone() else { return Ok(false) };
        let pinned: Vec<StripeId> = state.page(&table, &mut from, PINNED_PER_STEP)?;
        let mut free = Vec::new();
        for &stripe in &pinned {
            free.extend(state.stripe(stripe)?.filter(|record| !record.is_pinned_by(&backups)).map(|_| stripe));
        }
        if !free.is_empty() && leader.propose(Command::Unpin(free)).await.is_err() {
            return Ok(false);
        }
        self.next_pinned = (pinned.len() == PINNED_PER_STEP).then_some(from);
        Ok(self.next_pinned.is_some())
    }
}

#[async_trait]
impl Job for Purge {
    fn name(&self) -> &'static str {
        "purge"
    }

    fn unit(&self) -> &'static str {
        "files"
    }

    fn yields(&self) -> bool {
        false
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let (purged, unpinning) = (self.purge_orphans(leader).await?, self.unpin(leader).await?);
        let left = leader.state().totals()?.orphans;
        Ok(match purged.or(unpinning.then_some(0)) {
            Some(done) => Step::Worked { done, left, detail: String::new() },
            None if left > 0 => Step::Waiting { left, detail: "they are still open somewhere".into() },
            None => Step::Idle,
        })
    }
}

#[derive(Default)]
pub struct Erase(Ages);

#[async_trait]
impl Job for Erase {
    fn name(&self) -> &'static str {
        "erase"
    }

    fn unit(&self) -> &'static str {
        "shards"
    }

    fn yields(&self) -> bool {
        false
    }

    async fn step(&mut self, leader: &Arc<Leader>) -> io::Result<Step> {
        let (state, now) = (leader.state(), leader.now());
        let totals = state.totals()?;
        let mut due = self.0.due(totals.next_dead_serial, state.settings()?.delete_grace(), now);
        if leader.pressure.lock().is_relieving(now) {
            // A writer is waiting. A reader that misses a shard asks again where its bytes are.
            due = totals.next_dead_serial;
        }
        if totals.dead_shards == 0 {
            return Ok(Step::Idle);
        }
        let servers: Vec<_> = {
            let fleet = leader.fleet.lock();
            fleet.records().iter().filter(|record| record.is_gone() || fleet.is_up(record, now)).cloned().collect()
        };
        let erased = futures::future::try_join_all(servers.iter().map(|server| leader.erase_on(server, due))).await?;
        let left = state.totals()?.dead_shards;
        Ok(match erased.iter().sum() {
            0 => Step::Waiting { left, detail: "they are within delete-grace, or on silent servers".into() },
            done => Step::Worked { done, left, detail: String::new() },
        })
    }
}

impl Leader {
    /// A shard leaves the queue only after its server has confirmed erasing it. A server that is gone is not asked:
    /// should it return, a sweep finds what it still has.
    async fn erase_on(&self, server: &BlockRecord, due: u64) -> io::Result<u64> {
        let queue = Table::DeadShards.key().server(server.id);
        let listed = self.state().list::<ShardId>(&queue, &queue, SHARDS_PER_STEP)?;
        let claim =
            |(serial, shard): (u64, ShardId)| Some((serial, shard, self.claim(shard.stripe, Purpose::Erasing)?));
        let dead: Vec<_> = listed.into_iter().take_while(|&(serial, _)| serial < due).map_while(claim).collect();
        let Some(&(last, ..)) = dead.last() else { return Ok(0) };
        if !server.is_gone() {
            // A shard may have been given a use again. The claims keep new jobs off it, and this command waits for
            // the outcome of any that ended in doubt.
            if self.propose(Command::Lead { term: self.term }).await.is_err() {
                return Ok(0);
            }
            let mut shards = Vec::new();
            for &(_, shard, _) in &dead {
                shards.extend((!self.state().is_placed(server.id, shard)?).then_some(shard));
            }
            if !matches!(self.call_block(server.id, BlockRequest::Delete { shards }).await, Some(Ok(_))) {
                return Ok(0);
            }
        }
        let erased = self.propose(Command::Erased { server: server.id, below: last + 1 }).await;
        Ok(erased.map_or(0, |_| dead.len() as u64))
    }
}
