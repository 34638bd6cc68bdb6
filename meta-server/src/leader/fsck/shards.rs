//! Asks every block server for the shards that it should have, and works out what is lost without the others.

use super::{MAX_LISTED, Shared};
use crate::leader::Leader;
use crate::state::keys::Table;
use crate::state::{BlockRecord, StripeRecord, Txn};
use dfs_common::ids::{InodeId, ServerId, StripeId};
use dfs_common::stripe::Layout;
use dfs_common::wire::report::FsckReport;
use futures::future::try_join_all;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;
use tokio::time::sleep;

/// A server that counts as up is asked so often for a page before it counts as silent.
const TRIES: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const HEARTBEAT_POLL: Duration = Duration::from_millis(50);
const STRIPES_PER_PAGE: usize = 256;

impl Leader {
    pub(super) async fn check_shards(&self, deep: bool, report: &Shared) -> io::Result<()> {
        while self.fleet.lock().awaits_heartbeats(self.now()) {
            sleep(HEARTBEAT_POLL).await;
        }
        let servers = self.fleet.lock().records().to_vec();
        let loads =
            servers.iter().map(|server| Ok(self.state().load(server.id)?.shards)).collect::<io::Result<Vec<_>>>()?;
        {
            let mut report = report.lock();
            (report.phase, report.done, report.total) = ("shards".into(), 0, loads.iter().sum());
        }
        let checks: Vec<_> = servers.iter().map(|server| self.check_server(server, deep, report)).collect();
        let mut silent = BTreeSet::new();
        for ((server, answered), load) in servers.iter().zip(try_join_all(checks).await?).zip(loads) {
            if !answered {
                silent.insert(server.id);
                report
                    .lock()
                    .silent_servers
                    .extend((load > 0 || !server.replaced).then(|| server.registration.name.clone()));
            }
        }
        report.lock().phase = "losses".into();
        self.save_what_can_be(&silent).await?;
        let (state, mut counted) = (self.server.state.clone(), report.lock().clone());
        let count =
            move || state.with_view(&mut |view| count_losses(&Txn::new(view), &silent, &mut counted)).map(|()| counted);
        let counted = self.server.threads.run(count).await?;
        *report.lock() = counted;
        Ok(())
    }

    /// Returns whether the server answered to the end.
    async fn check_server(&self, server: &BlockRecord, deep: bool, report: &Shared) -> io::Result<bool> {
        let (mut after, mut failures) = (None, 0);
        while failures < TRIES && self.fleet.lock().is_up(server, self.now()) {
            let Some(page) = self.survey(server.id, after, deep).await? else {
                failures += 1;
                sleep(RETRY_PAUSE).await;
                continue;
            };
            let mut report = report.lock();
            report.done += page.shards;
            report.shards += page.shards;
            report.bad_shards += page.bad.len() as u64;
            report.verified_bytes += if deep { page.bytes } else { 0 };
            if page.next.is_none() {
                return Ok(true);
            }
            (after, failures) = (page.next, 0);
        }
        Ok(false)
    }

    /// A stripe is not called lost for damage that repair can still undo.
    async fn save_what_can_be(&self, silent: &BTreeSet<ServerId>) -> io::Result<()> {
        let (table, mut from) = (Table::BadShards.key(), Table::BadShards.key());
        loop {
            let marked: Vec<(StripeId, u64)> = self.state().page(&table, &mut from, STRIPES_PER_PAGE)?;
            for &(stripe, bad) in &marked {
                let Some(StripeRecord { layout, .. }) = self.state().stripe(stripe)? else { continue };
                let away = on_any_of(&layout, silent);
                if is_too_many(&layout, bad | away) && !is_too_many(&layout, away) {
                    self.try_to_save(stripe).await?;
                }
            }
            if marked.len() < STRIPES_PER_PAGE {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }
}

fn on_any_of(layout: &Layout, servers: &BTreeSet<ServerId>) -> u64 {
    layout.servers.iter().enumerate().fold(0, |mask, (index, home)| mask | u64::from(servers.contains(home)) << index)
}

fn is_too_many(layout: &Layout, out: u64) -> bool {
    out.count_ones() as usize > layout.code.parity()
}

fn count_losses(state: &Txn<'_>, silent: &BTreeSet<ServerId>, report: &mut FsckReport) -> io::Result<()> {
    let mut files: BTreeMap<_, _> = report.lost_files.drain(..).map(|file| (InodeId(file.inode), file)).collect();
    state.scan(&Table::Stripes.key(), &Table::Stripes.key(), |_, StripeRecord { layout, .. }| {
        let out = state.bad_shards(layout.stripe)? | on_any_of(&layout, silent);
        if layout.is_well_formed() && is_too_many(&layout, out) {
            report.lost_stripes += 1;
            state.lost_files(&layout, out, MAX_LISTED, &mut files)?;
        } else {
            report.degraded_stripes += u64::from(out != 0);
        }
        Ok(true)
    })?;
    report.lost_files = files.into_values().collect();
    Ok(())
}
