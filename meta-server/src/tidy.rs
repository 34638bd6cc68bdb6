//! Keeps a server's two stores near the size of what they must hold. Every server does this for itself.
//!
//! Under load the log is cut by its size. Once writes pause, the log is emptied and the stores are compacted if a tenth
//! of their space is garbage, which RocksDB alone would keep until later writes pushed it out. Then this sleeps.
//! If they never pause, the same is done once the garbage is also large beside both the live part and the rate of writing.

use crate::backup::shelf;
use crate::state::{Totals, Txn};
use crate::{Server, membership};
use dfs_common::kv::Kv;
use dfs_common::{KIB, MIB};
use openraft::async_runtime::WatchReceiver;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::sleep;

const TICK: Duration = Duration::from_millis(500);
/// These bound what a restart replays.
const CUT_AFTER_BYTES: u64 = 32 * MIB as u64;
const CUT_AFTER_ENTRIES: u64 = 20_000;
/// A member that is catching up may hold back this much log, or as much as the state if that is more.
const HELD_BACK_BYTES: u64 = 1024 * MIB as u64;
/// It is quiet after so many ticks in a row with less than so many bytes in each.
const QUIET_TICKS: u32 = 4;
const QUIET_BYTES: u64 = 4 * KIB as u64;
/// Under load it looks for garbage every so many ticks, and leaves as much as is written in so many of those spans.
const BUSY_TICKS: u32 = 20;
const BUSY_SPANS: u64 = 6;
const MIN_GARBAGE_BYTES: u64 = 256 * KIB as u64;
/// What an empty log takes: RocksDB's own files, and what it preallocates.
const EMPTY_LOG_BYTES: u64 = 512 * KIB as u64;
/// A guess on the low side, for records that no compaction has measured yet.
const RECORD_BYTES: u64 = 150;
const EVENTS_PER_RECORD: u64 = 6;
const PURGE_WAIT: Duration = Duration::from_secs(1);

/// The state just after a compaction, from which the live part of a later one is estimated.
#[derive(Clone, Copy, Default)]
struct Measure {
    records: u64,
    /// Without the inline data, which the totals count exactly.
    record_bytes: u64,
}

fn records(totals: &Totals) -> u64 {
    let events: u64 = totals.events.iter().map(|kept| kept.end - kept.start).sum();
    totals.inodes + totals.stripes + totals.dead_shards + totals.trash_items + events / EVENTS_PER_RECORD
}

impl Measure {
    fn live_bytes(self, totals: &Totals) -> u64 {
        let kept = records(totals).min(self.records);
        let measured = u128::from(self.record_bytes) * u128::from(kept) / u128::from(self.records.max(1));
        totals.inline_bytes + measured as u64 + RECORD_BYTES * (records(totals) - kept)
    }
}

struct Tidier<'a> {
    server: &'a Server,
    /// At the last snapshot: its index, the bytes appended, and the revocations.
    saved_index: Option<u64>,
    saved_bytes: u64,
    saved_revocations: Option<u64>,
    measure: Measure,
}

/// Returns only if Raft or the disk has failed.
pub async fn keep_tidy(server: &Server) -> anyhow::Result<()> {
    let mut tidier =
        Tidier { server, saved_index: None, saved_bytes: 0, saved_revocations: None, measure: Measure::default() };
    let mut appended = server.appended.subscribe();
    let (mut seen, mut quiet_ticks) = (0, 0);
    let (mut span_start, mut busy_ticks) = (0, 0);
    loop {
        sleep(TICK).await;
        let bytes = *appended.borrow_and_update();
        quiet_ticks = if bytes - std::mem::replace(&mut seen, bytes) < QUIET_BYTES { quiet_ticks + 1 } else { 0 };
        tidier.cut_if_due(bytes).await?;
        if quiet_ticks >= QUIET_TICKS {
            (quiet_ticks, busy_ticks, span_start) = (0, 0, bytes);
            prune_backups(server).await;
            if tidier.reclaim(|live| live / 10).await? {
                appended.changed().await?;
            }
        } else if busy_ticks >= BUSY_TICKS {
            let written = bytes - span_start;
            (busy_ticks, span_start) = (0, bytes);
            tidier.reclaim(|live| (live / 2).max(BUSY_SPANS * written)).await?;
        }
        busy_ticks += 1;
    }
}

pub async fn prune_backups(server: &Server) {
    let (Some(folder), state) = (server.backups.clone(), server.state.clone()) else { return };
    if let Err(error) = server.threads.run(move || shelf::prune(&folder, &*state)).await {
        tracing::warn!("cannot delete an old backup: {error}");
    }
}

