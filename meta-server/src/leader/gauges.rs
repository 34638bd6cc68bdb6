//! The cluster's state as metrics. Only the leader's are current; the others' read zero.

use super::Leader;
use dfs_common::metrics::{Family, Gauge, Label, register};
use dfs_common::wire::status::Status;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(5);
/// With a large server silent the status takes a while, and then it gets at most this part of the time.
const REST_PER_WORK: u32 = 20;

struct Gauges {
    leader: Gauge,
    health: Gauge,
    stripes: Family<Label, Gauge>,
    tolerates: Family<Label, Gauge>,
    free: Gauge,
    used: Gauge,
    inline: Gauge,
    inodes: Gauge,
    sessions: Gauge,
    silent: Gauge,
    backup_age: Gauge,
}

static GAUGES: LazyLock<Gauges> = LazyLock::new(|| Gauges {
    leader: register("meta_leader", "Whether this server leads", Gauge::default()),
    health: register("health", "0 ok, 1 degraded, 2 unavailable", Gauge::default()),
    stripes: register("stripes", "Stripes, by state", Family::default()),
    tolerates: register("tolerates", "How many of each can fail now without loss", Family::default()),
    free: register("free_bytes", "File bytes that still fit", Gauge::default()),
    used: register("used_bytes", "File bytes stored", Gauge::default()),
    inline: register("inline_bytes", "File bytes on the metadata servers", Gauge::default()),
    inodes: register("inodes", "Files and directories", Gauge::default()),
    sessions: register("sessions", "Mounts and other clients", Gauge::default()),
    silent: register("servers_silent", "Servers that do not answer", Gauge::default()),
    backup_age: register("backup_age_seconds", "Since the last retained backup, or 0 without one", Gauge::default()),
});

fn show(status: &Status, backup_age: i64) {
    let (gauges, stripes, tolerates) = (&*GAUGES, status.stripes, status.tolerates);
    let silent = status.metas.iter().filter(|meta| !meta.up).count()
        + status.blocks.iter().filter(|block| !block.up && !block.replaced).count();
    gauges.leader.set(status.leader.is_some().into());
    gauges.health.set(if status.leader.is_some() { status.health as i64 } else { 0 });
    for (state, count) in [("total", stripes.total), ("degraded", stripes.degraded), ("lost", stripes.lost)] {
        gauges.stripes.get_or_create(&[("state", state)]).set(count as i64);
    }
    for (what, count) in [("disks", tolerates.disks), ("metas", tolerates.metas), ("hosts", tolerates.hosts)] {
        gauges.tolerates.get_or_create(&[("what", what)]).set(count.into());
    }
    gauges.free.set(status.free_bytes as i64);
    gauges.used.set(status.used_bytes as i64);
    gauges.inline.set(status.inline_bytes as i64);
    gauges.inodes.set(status.inodes as i64);
    gauges.sessions.set(status.sessions as i64);
    gauges.silent.set(silent as i64);
    gauges.backup_age.set(backup_age);
}

pub fn clear() {
    show(&Status::default(), 0);
}

impl Leader {
    pub(super) async fn keep_gauges(self: &Arc<Self>) -> io::Result<()> {
        GAUGES.leader.set(1);
        self.await_heartbeats().await;
        loop {
            let began = self.now();
            if let Ok(status) = self.status().await {
                let last =
                    self.state().backups()?.iter().rfind(|backup| backup.sealed.is_some()).map(|backup| backup.taken);
                show(&status, last.map_or(0, |taken| self.server.clock.wall().seconds.saturating_sub(taken.seconds)));
            }
            tokio::time::sleep(INTERVAL.max(self.now().since(began) * REST_PER_WORK)).await;
        }
    }
}
