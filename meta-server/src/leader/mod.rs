//! What a metadata server does while it leads. All of it is dropped when it stops leading.

mod access;
mod admission;
mod allowances;
mod backups;
mod calls;
mod chunks;
mod contents;
mod coordinator;
#[cfg(test)]
mod coordinator_tests;
mod custody;
mod enrolment;
mod fetches;
mod fleet;
pub mod fsck;
mod gauges;
mod grants;
mod habits;
mod jobs;
mod leases;
mod lock_table;
mod logins;
mod reservations;
mod servers;
mod session_stream;
mod space;
mod status;
mod trees;
mod upkeep;
mod verdict;

use crate::state::keys::Table;
use crate::state::{Command, Outcome, Session, Txn};
use crate::{Creation, Server};
use allowances::Allowances;
use anyhow::Context;
use coordinator::Coordinator;
use dfs_common::clock::Moment;
use dfs_common::grant::GrantSigner;
use dfs_common::wire::meta::MetaError;
use fleet::Fleet;
use openraft::async_runtime::WatchReceiver;
use openraft::{ReadPolicy, ServerState};
use parking_lot::Mutex;
use reservations::Reservations;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

const TAKEOVER_RETRY: Duration = Duration::from_millis(5);
const CONFIRM_LIMIT: Duration = Duration::from_secs(2);

pub struct Leader {
    pub term: u64,
    server: Arc<Server>,
    coordinator: Mutex<Coordinator>,
    fleet: Mutex<Fleet>,
    habits: Mutex<habits::Observer>,
    reservations: Mutex<Reservations>,
    allowances: Mutex<Allowances>,
    pressure: Mutex<jobs::Pressure>,
    custody_turn: tokio::sync::Mutex<()>,
    doorman: logins::Doorman,
    generation: u32,
    /// When it took over, and the last reading of its clock that went into a grant.
    since: Moment,
    last_stamp: Mutex<u64>,
    signer: GrantSigner,
    board: Mutex<jobs::Board>,
    claims: Mutex<jobs::Claims>,
    /// By this leader's jobs.
    stripes_named: AtomicU64,
    /// How often shards have been marked bad.
    bad_marks: AtomicU64,
    /// Drains are judged one at a time.
    draining: tokio::sync::Mutex<()>,
}

/// Returns only if this server cannot go on.
pub async fn lead_when_elected(server: &Arc<Server>, creation: Option<Creation>) -> anyhow::Result<()> {
    loop {
        gauges::clear();
        let Some(term) = await_term(server, |term| term.is_some()).await? else { continue };
        let outcome = tokio::select! {
            failed = lead(server, term, creation.as_ref()) => failed,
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

async fn lead(server: &Arc<Server>, term: u64, creation: Option<&Creation>) -> anyhow::Result<()> {
    // Once an entry of this term has applied, so has everything that was ever committed. openraft refuses writes
    // until a majority has acknowledged the new leader.
    let write = async |command: Command| {
        let command = Arc::new(command);
        while !server
            .raft
            .client_write(command.clone())
            .await
            .is_ok_and(|written| written.log_id.leader_id.term == term)
        {
            tokio::time::sleep(TAKEOVER_RETRY).await;
        }
    };
    if let Some(Creation { ec: code, uid, gid, authority, settings }) = creation.cloned() {
        let (generation, time) = (rand::random_range(1..=u32::MAX), server.clock.wall());
        write(Command::Format { generation, code, uid, gid, time, authority, settings }).await;
    }
    write(Command::Lead { term }).await;
    anyhow::ensure!(
        Txn::new(&*server.state).totals()?.next_inode > 0,
        "the group has no filesystem, and `create` is not configured"
    );
    let leader = Arc::new(Leader::new(server, term).context("cannot read the metadata")?);

    *server.leader.write() = Some(leader.clone());
    tracing::info!("leading in term {term}");
    tokio::try_join!(leader.keep_up(), leader.run_jobs(), leader.keep_gauges()).context("cannot read the metadata")?;
    Ok(())
}

impl Leader {
    fn new(server: &Arc<Server>, term: u64) -> io::Result<Self> {
        let (state, now) = (Txn::new(&*server.state), server.clock.now());
        let mut coordinator = Coordinator::default();
        let sessions = state.all::<Session>(Table::Sessions)?;
        let allowances = Mutex::new(Allowances::new(sessions.iter().map(|session| session.id)));
        for session in sessions {
            coordinator.add_session(session.id, session.owner, session.rights, true, now);
        }
        Ok(Self {
            term,
            server: server.clone(),
            coordinator: Mutex::new(coordinator),
            fleet: Mutex::new(Fleet::new(state.all(Table::BlockServers)?, now)),
            habits: Mutex::new(habits::Observer::new(&state)?),
            reservations: Mutex::default(),
            allowances,
            pressure: Mutex::default(),
            custody_turn: Default::default(),
            doorman: Default::default(),
            generation: state.totals()?.generation,
            since: now,
            last_stamp: Mutex::default(),
            signer: state.authority()?.grant_signer(),
            board: Mutex::default(),
            claims: Mutex::default(),
            stripes_named: AtomicU64::new(0),
            bad_marks: AtomicU64::new(0),
            draining: Default::default(),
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
        self.fleet.lock().forgive_silence(self.now());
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
        let marks_bad = matches!(command, Command::MarkBad(_));
        let written = self.server.raft.client_write(Arc::new(command)).await;
        self.bad_marks.fetch_add(marks_bad.into(), Ordering::Relaxed);
        match written.map(|written| written.data) {
            Ok(Outcome::Refused(error)) => Err(error),
            Ok(outcome) => Ok(outcome),
            Err(_) => Err(MetaError::NotLeader),
        }
    }

    /// A server that cannot read its metadata stops, and the caller finds another leader.
    fn unreadable(&self, error: io::Error) -> MetaError {
        self.server.fail(anyhow::Error::from(error).context("cannot read the metadata"));
        MetaError::NotLeader
    }

    fn read<T>(&self, result: io::Result<T>) -> Result<T, MetaError> {
        result.map_err(|error| self.unreadable(error))
    }
}
