//! Tells the metadata leader that this server is up, where it is, and how much room it has, and takes its orders.

use crate::measures::MEASURES;
use crate::peers::Peers;
use crate::service::BlockService;
use anyhow::{Context, bail, ensure};
use dfs_common::metrics::set_health;
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::{
    HEARTBEAT_INTERVAL, Heartbeat, MetaReply, MetaRequest, Registration, SILENT_AFTER, VERSION,
};
use parking_lot::Mutex;
use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;

/// The first heartbeat registers the server.
pub async fn run(leader: &LeaderLink, service: &BlockService, registration: &Mutex<Registration>) -> Infallible {
    let mut last_problem = None;
    loop {
        let current = registration.lock().clone();
        let problem = beat(leader, service, current).await.err().map(|problem| format!("{problem:#}"));
        if problem != last_problem {
            match &problem {
                Some(problem) => tracing::warn!("{problem}"),
                None => tracing::info!("the metadata leader hears this server again"),
            }
        }
        let failing = service.peers.shelf.wear.is_failing();
        MEASURES.failing.set(failing.into());
        let trouble = if failing { Some("the disk keeps failing: replace it".into()) } else { problem.clone() };
        set_health(trouble.map_or(Ok(()), Err));
        last_problem = problem;
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
    }
}

/// A server that cannot even see its disk, or tell what is on it, stays silent, and so counts as down.
async fn beat(leader: &LeaderLink, service: &BlockService, registration: Registration) -> anyhow::Result<()> {
    let Peers { shelf, gate, clock, .. } = &service.peers;
    let store = shelf.store.clone();
    let (disk, indexed) = (shelf.threads.run(move || Ok((store.space()?, store.knows_its_shards()))).await)
        .context("cannot read the disk's free space")?;
    MEASURES.free_bytes.set(disk.free_bytes as i64);
    MEASURES.total_bytes.set(disk.total_bytes as i64);
    ensure!(indexed, "the server is rebuilding its index");
    let heartbeat = Heartbeat {
        registration,
        disk,
        version: VERSION.into(),
        wall: clock.wall(),
        failing: shelf.wear.is_failing(),
        user_calls: service.user_calls.swap(0, Relaxed),
        read_bytes: MEASURES.read_bytes.get(),
        written_bytes: MEASURES.written_bytes.get(),
        stamp: gate.heard().unwrap_or_default(),
        revocations: gate.revocations(),
    };
    let asked = clock.now();
    let MetaReply::Orders(orders) = leader.call_within(SILENT_AFTER, &MetaRequest::Heartbeat(heartbeat)).await? else {
        bail!("the metadata leader answered a heartbeat without orders: do all servers run the same version?");
    };
    leader.learn(&orders.metas);
    Ok(service.obey(orders, Some(asked)).await?)
}
