//! Puts a block server together, on a real machine or in a simulation.

use crate::disk::Disk;
use crate::gate::Gate;
use crate::heartbeat;
use crate::peers::Peers;
use crate::service::BlockService;
use crate::shelf::{MAX_DISK_READS, Shelf};
use crate::store::{Index, Store};
use crate::wear::Wear;
use crate::writer::{Job, Writer};
use dfs_common::clock::Clock;
use dfs_common::ids::ServerId;
use dfs_common::net::{LeaderLink, Network, Portal, Service};
use dfs_common::threads::Threads;
use dfs_common::wire::meta::Registration;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;

const CLOSE_LIMIT: Duration = Duration::from_secs(3);
const TEND_EVERY: Duration = Duration::from_secs(1);

/// All that a block server has of the world.
pub struct Environment {
    pub id: ServerId,
    pub registration: Registration,
    pub metas: Vec<String>,
    pub disk: Box<dyn Disk>,
    pub index: Index,
    pub network: Arc<dyn Network>,
    pub clock: Arc<dyn Clock>,
    pub threads: Threads,
}

pub struct Running {
    service: Arc<BlockService>,
    pub(crate) leader: LeaderLink,
    registration: Mutex<Registration>,
}

/// Opens the store, which after a crash takes a scan.
pub async fn serve(environment: Environment) -> anyhow::Result<Running> {
    let Environment { id, registration, metas, disk, index, network, clock, threads } = environment;
    let (store, appender) = threads.run(move || Store::open(disk, index)).await?;
    let wear = Arc::new(Wear::new(clock.clone()));
    let writer = Writer::start(appender, wear.clone(), clock.clone(), &threads)?;
    let shelf = Shelf { store, writer, wear, threads, disk_reads: Arc::new(Semaphore::new(MAX_DISK_READS)) };
    let (leader, gate) = (LeaderLink::new(network.clone(), &metas), Gate::new(clock.clone()));
    let peers = Peers { me: id, shelf, gate, network, clock, shunned_until: Default::default() };
    Ok(Running { service: Arc::new(BlockService::new(peers)), leader, registration: Mutex::new(registration) })
}

impl Running {
    pub fn service(&self) -> Arc<dyn Service> {
        self.service.clone()
    }

    pub(crate) fn serve_browsers(&self, portal: Arc<Portal>) {
        let _ = self.service.portal.set(portal);
    }

    pub(crate) fn id(&self) -> ServerId {
        self.service.peers.me
    }

    /// Every block server's address.
    pub(crate) fn peers(&self) -> BTreeMap<ServerId, String> {
        self.service.peers.gate.peers()
    }

    /// With the next heartbeat.
    pub(crate) fn advertise(&self, address: String) {
        self.registration.lock().address = address;
    }

    /// Waits for calls in flight to end, and for the index to be closed.
    pub async fn close(self) {
        let closed = self.service.peers.shelf.store.closed();
        drop(self);
        if tokio::time::timeout(CLOSE_LIMIT, closed).await.is_err() {
            tracing::warn!("stopping while the disk is still in use");
        }
    }

    /// Sends heartbeats and looks after the disk. It returns only if the server cannot go on.
    pub async fn run(&self) -> anyhow::Error {
        let writer = &self.service.peers.shelf.writer;
        let tend = async {
            loop {
                tokio::time::sleep(TEND_EVERY).await;
                // The writer logs and counts its own errors.
                let _ = writer.submit(Job::Tend).await;
            }
        };
        tokio::select! {
            biased;
            () = writer.stopped() => anyhow::anyhow!("the thread that writes shards has stopped"),
            never = heartbeat::run(&self.leader, &self.service, &self.registration) => match never {},
            never = tend => never,
        }
    }
}