impl Tidier<'_> {
    fn applied(&self) -> Option<u64> {
        self.server.raft.metrics().borrow_watched().last_applied.map(|id| id.index)
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        kv: &Arc<dyn Kv>,
        work: fn(&dyn Kv) -> std::io::Result<T>,
    ) -> std::io::Result<T> {
        let kv = kv.clone();
        self.server.threads.run(move || work(&*kv)).await
    }

    async fn free_bytes(&self) -> std::io::Result<u64> {
        let probe = self.server.disk_space.clone();
        Ok(self.server.threads.run(move || probe()).await?.free_bytes)
    }

    async fn snapshot(&mut self) -> anyhow::Result<()> {
        let (raft, goal) = (&self.server.raft, self.applied());
        (self.saved_index, self.saved_bytes) = (goal, *self.server.appended.borrow());
        // A trigger is ignored while an earlier snapshot is being made.
        while raft.metrics().borrow_watched().snapshot.map(|id| id.index) < goal {
            raft.trigger().snapshot().await?;
            let _ = raft.wait(Some(TICK)).metrics(|now| now.snapshot.map(|id| id.index) >= goal, "snapshot").await;
        }
        Ok(())
    }

    /// The log is cut at the snapshot before this one, so that a member just behind needs none. A new authority or
    /// revocation is saved at once, to be in force after a restart even without a quorum.
    async fn cut_if_due(&mut self, appended: u64) -> anyhow::Result<()> {
        let (previous, totals) = (self.saved_index, Txn::new(&*self.server.state).totals()?);
        let entries = self.applied().unwrap_or(0).saturating_sub(previous.unwrap_or(0));
        let revocations = (totals.next_inode > 0).then_some(totals.revocations);
        let long = appended - self.saved_bytes > CUT_AFTER_BYTES || entries > CUT_AFTER_ENTRIES;
        if long || revocations != self.saved_revocations {
            self.snapshot().await?;
            self.saved_revocations = revocations;
        }
        if long {
            self.purge(previous).await?;
            prune_backups(self.server).await;
        }
        Ok(())
    }

    /// Spares what a member that is up still needs: under steady writes it would otherwise be sent one snapshot after
    /// another. Returns whether all up to `goal` has gone.
    async fn purge(&self, goal: Option<u64>) -> anyhow::Result<bool> {
        let server = self.server;
        let mut up_to = goal;
        if server.raft.is_leader() {
            let state_bytes = self.on_disk(&server.state, |kv| kv.disk_bytes()).await?;
            let room = HELD_BACK_BYTES.max(state_bytes).min(self.free_bytes().await?);
            if self.on_disk(&server.log, |kv| kv.disk_bytes()).await? <= room {
                let others = membership::members(server).into_iter().map(|(member, _)| member.id);
                let heard = others.filter(|&id| id != server.member.id && !server.is_silent(id));
                up_to = heard.map(|id| membership::matched(server, id)).fold(goal, Ord::min);
            }
        }
        let Some(index) = up_to else { return Ok(goal.is_none()) };
        server.raft.trigger().purge_log(index).await?;
        let wait = server.raft.wait(Some(PURGE_WAIT));
        Ok(wait.metrics(|now| now.purged.map(|id| id.index) >= up_to, "purge").await.is_ok() && up_to == goal)
    }

    /// `tolerated` gives the garbage that may stay beside so many live bytes. Returns whether there is nothing left to
    /// do until the log grows.
    async fn reclaim(&mut self, tolerated: impl FnOnce(u64) -> u64) -> anyhow::Result<bool> {
        let server = self.server;
        let last = server.raft.metrics().borrow_watched().last_log_index;
        let mut settled = self.applied() >= last;
        let live = self.measure.live_bytes(&Txn::new(&*server.state).totals()?);
        let worthwhile = MIN_GARBAGE_BYTES.max(tolerated(live));
        let log_garbage = self.on_disk(&server.log, |kv| kv.disk_bytes()).await?.saturating_sub(EMPTY_LOG_BYTES);
        let state_garbage = self.on_disk(&server.state, |kv| kv.disk_bytes()).await?.saturating_sub(live);
        if log_garbage + state_garbage < worthwhile {
            return Ok(settled);
        }
        self.snapshot().await?;
        if self.purge(self.saved_index).await? {
            self.on_disk(&server.log, |kv| kv.compact()).await?;
        } else {
            settled = false;
        }
        // A compaction writes the new files before it deletes the old.
        let state_bytes = self.on_disk(&server.state, |kv| kv.disk_bytes()).await?;
        if state_bytes.saturating_sub(live) >= worthwhile / 2 && self.free_bytes().await? > 2 * live + CUT_AFTER_BYTES {
            let totals = Txn::new(&*server.state).totals()?;
            let bytes = self.on_disk(&server.state, |kv| kv.compact().and_then(|()| kv.disk_bytes())).await?;
            self.measure =
                Measure { records: records(&totals), record_bytes: bytes.saturating_sub(totals.inline_bytes) };
        }
        Ok(settled)
    }
}
