//! The facts behind `dfs status`.

use super::fleet::skew_ms;
use super::{Leader, verdict};
use crate::membership;
use crate::state::Txn;
use crate::state::keys::Table;
use dfs_common::ids::{InodeId, ServerId, StripeId};
use dfs_common::wire::meta::{Member, MetaError, SILENT_AFTER};
use dfs_common::wire::report::LostFile;
use dfs_common::wire::status::{Health, MetaStatus, Status, StripeCounts};
use openraft::Instant;
use openraft::async_runtime::WatchReceiver;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

const MAX_LOST_FILES: usize = 100;

/// The stripes that lack a shard.
#[derive(Default)]
struct Damage {
    counts: StripeCounts,
    /// How many more shards the worst of them can lose.
    least_spare: Option<usize>,
    lost_files: BTreeMap<InodeId, LostFile>,
}

impl Leader {
    pub(super) async fn status(self: &Arc<Self>) -> Result<Status, MetaError> {
        self.confirm().await?;
        let leader = self.clone();
        self.read(self.server.threads.run(move || leader.gather()).await)
    }

    fn gather(&self) -> io::Result<Status> {
        let state = self.state();
        let (totals, settings, usage) = (state.totals()?, state.settings()?, self.usage()?);
        let mut blocks = self.fleet.lock().report(self.now());
        blocks.sort_by_key(|block| (block.host.clone(), block.name.len(), block.name.clone(), block.id));
        for block in &mut blocks {
            let load = state.load(block.id)?;
            (block.shards, block.shard_bytes) = (load.shards, load.bytes);
        }
        let silent: Vec<_> = blocks.iter().filter(|block| !block.up).map(|block| block.id).collect();
        let damage = assess(&state, &silent)?;
        let sessions = self.coordinator.lock().session_count() as u64;
        let mut status = Status {
            health: Health::Ok,
            leader: Some(self.server.member.name.clone()),
            ec: settings.code().to_string(),
            metas: self.metas(),
            blocks,
            stripes: StripeCounts { total: totals.stripes, ..damage.counts },
            dead_shards: totals.dead_shards,
            inodes: totals.inodes,
            orphans: totals.orphans,
            sessions,
            used_bytes: usage.used_bytes,
            free_bytes: usage.free_bytes,
            inline_bytes: totals.inline_bytes,
            pinned_bytes: totals.pinned_bytes,
            backups: state.backups()?.len() as u64,
            restore: totals.restore,
            snapshots: totals.snapshots,
            trash_items: totals.trash_items,
            trash_bytes: totals.trash_bytes,
            lost_files: damage.lost_files.into_values().collect(),
            settings: settings.effective(),
            ..Status::default()
        };
        let facts = verdict::Facts {
            code: settings.code(),
            new_shape: self.sight()?.best_shape(settings.code()),
            shapes: state.shapes()?.into_iter().map(|(shape, _)| shape).collect(),
            least_spare: damage.least_spare,
            names_full: self.names_are_full(),
        };
        verdict::judge(&mut status, &facts);
        Ok(status)
    }

    fn metas(&self) -> Vec<MetaStatus> {
        let answered = self.server.raft.metrics().borrow_watched().heartbeat.clone().unwrap_or_default();
        let (presences, now, wall) = (self.server.presences(), self.now(), self.server.clock.wall());
        let status = |(Member { id, name, address }, voter): (Member, bool)| {
            let heard = answered.get(&id.0.into()).and_then(Option::as_ref);
            let up = id == self.server.member.id || heard.is_some_and(|at| at.elapsed() < SILENT_AFTER);
            let voter = voter && membership::is_established(&self.server, id);
            let mut status = MetaStatus { id, name, address, up, voter, ..MetaStatus::default() };
            if let Some((presence, at)) = presences.iter().find(|(presence, _)| presence.member.id == id) {
                (status.host, status.version) = (presence.host.clone(), presence.version.clone());
                status.free_bytes = Some(presence.disk.free_bytes);
                status.clock_skew_ms = skew_ms(presence.wall, wall).saturating_add(now.since(*at).as_millis() as i64);
            }
            status
        };
        membership::members(&self.server).into_iter().map(status).collect()
    }
}

/// Visits only the stripes on silent servers and those with a bad shard, and counts each once.
fn assess(state: &Txn<'_>, silent: &[ServerId]) -> io::Result<Damage> {
    let mut damage = Damage::default();
    let mut count = |stripe: StripeId, found_on: Option<&ServerId>| {
        let Some(record) = state.stripe(stripe)? else { return Ok(true) };
        let layout = &record.layout;
        if layout.servers.iter().find(|server| silent.contains(server)) != found_on {
            return Ok(true);
        }
        let on_silent =
            layout.servers.iter().enumerate().map(|(index, server)| u64::from(silent.contains(server)) << index);
        let out = on_silent.fold(state.bad_shards(stripe)?, |mask, bit| mask | bit);
        match layout.code.parity().checked_sub(out.count_ones() as usize) {
            _ if out == 0 => {}
            Some(spare) => {
                damage.counts.degraded += 1;
                damage.least_spare = Some(damage.least_spare.map_or(spare, |least| least.min(spare)));
            }
            // Only a backup had a use for it.
            None if record.used_bytes == 0 => {}
            None => {
                damage.counts.lost += 1;
                damage.least_spare = Some(0);
                state.lost_files(layout, out, MAX_LOST_FILES, &mut damage.lost_files)?;
            }
        }
        Ok(true)
    };
    for server in silent {
        let index = Table::ServerStripes.key().server(*server);
        state.scan(&index, &index, |_, stripe| count(stripe, Some(server)))?;
    }
    let bad = Table::BadShards.key();
    state.scan(&bad, &bad, |_, (stripe, _): (StripeId, u64)| count(stripe, None))?;
    Ok(damage)
}
