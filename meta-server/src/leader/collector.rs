//! Frees what no file uses: orphans that nobody holds, then shards that have been dead for `delete-grace`.
//!
//! The grace is counted on this leader's steady clock, from when it first saw the shard dead, so neither a step of
//! the wall clock nor a failover can shorten it.

use super::Leader;
use crate::state::keys::Table;
use crate::state::{BlockRecord, Command};
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use dfs_common::net::{Frame, Target};
use dfs_common::stripe::ShardId;
use dfs_common::trust::Role;
use dfs_common::wire::block::{BlockRequest, BlockResult};
use std::collections::VecDeque;
use std::io;
use std::time::Duration;
use tokio::time::{sleep, timeout};

const PAUSE: Duration = Duration::from_millis(500);
const ORPHANS_PER_STEP: usize = 256;
/// Few enough that a block server's writers do not wait long behind one call.
const SHARDS_PER_STEP: usize = 128;
const ERASE_LIMIT: Duration = Duration::from_secs(60);
/// The grace is overshot by at most this part of it.
const SIGHTINGS: u32 = 32;

impl Leader {
    pub(super) async fn purge_orphans(&self) -> io::Result<()> {
        let table = Table::Orphans.key();
        loop {
            sleep(PAUSE).await;
            let mut from = 0;
            while self.state().totals()?.orphans > 0 {
                let orphans = self.state().list::<()>(&table, &table.clone().number(from), ORPHANS_PER_STEP)?;
                let Some(&(last, ())) = orphans.last() else { break };
                let unheld = self.coordinator.lock().begin_purge(orphans.iter().map(|&(id, ())| InodeId(id)).collect());
                // One command may leave some of them, so the next starts at the same place.
                from = unheld.first().map_or(last + 1, |first| first.0);
                if unheld.is_empty() {
                    tokio::task::yield_now().await;
                } else if self.propose(Command::Purge(unheld)).await.is_err() {
                    break;
                }
            }
        }
    }

    pub(super) async fn erase_dead_shards(&self) -> io::Result<()> {
        // Each says that the shards with lower serials were dead by then.
        let mut sightings = VecDeque::<(Moment, u64)>::new();
        let mut due = 0;
        loop {
            sleep(PAUSE).await;
            let (totals, grace, now) = (self.state().totals()?, self.state().settings()?.delete_grace(), self.now());
            if sightings.back().is_none_or(|&(at, _)| now.since(at) >= grace / SIGHTINGS) {
                sightings.push_back((now, totals.next_dead_serial));
            }
            while let Some(&(_, serial)) = sightings.front().filter(|(at, _)| now.since(*at) >= grace) {
                due = serial;
                sightings.pop_front();
            }
            if totals.dead_shards > 0 && due > 0 {
                let servers: Vec<_> = {
                    let fleet = self.fleet.lock();
                    fleet.records().iter().filter(|record| fleet.is_up(record, now)).cloned().collect()
                };
                futures::future::try_join_all(servers.iter().map(|server| self.erase_on(server, due))).await?;
            }
        }
    }

    /// A shard leaves the queue only after its server has confirmed erasing it.
    async fn erase_on(&self, server: &BlockRecord, due: u64) -> io::Result<()> {
        let queue = Table::DeadShards.key().server(server.id);
        let target = Target::server(Role::Block, server.id, &server.registration.address);
        loop {
            let mut dead = self.state().list::<ShardId>(&queue, &queue, SHARDS_PER_STEP)?;
            dead.retain(|&(serial, _)| serial < due);
            let Some(&(last, _)) = dead.last() else { return Ok(()) };
            let request =
                Frame::new(&BlockRequest::Delete { shards: dead.into_iter().map(|(_, shard)| shard).collect() });
            let reply = timeout(ERASE_LIMIT, self.server.network.call(&target, request)).await;
            let erased = matches!(reply.map(|reply| reply?.message::<BlockResult>()), Ok(Ok(Ok(_))));
            if !erased || self.propose(Command::Erased { server: server.id, below: last + 1 }).await.is_err() {
                return Ok(());
            }
        }
    }
}
