//! The filesystem over HTTP: an API, WebDAV and the web app.
//!
//! One session with the cluster serves everyone, and each request acts as its user in it. What must outlast the process
//! is kept in the filesystem, so any gateway of a cluster can serve any request.

mod accounts;
mod api;
mod app;
mod callers;
mod dav;
mod gatherings;
mod guard;
mod listener;
mod paths;
mod problem;
mod records;
mod scope;
mod sheets;
mod tls;

pub use tls::Tls;

use anyhow::ensure;
use axum::Router;
use axum::routing::any;
use dfs_client::paths::{Cluster, Filesystem, Identity};
use dfs_client::{Client, Options};
use dfs_common::MIB;
use dfs_common::namespace::Rights;
use dfs_common::trust::{ClusterAddress, Role, Upkeep};
use problem::{Answer, Problem};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::sync::{OnceCell, Semaphore};

/// The one account that the gateway checks itself. It acts as the owner of the top directory.
pub const ROOT: &str = "root";
const CACHE_BYTES: usize = 48 * MIB;
const MAX_ARCHIVES: usize = 4;
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);
const CLOSE_LIMIT: Duration = Duration::from_secs(10);

pub struct Config {
    pub upkeep: Arc<Upkeep>,
    pub listen: SocketAddr,
    /// Needed anywhere but on loopback.
    pub tls: Option<Tls>,
    /// Without one, `root` cannot log in.
    pub root_password: Option<String>,
    /// Users who may see the cluster and manage users, besides `root`.
    pub admins: Vec<String>,
    /// A folder of its own for shards that it gathers, and the most that it keeps there.
    pub spool: PathBuf,
    pub spool_bytes: u64,
}

struct Gateway {
    config: Config,
    /// Opened at the first need: an unused gateway costs the cluster nothing, and holds up no failover.
    session: OnceCell<Filesystem>,
    accounts: accounts::Accounts,
    gatherings: Arc<gatherings::Gatherings>,
    locks: dav::Locks,
    sheets: sheets::Sheets,
    archives: Arc<Semaphore>,
    trash_turn: tokio::sync::Mutex<()>,
}

type Shared = Arc<Gateway>;

impl Gateway {
    /// As uid 0.
    async fn fs(&self) -> Answer<&Filesystem> {
        let connect = || async {
            let options = Options { cache_bytes: CACHE_BYTES, ..Options::default() };
            let client =
                Client::connect_with(self.config.upkeep.clone(), options).await.map_err(Problem::unavailable)?;
            Ok(Filesystem::over(Arc::new(client)).acting_as(Identity::new(0, 0)))
        };
        self.session.get_or_try_init(connect).await
    }

    fn cluster(&self) -> Answer<Cluster> {
        let pin = self.config.upkeep.credential().pin().map_err(Problem::unavailable)?;
        Ok(Cluster::at(&ClusterAddress { pin, metas: self.config.upkeep.metas() }.to_string())?)
    }

    async fn keep_sweeping(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            if self.session.initialized()
                && let Err(problem) = records::sweep(self).await
            {
                tracing::warn!("cannot clear away expired logins and uploads: {problem}");
            }
        }
    }
}

/// Serves until `stop`. `ready` gets the address once it listens.
pub async fn run(config: Config, ready: impl FnOnce(SocketAddr), stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let (identity, listen) = (config.upkeep.credential().identity()?, config.listen);
    ensure!(
        matches!(identity.role, Role::Admin | Role::Host) && identity.rights == Rights::ALL,
        "a gateway acts for every user, so it needs an administrator's credential, or a host's without limits"
    );
    ensure!(config.tls.is_some() || listen.ip().is_loopback(), "plain HTTP is served only on loopback");
    let socket =
        TcpListener::bind(listen).await.map_err(|error| anyhow::anyhow!("cannot listen on {listen}: {error}"))?;
    let gateway = Arc::new(Gateway {
        gatherings: gatherings::Gatherings::new(config.spool.clone(), config.spool_bytes),
        config,
        session: OnceCell::new(),
        accounts: Default::default(),
        locks: Default::default(),
        sheets: Default::default(),
        trash_turn: Default::default(),
        archives: Arc::new(Semaphore::new(MAX_ARCHIVES)),
    });
    let router = ["/dav", "/dav/", "/dav/{*path}"]
        .into_iter()
        .fold(api::routes(), |router, path| router.route(path, any(dav::serve)));
    let router: Router =
        router.fallback(app::serve).layer(axum::middleware::from_fn(guard::around)).with_state(gateway.clone());
    ready(socket.local_addr()?);
    tokio::select! {
        () = listener::serve(socket, gateway.config.tls.as_ref(), router) => {}
        () = gateway.keep_sweeping() => {}
        () = gateway.locks.keep_expiring() => {}
        () = sheets::keep_tidy(&gateway) => {}
        () = stop => {}
    }
    gateway.gatherings.clear();
    gateway.sheets.close().await;
    if let Some(fs) = gateway.session.get() {
        // Every request that was answered is durable already, so this only spares others the wait for an expiry.
        let _ = tokio::time::timeout(CLOSE_LIMIT, fs.clone().close()).await;
    }
    Ok(())
}
