//! The dfs filesystem as a library. Programs use [`paths`]; the rest serves the mount, and may change in any release.
//!
//! A [`Client`] caches inodes under leases. It makes every change itself, under exclusive leases and by the same
//! rules as the server, and then sends it through an ordered log. File data goes straight to the block servers.
//!
//! All of a client's bookkeeping is behind one lock, which is never held across a wait. Every async method is safe
//! to cancel; a change that has been made stays made, and is still sent.

mod activity;
mod actor;
mod api;
mod cache;
mod chunk_heads;
mod committer;
mod core;
mod credit;
mod dirty;
mod error;
mod handles;
mod kernel;
mod op_log;
#[warn(missing_docs)]
pub mod paths;
mod quota;
mod reservations;
mod session;
mod state;
mod stripes;
mod uploader;

pub use activity::Activity;
pub use actor::on_behalf_of;
pub use api::{
    Found, Gathered, Listed, Located, Opened, ReaderHold, Reserved, Seek, ShortRead, SizeDoubt, Stat, StripeInfo,
    Terms, Whereabouts, WriteAt, WriteMode, Written,
};
pub use error::{Error, Result};
pub use handles::Handle;
pub use kernel::{KernelCache, Stale};
pub use stripes::{Pass, Portal, Spool};

use crate::core::Core;
use dfs_common::MIB;
use dfs_common::clock::{Clock, Moment, SystemClock};
use dfs_common::config::ClientConfig;
use dfs_common::namespace::Rights;
use dfs_common::net::{LeaderLink, Network};
use dfs_common::threads::Threads;
use dfs_common::trust::Upkeep;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;
use tokio::time::Instant;

#[derive(Clone, Debug)]
pub struct Options {
    /// Only `sync` waits for the servers; all else is sent within a second, in order.
    pub writeback: bool,
    /// How long a call waits out an outage. `None` is for ever.
    pub timeout: Option<Duration>,
    /// How long [`Client::connect`] waits for a leader.
    pub connect_timeout: Duration,
    /// If none has answered by then, it succeeds all the same, and calls wait as in any outage.
    pub connect_later: bool,
    /// For attributes, entries, extents and inline data.
    pub cache_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        let (timeout, connect_timeout) = (Some(Duration::from_secs(60)), Duration::from_secs(8));
        Self { writeback: false, timeout, connect_timeout, connect_later: false, cache_bytes: 96 * MIB }
    }
}

/// What a client needs of the world.
pub struct Environment {
    pub network: Arc<dyn Network>,
    pub clock: Arc<dyn Clock>,
    /// For compressing, encrypting and hashing.
    pub threads: Threads,
    /// Must differ between clients.
    pub nonce: u128,
    /// Those of the network's certificate.
    pub rights: Rights,
}

/// One session with a cluster. Dropping it without [`Client::shut_down`] is as if the process had died.
pub struct Client {
    core: Arc<Core>,
    background: JoinSet<()>,
}

impl Client {
    /// Needs a tokio runtime, on which the client runs its background work.
    pub async fn connect(config: &ClientConfig, options: Options) -> Result<Self> {
        Self::connect_with(Upkeep::for_client(config, None), options).await
    }

    /// As [`Self::connect`]. `upkeep` says where renewed certificates and learnt addresses are kept.
    pub async fn connect_with(upkeep: impl Into<Arc<Upkeep>>, options: Options) -> Result<Self> {
        let upkeep: Arc<Upkeep> = upkeep.into();
        let failed = |error: &dyn Display| Error::Cluster(error.to_string());
        let (network, metas) = (upkeep.client().map_err(|error| failed(&error))?, upkeep.metas());
        let certified = upkeep.credential().certified().map_err(|error| failed(&error))?;
        // A login is short, and the commands that use it may all end before a renewal in the background would.
        let is_stale_login =
            certified.identity.rights.person.is_some() && certified.renewal_due() <= SystemClock.wall();
        if is_stale_login || certified.has_expired(SystemClock.wall()) {
            let renewed = upkeep.once(&LeaderLink::new(network.clone(), &metas)).await;
            renewed.or_else(|error| if options.connect_later { Ok(()) } else { Err(failed(&error)) })?;
        }
        let (clock, rights) = (Arc::new(SystemClock), certified.identity.rights);
        let world = Environment { network, clock, threads: Threads::Real, nonce: rand::random(), rights };
        let mut client = Self::connect_in(world, &metas, options).await?;
        let leader = client.core.leader.clone();
        client.background.spawn(async move { match upkeep.run(&leader).await {} });
        Ok(client)
    }

    pub async fn connect_in(world: Environment, metas: &[String], options: Options) -> Result<Self> {
        let (core, uploads) = Core::new(world, metas, options);
        let (began, limit) = (Instant::now(), core.options.connect_timeout);
        match core.open_session(limit).await {
            // Servers that turn it away end the wait early.
            Err(error) if core.options.connect_later && began.elapsed() >= limit => {
                tracing::warn!("going on without the servers for now: {error}");
            }
            opened => opened?,
        }
        let mut background = JoinSet::new();
        background.spawn(core.clone().keep_session());
        background.spawn(core.clone().send_log());
        background.spawn(core.clone().send_stripes(uploads));
        background.spawn(core.clone().keep_up());
        Ok(Self { core, background })
    }

    /// Says that a kernel caches what this client answers. Call it once, before any other method.
    pub fn serve_kernel(&self, kernel: Arc<dyn KernelCache>) {
        self.core.state.lock().cache.has_kernel = true;
        let _ = self.core.kernel.set(kernel);
    }

    pub fn rights(&self) -> Rights {
        self.core.rights
    }

    /// Whether the leader has given it a session.
    pub fn has_session(&self) -> bool {
        self.core.state.lock().session.id.is_some()
    }

    /// The clock on which [`Stat::valid_until`] is.
    pub fn now(&self) -> Moment {
        self.core.clock.now()
    }

    /// Sends everything, waiting up to `patience`, and ends the session so that nobody waits for its leases.
    pub async fn shut_down(&self, patience: Duration) -> Result<()> {
        let drained = self.core.drain(Some(patience)).await;
        self.core.close_session().await;
        drained
    }
}
