//! The leader's timer: expires sessions, gives up on silent block servers, and announces the others' state.

use super::Leader;

use dfs_common::wire::session::{ClusterMap, Down};
use std::io;

use std::time::Duration;

const TICK: Duration = Duration::from_millis(200);
/// A tick this late means that this process was paused.
const STALL: Duration = Duration::from_secs(2);
/// Free space alone is not worth a message more often.
const MAP_REFRESH: Duration = Duration::from_secs(3);

impl Leader {
    pub(super) async fn keep_up(&self) -> io::Result<()> {
        let (mut announced, mut announced_at) = (self.cluster_map()?, self.now());
        let mut previous_tick = self.now();
        loop {
            tokio::time::sleep(TICK).await;
            let now = self.now();
            if now.since(std::mem::replace(&mut previous_tick, now)) > STALL {
                self.coordinator.lock().forgive_silence(now);
                self.fleet.lock().forgive_silence(now);
            }
            self.observe().await?;
            let map = self.cluster_map()?;
            let expired = {
                let mut coordinator = self.coordinator.lock();
                if map != announced && (outline(&map) != outline(&announced) || now.since(announced_at) > MAP_REFRESH) {
                    coordinator.broadcast(&Down::Map(map.clone()));
                    (announced, announced_at) = (map, now);
                }
                coordinator.advance(&self.state(), now)?;
                coordinator.take_expired(now)
            };
            for session in expired {
                tracing::warn!("session {session} has been silent for too long, and expires");
                // On failure this server is no longer the leader, or tries again at the next tick.
                let _ = self.end_session(session).await;
                // It may have stored shards that it never committed.
                let _ = self.board.lock().request("sweep");
            }
            self.write_off_servers().await?;
        }
    }
}

/// The map without the details of free space.
fn outline(map: &ClusterMap) -> ClusterMap {
    let mut map = map.clone();
    map.servers.iter_mut().for_each(|server| server.free_bytes = server.free_bytes.min(1));
    map
}
