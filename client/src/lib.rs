//! The dfs filesystem as a library.
//!
//! A [`Client`] caches inodes under leases. It makes every change itself, under exclusive leases and by the same
//! rules as the server, and then sends it through an ordered log. File data goes straight to the block servers.
//!
//! All of a client's bookkeeping is behind one lock, which is never held across a wait. Every async method is safe
//! to cancel; a change that has been made stays made, and is still sent.

mod api;
mod cache;
mod committer;
mod core;
mod credit;
mod dirty;
mod error;
mod handles;
mod kernel;
mod op_log;
mod session;
mod state;
mod stripes;

pub use api::{Found, Listed, Opened, Seek, ShortRead, Stat, StripeInfo, WriteAt, WriteMode, Written};
pub use error::{Error, Result};
pub use handles::Handle;
pub use kernel::{KernelCache, Stale};

use crate::core::Core;
use dfs_common::MIB;
use dfs_common::clock::{Clock, Moment, SystemClock};
use dfs_common::config::ClientConfig;
use dfs_common::net::{Network, Quic};
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;

#[derive(Clone, Debug)]
pub struct Options {
    /// Only `sync` waits for the servers; all else is sent within a second, in order.
    pub writeback: bool,
    /// How long a call waits out an outage. `None` is for ever.
    pub timeout: Option<Duration>,
    /// How long [`Client::connect`] waits for a leader.
    pub connect_timeout: Duration,
    /// For attributes, entries, extents and inline data.
    pub cache_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        let (timeout, connect_timeout) = (Some(Duration::from_secs(60)), Duration::from_secs(8));
        Self { writeback: false, timeout, connect_timeout, cache_bytes: 96 * MIB }
    }
}

/// What a client needs of the world.
pub struct Environment {
    pub network: Arc<dyn Network>,
    pub clock: Arc<dyn Clock>,
    /// Must differ between clients.
    pub nonce: u128,
}

/// One session with a cluster. Dropping it without [`Client::shut_down`] is as if the process had died.
pub struct Client {
    core: Arc<Core>,
    _background: JoinSet<()>,
}

impl Client {
    /// Needs a tokio runtime, on which the client runs its background work.
    pub async fn connect(config: &ClientConfig, options: Options) -> Result<Self> {
        let network = Quic::client(&config.credential).map_err(|error| Error::Cluster(error.to_string()))?;
        let world = Environment { network: Arc::new(network), clock: Arc::new(SystemClock), nonce: rand::random() };
        Self::connect_in(world, &config.metas, options).await
    }

    pub async fn connect_in(world: Environment, metas: &[String], options: Options) -> Result<Self> {
        let (core, uploads) = Core::new(world, metas, options);
        core.open_session(core.options.connect_timeout).await?;
        let mut background = JoinSet::new();
        background.spawn(core.clone().keep_session());
        background.spawn(core.clone().send_log());
        background.spawn(core.clone().send_stripes(uploads));
        background.spawn(core.clone().keep_up());
        Ok(Self { core, _background: background })
    }

    /// Says that a kernel caches what this client answers. Call it once, before any other method.
    pub fn serve_kernel(&self, kernel: Arc<dyn KernelCache>) {
        self.core.state.lock().cache.has_kernel = true;
        let _ = self.core.kernel.set(kernel);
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
