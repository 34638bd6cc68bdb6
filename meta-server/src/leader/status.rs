//! The report behind `dfs status`.

use super::{Leader, unreadable};
use crate::membership;
use crate::state::Txn;
use crate::state::keys::Table;
use dfs_common::ids::{ServerId, StripeId};
use dfs_common::stripe::Code;
use dfs_common::wire::meta::{Member, MetaError, SILENT_AFTER};
use dfs_common::wire::status::{Health, MetaStatus, Status, StripeCounts};
use openraft::Instant;
use openraft::async_runtime::WatchReceiver;
use std::io;
use std::sync::Arc;

impl Leader {
    pub(super) async fn status(self: &Arc<Self>) -> Result<Status, MetaError> {
        self.confirm().await?;
        let leader = self.clone();
        let gathered = tokio::task::spawn_blocking(move || leader.gather()).await;
        gathered.unwrap_or_else(|stopped| Err(stopped.into())).map_err(unreadable)
    }

    fn gather(&self) -> io::Result<Status> {
        let state = self.state();
        let (totals, settings, usage) = (state.totals()?, state.settings()?, self.usage()?);
        let mut blocks = self.fleet.lock().report(self.now());
        blocks.sort_by_key(|block| (block.name.len(), block.name.clone(), block.id));
        let silent: Vec<_> = blocks.iter().filter(|block| !block.up).map(|block| block.id).collect();
        let mut status = Status {
            health: Health::Ok,
            leader: Some(self.server.member.name.clone()),
            ec: settings.code().to_string(),
            metas: self.metas(),
            blocks,
            stripes: count_stripes(&state, totals.stripes, &silent)?,
            dead_shards: totals.dead_shards,
            inodes: totals.inodes,
            orphans: totals.orphans,
            sessions: self.coordinator.lock().session_count() as u64,
            used_bytes: usage.used_bytes,
            free_bytes: usage.free_bytes,
            inline_bytes: totals.inline_bytes,
            settings: settings.effective(),
            notes: Vec::new(),
        };
        judge(&mut status, settings.code());
        Ok(status)
    }

    fn metas(&self) -> Vec<MetaStatus> {
        let answered = self.server.raft.metrics().borrow_watched().heartbeat.clone().unwrap_or_default();
        let status = |(Member { id, name, address }, voter): (Member, bool)| {
            let heard = answered.get(&id.0.into()).and_then(Option::as_ref);
            let up = id == self.server.member.id || heard.is_some_and(|at| at.elapsed() < SILENT_AFTER);
            MetaStatus { id, name, address, up, voter }
        };
        membership::members(&self.server).into_iter().map(status).collect()
    }
}

/// Visits only the stripes on silent servers and those with a bad shard, and counts each once.
fn count_stripes(state: &Txn<'_>, total: u64, silent: &[ServerId]) -> io::Result<StripeCounts> {
    let mut counts = StripeCounts { total, ..StripeCounts::default() };
    let mut count = |stripe: StripeId, found_on: Option<&ServerId>| {
        let Some(layout) = state.stripe(stripe)?.map(|record| record.layout) else { return Ok(true) };
        if layout.servers.iter().find(|server| silent.contains(server)) == found_on {
            let (_, bad): (StripeId, u64) = state.get(&Table::BadShards.key().stripe(stripe))?.unwrap_or_default();
            let out = layout
                .servers
                .iter()
                .enumerate()
                .filter(|(index, server)| bad >> index & 1 == 1 || silent.contains(server));
            *if out.count() > layout.code.parity() { &mut counts.lost } else { &mut counts.degraded } += 1;
        }
        Ok(true)
    };
    for server in silent {
        let index = Table::ServerStripes.key().server(*server);
        state.scan(&index, &index, |_, stripe| count(stripe, Some(server)))?;
    }
    state.scan(&Table::BadShards.key(), &Table::BadShards.key(), |_, (stripe, _): (StripeId, u64)| {
        count(stripe, None)
    })?;
    Ok(counts)
}

fn judge(status: &mut Status, code: Code) {
    let down_metas = status.metas.iter().filter(|meta| !meta.up).map(|meta| &meta.name);
    let down_blocks = status.blocks.iter().filter(|block| !block.up && !block.replaced).map(|block| &block.name);
    let down: Vec<&str> = down_metas.chain(down_blocks).map(String::as_str).collect();
    let blocks_up = status.blocks.iter().filter(|block| block.up).count();
    let StripeCounts { degraded, lost, .. } = status.stripes;

    let voters = status.metas.iter().filter(|meta| meta.voter);
    let spare_metas = voters.clone().filter(|meta| meta.up).count().saturating_sub(voters.clone().count() / 2 + 1);
    let mut notes = vec![match voters.count() {
        1 => "There is one metadata server: names and small files do not survive the loss of its disk.".into(),
        all => format!("{spare_metas} of the {all} metadata servers can fail now without stopping the filesystem."),
    }];
    if !down.is_empty() {
        notes.push(format!("Silent: {}.", down.join(", ")));
    }
    let usable = code.narrowed_to(blocks_up);
    notes.push(match usable {
        None => format!("Large writes wait: they need {} block servers, and {blocks_up} are up.", code.parity() + 1),
        Some(narrow) if narrow != code => {
            format!("With {blocks_up} block servers up, new stripes are {narrow}, not {code}.")
        }
        Some(_) if code.parity() == 0 => "Stripes are 1+0: they do not survive the loss of any block server.".into(),
        Some(_) => format!("New stripes are {code}: each survives the loss of any {} block servers.", code.parity()),
    });
    if degraded > 0 {
        notes.push(format!("{degraded} stripes lack a shard or more, and can still be read."));
    }
    if lost > 0 {
        notes.push(format!("{lost} stripes cannot be read until more of their servers return."));
    }
    status.health = match () {
        () if lost > 0 || usable.is_none() => Health::Unavailable,
        () if degraded > 0 || !down.is_empty() => Health::Degraded,
        () => Health::Ok,
    };
    status.notes = notes;
}
