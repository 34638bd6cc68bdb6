//! Tells the metadata leader that this server is up, where it is, and how much room it has.

use crate::store::Store;
use dfs_common::net::LeaderLink;
use dfs_common::wire::meta::{HEARTBEAT_INTERVAL, Heartbeat, MetaRequest, Registration, SILENT_AFTER};

/// Never returns. The first heartbeat registers the server.
pub async fn run(leader: &LeaderLink, store: &Store, registration: Registration) {
    let mut last_problem = None;
    loop {
        let problem = beat(leader, store, &registration).await.err().map(|problem| format!("{problem:#}"));
        if problem != last_problem {
            match &problem {
                Some(problem) => tracing::warn!("{problem}"),
                None => tracing::info!("the metadata leader hears this server again"),
            }
        }
        last_problem = problem;
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
    }
}

async fn beat(leader: &LeaderLink, store: &Store, registration: &Registration) -> anyhow::Result<()> {
    use anyhow::Context;
    // A server that cannot even see its disk stays silent, and so counts as down.
    let disk = store.space().context("cannot read the disk's free space")?;
    let heartbeat = Heartbeat { registration: registration.clone(), disk };
    leader.call_within(SILENT_AFTER, &MetaRequest::Heartbeat(heartbeat)).await?;
    Ok(())
}
