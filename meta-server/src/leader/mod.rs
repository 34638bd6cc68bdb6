//! What a metadata server does while it leads. All of it is dropped when it stops leading.

mod calls;
mod collector;
mod contents;
mod coordinator;
#[cfg(test)]
mod coordinator_tests;
mod fetches;
mod fleet;
mod leases;
mod lock_table;
mod reservations;
mod session_stream;
mod status;
mod upkeep;

use crate::state::keys::Table;
use crate::state::{Command, Outcome, Session, Txn};
use crate::{Creation, Server};
use anyhow::Context;
use coordinator::Coordinator;
use dfs_common::clock::Moment;
use dfs_common::wire::meta::MetaError;
use dfs_common::wire::session::ClusterMap;
use fleet::Fleet;
use openraft::async_runtime::WatchReceiver;
use openraft::{ReadPolicy, ServerState};
use parking_lot::Mutex;
use reservations::Reservations;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

const TAKEOVER_RETRY: Duration = Duration::from_millis(5);
const CONFIRM_LIMIT: Duration = Duration::from_secs(2);
/// Above this, clients put all but tiny extents in stripes.
const INLINE_BACKLOG_BYTES: u64 = 4 << 30;

pub struct Leader {
    pub term: u64,
    server: Arc<Server>,
    coordinator: Mutex<Coordinator>,
    fleet: Mutex<Fleet>,
    reservations: Mutex<Reservations>,
    logged_bytes: AtomicUsize,
    /// Membership changes one step at a time.
    admitting: tokio::sync::Mutex<()>,
}

/// Returns only if this server cannot go on.
pub async fn lead_when_elected(server: &Arc<Server>, creation: Option<Creation>) -> anyhow::Result<()> {
    loop {
        let Some(term) = await_term(server, |term| term.is_some()).await? else { continue };
        let outcome = tokio::select! {
            failed = lead(server, term, creation) => failed,
            changed = await_term(server, |now| now != Some(term)) => changed.map(drop),
        };
        if let Some(leader) = server.leader.write().take() {
            tracing::info!("no longer the leader");
            leader.coordinator.lock().resign();
        }
        outcome?;
    }
}

/// Waits until the term that this server leads, if any, is as wanted.
async fn await_term(server: &Server, wanted: impl Fn(Option<u64>) -> bool) -> anyhow::Result<Option<u64>> {
    let mut metrics = server.raft.server_metrics();
    loop {
        let term = {
            let current = metrics.borrow_watched();
            (current.state == ServerState::Leader).then_some(current.vote.leader_id.term)
        };
        if wanted(term) {
            return Ok(term);
        }
        if metrics.changed().await.is_err() {
            let cause = server.raft.metrics().borrow_watched().running_state.clone().err();
            anyhow::bail!("Raft has stopped: {}", cause.map_or("no cause given".into(), |cause| cause.to_string()));
        }
    }
}

async fn lead(server: &Arc<Server>, term: u64, creation: Option<Creation>) -> anyhow::Result<()> {
    // Once an entry of this term has applied, so has everything that was ever committed. openraft refuses writes
    // until a majority has acknowledged the new leader.
    loop {
        let first = match creation {
            Some(Creation { ec: code, uid, gid }) => {
                let time = server.clock.wall();
                let format = Command::Format { generation: time.seconds as u32, code, uid, gid, time };
                server.raft.client_write(Arc::new(format)).await
            }
            None => server.raft.write_blank().await,
        };
        if first.is_ok_and(|written| written.log_id.leader_id.term == term) {
            break;
        }
        tokio::time::sleep(TAKEOVER_RETRY).await;
    }
    let leader = Arc::new(Leader::new(server, term).context("cannot read the metadata")?);
    anyhow::ensure!(
        leader.state().totals()?.next_inode > 0,
        "the group has no filesystem, and `create` is not configured"
    );
    *server.leader.write() = Some(leader.clone());
    tracing::info!("leading in term {term}");
    tokio::try_join!(leader.keep_up(), leader.purge_orphans(), leader.erase_dead_shards())
        .context("cannot read the metadata")?;
    Ok(())
}

impl Leader {
    fn new(server: &Arc<Server>, term: u64) -> io::Result<Self> {
        let (state, now) = (Txn::new(&*server.state), server.clock.now());
        let mut coordinator = Coordinator::default();
        for session in state.all::<Session>(Table::Sessions)? {
            coordinator.add_session(session.id, session.owner, true, now);
        }
        Ok(Self {
            term,
            server: server.clone(),
            coordinator: Mutex::new(coordinator),
            fleet: Mutex::new(Fleet::new(state.all(Table::BlockServers)?, now)),
            reservations: Mutex::default(),
            logged_bytes: AtomicUsize::new(0),
            admitting: Default::default(),
        })
    }

    fn state(&self) -> Txn<'_> {
        Txn::new(&*self.server.state)
    }

    fn now(&self) -> Moment {
        self.server.clock.now()
    }

    /// Succeeds if a majority still follows this server in this term. It relies on no clock.
    pub async fn confirm(&self) -> Result<(), MetaError> {
        let confirmed =
            tokio::time::timeout(CONFIRM_LIMIT, self.server.raft.get_read_linearizer(ReadPolicy::ReadIndex)).await;
        if matches!(confirmed, Ok(Ok(_))) && self.is_current() {
            return Ok(());
        }
        self.coordinator.lock().forgive_silence(self.now());
        Err(MetaError::NotLeader)
    }

    fn is_current(&self) -> bool {
        self.server.raft.server_metrics().borrow_watched().vote.leader_id.term == self.term
    }

    /// After `NotLeader`, the command may or may not apply.
    async fn propose(&self, command: Command) -> Result<Outcome, MetaError> {
        if !self.is_current() {
            return Err(MetaError::NotLeader);
        }
        self.logged_bytes.fetch_add(command.weight(), Ordering::Relaxed);
        match self.server.raft.client_write(Arc::new(command)).await.map(|written| written.data) {
            Ok(Outcome::Refused(error)) => Err(error),
            Ok(outcome) => Ok(outcome),
            Err(_) => Err(MetaError::NotLeader),
        }
    }

    fn cluster_map(&self) -> io::Result<ClusterMap> {
        Ok(ClusterMap {
            code: self.state().settings()?.code(),
            servers: self.fleet.lock().map(self.now()),
            inline_full: self.state().totals()?.inline_bytes > INLINE_BACKLOG_BYTES,
        })
    }

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        Ok(self.fleet.lock().free_bytes(self.state().settings()?.code(), self.now()))
    }
}

/// The caller tries again, and finds another leader if this disk stays bad.
fn unreadable(error: io::Error) -> MetaError {
    tracing::error!("cannot read the metadata: {error}");
    MetaError::NotLeader
}
