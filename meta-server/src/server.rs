//! One metadata server, in whatever world it is given: real disks and sockets, or a simulation's.

use crate::raft::snapshot::Staging;
use crate::raft::stores::{self, Watched};
use crate::raft::{self, Directory, LogStore, StateMachine};
use crate::{Creation, leader, membership, presence, service, tidy};
use dfs_common::clock::{Clock, Moment};
use dfs_common::ids::ServerId;
use dfs_common::kv::Kv;
use dfs_common::net::{Network, Peer, Service};
use dfs_common::threads::Threads;
use dfs_common::trust::Role;
use dfs_common::wire::meta::{DiskSpace, Member, Presence};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::sync::{Mutex, mpsc, watch};

pub type SpaceProbe = Arc<dyn Fn() -> io::Result<DiskSpace> + Send + Sync>;

pub struct Environment {
    pub member: Member,
    pub host: String,
    /// Where to look for the group, besides the addresses of its members.
    pub metas: Vec<String>,
    pub create: Option<Creation>,
    pub log: Arc<dyn Kv>,
    pub state: Arc<dyn Kv>,
    pub network: Arc<dyn Network>,
    pub clock: Arc<dyn Clock>,
    pub threads: Threads,
    pub disk_space: SpaceProbe,
    /// The folder for scheduled backups.
    pub backups: Option<PathBuf>,
    pub safeguards: Safeguards,
}

/// The simulation switches these off, to show that it would notice. No configuration reaches them.
#[derive(Clone, Copy, Debug)]
pub struct Safeguards {
    pub fencing: bool,
    pub deduplication: bool,
}

impl Default for Safeguards {
    fn default() -> Self {
        Self { fencing: true, deduplication: true }
    }
}

/// What the parts of one running server share.
pub(crate) struct Server {
    pub member: Member,
    pub host: String,
    pub raft: raft::Raft,
    pub log: Arc<dyn Kv>,
    pub state: Arc<dyn Kv>,
    pub staging: Staging,
    pub directory: Arc<Directory>,
    pub network: Arc<dyn Network>,
    pub clock: Arc<dyn Clock>,
    pub threads: Threads,
    pub disk_space: SpaceProbe,
    pub backups: Option<PathBuf>,
    pub safeguards: Safeguards,
    /// Present while this server leads and has caught up.
    pub leader: parking_lot::RwLock<Option<Arc<leader::Leader>>>,
    /// How many revocations have been applied here.
    pub revocations: watch::Sender<u64>,
    /// Bytes appended to the log since the start.
    pub appended: watch::Sender<u64>,
    /// A leader has called since the last round of presence.
    pub led: AtomicBool,
    /// Membership changes one step at a time.
    pub regrouping: Mutex<()>,
    failure: mpsc::Sender<anyhow::Error>,
}

impl Server {
    /// Stops the server. The first cause is the one reported.
    pub fn fail(&self, error: impl Into<anyhow::Error>) {
        let _ = self.failure.try_send(error.into());
    }

    pub fn hear(&self, peer: &Peer, presence: Presence) {
        if peer.identity.server_id(Role::Meta) == Some(presence.member.id) && presence.member.id != self.member.id {
            self.directory.hear(presence);
        }
    }

    /// The latest from each member that has been heard, and from this server.
    pub fn presences(&self) -> Vec<(Presence, Moment)> {
        membership::members(self).iter().filter_map(|(member, _)| self.directory.latest(member.id)).collect()
    }

    /// True also of one that is no member.
    pub fn is_silent(&self, id: ServerId) -> bool {
        let heard = |(member, _): &(Member, bool)| member.id == id && !self.directory.is_silent(member);
        id != self.member.id && !membership::members(self).iter().any(heard)
    }
}

pub struct Running {
    server: Arc<Server>,
    metas: Vec<String>,
    create: Option<Creation>,
    leaving: AtomicBool,
    failure: Mutex<mpsc::Receiver<anyhow::Error>>,
}

/// Opens the stores and starts Raft. The caller then serves [`Running::service`] and drives [`Running::run`].
pub async fn serve(environment: Environment) -> anyhow::Result<Running> {
    let Environment {
        member,
        host,
        metas,
        create,
        log,
        state,
        network,
        clock,
        threads,
        disk_space,
        backups,
        safeguards,
    } = environment;
    let (failure, failed) = mpsc::channel(1);
    let watched = |kv| -> Arc<dyn Kv> {
        let failure = failure.clone();
        Arc::new(Watched { kv, report: Arc::new(move |error| drop(failure.try_send(stores::explain(error)))) })
    };
    let (log, state) = (watched(log), watched(state));
    let open = {
        let (log, state, threads) = (log.clone(), state.clone(), threads.clone());
        move || {
            let staging = Staging::open(log.clone(), state.clone())?;
            stores::pair(&*log, &*state)?;
            Ok((staging, LogStore::open(log, threads.clone())?, StateMachine::open(state, threads, safeguards)?))
        }
    };
    let (staging, log_store, machine) = threads.run(open).await.map_err(|error| stores::explain(&error))?;
    let directory = Arc::new(Directory::new(clock.clone()));
    let server = Arc::new(Server {
        revocations: machine.revocations.clone(),
        appended: log_store.appended.clone(),
        raft: raft::start(member.id, log_store, machine, network.clone(), directory.clone()).await?,
        member,
        host,
        log,
        state,
        staging,
        directory,
        network,
        clock,
        threads,
        disk_space,
        backups,
        safeguards,
        leader: Default::default(),
        led: AtomicBool::new(false),
        regrouping: Mutex::default(),
        failure,
    });
    Ok(Running { server, metas, create, leaving: AtomicBool::new(false), failure: Mutex::new(failed) })
}

impl Running {
    pub fn service(&self) -> Arc<dyn Service> {
        Arc::new(service::MetaService(self.server.clone()))
    }

    /// Returns only with the reason why this server cannot go on.
    pub async fn run(&self) -> anyhow::Error {
        let server = &self.server;
        let work = async {
            let outcome = futures::try_join!(
                presence::keep_in_touch(server, &self.metas),
                membership::enter(server, self.create.is_some(), &self.metas),
                membership::maintain(server),
                leader::lead_when_elected(server, self.create.clone()),
                tidy::keep_tidy(server),
            );
            server.fail(outcome.err().unwrap_or_else(|| anyhow::anyhow!("Raft has stopped")));
            std::future::pending().await
        };
        let mut failure = self.failure.lock().await;
        tokio::select! {
            biased;
            Some(cause) = failure.recv() => cause,
            never = work => never,
        }
    }

    /// The first half of a planned stop: if this server leads, another takes over. The service must still be served.
    pub async fn hand_over(&self) {
        if !self.leaving.swap(true, Ordering::Relaxed) {
            self.server.raft.runtime_config().elect(false);
            membership::hand_over(&self.server).await;
        }
    }

    pub async fn stop(&self) -> anyhow::Result<()> {
        let server = &self.server;
        self.hand_over().await;
        server.leader.write().take();
        server.raft.shutdown().await?;
        // Spares the next start a replay of the log.
        let state = server.state.clone();
        server.threads.run(move || state.sync()).await.map_err(|error| stores::explain(&error))
    }
}
