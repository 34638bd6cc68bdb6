//! Files by path, without a mount. This module is the crate's stable interface.
//!
//! ```no_run
//! use dfs_client::paths::{Filesystem, OpenOptions};
//!
//! # async fn log_a_line() -> dfs_client::paths::Result<()> {
//! let fs = Filesystem::connect("/etc/dfs/client.toml").await?;
//! let log = fs.open("/events.log", OpenOptions::new().write(true).create(true)).await?;
//! log.append(b"started\n").await?;
//! log.close().await?;
//! fs.close().await
//! # }
//! ```
//!
//! - **Paths** are bytes. They start at the credential's top directory, with or without a leading `/`, and so do
//!   absolute symlinks. `..` of the top is the top, so nothing leads out of a confined subtree.
//! - **Permissions** are checked for an [`Identity`], as a kernel checks them on a mount.
//! - **A change to a name** is durable when its call returns; written bytes are at [`File::sync`] or [`File::close`].
//!   Every mount and every other client sees either at once.
//! - **Futures** are `Send`, need a tokio runtime, and are safe to drop. A change that has been made stays made.

mod direct;
mod drafts;
mod error;
mod file;
mod gathering;
mod identity;
mod listing;
mod login;
mod metadata;
mod names;
mod open;
mod removal;
mod resolve;
mod serving;
mod swapping;
mod transfer;
#[doc(hidden)]
pub mod trees;
mod xattrs;

pub use error::{Error, Result, escaped};
pub use file::{File, Lock};
pub use identity::Identity;
pub use listing::{Entry, Listing};
pub use login::{Cluster, Login};
pub use metadata::{Kind, Metadata};
pub use open::OpenOptions;
pub use transfer::{Tally, TransferOptions};

use crate::{Client, Options};
use dfs_common::config::{self, ClientConfig, ConfigError};
use dfs_common::ids::InodeId;
use dfs_common::trust::Upkeep;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// Begins the name of a file on its way into or out of its place.
#[doc(hidden)]
pub const PARTIAL_PREFIX: &str = ".dfs-partial-";

fn new_partial_name() -> String {
    format!("{PARTIAL_PREFIX}{:032x}", rand::random::<u128>())
}

/// How to connect.
#[derive(Clone, Debug, Default)]
pub struct ConnectOptions(Options);

impl ConnectOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long a call waits out an outage before it fails: 60 s by default, and for ever with `None`.
    #[must_use]
    pub fn timeout(self, timeout: Option<Duration>) -> Self {
        Self(Options { timeout, ..self.0 })
    }
}

/// A session with a cluster, and the identity that acts in it. Clones share the session and its cache.
///
/// End it with [`Self::close`]. Merely dropping it is like a crash: unsent writes are lost, and others wait up to 9 s
/// for the files that it was using.
#[derive(Clone)]
pub struct Filesystem {
    client: Arc<Client>,
    identity: Arc<Identity>,
    /// Removals under one number, other than 0, are undone together.
    command: u32,
    /// Where paths start.
    top: InodeId,
    /// Whom the history and the trash name, if not the identity.
    visitor: Option<u32>,
    /// Reads look here first.
    spool: Option<crate::Spool>,
}

impl Filesystem {
    /// Connects with a client configuration, such as `/etc/dfs/client.toml`, and acts as this process's user.
    ///
    /// Any one of its metadata servers is enough. The session follows a change of leader with its open files and
    /// locks, and renews its certificate.
    pub async fn connect(config: impl AsRef<Path>) -> Result<Self> {
        Self::connect_with(config, ConnectOptions::new()).await
    }

    /// As [`Self::connect`], with other than the default options.
    pub async fn connect_with(config: impl AsRef<Path>, options: ConnectOptions) -> Result<Self> {
        let path = config.as_ref();
        let config: ClientConfig = config::load(path).map_err(|error| match error {
            ConfigError::Unreadable { cause, .. } => Error::local(path, cause),
            ConfigError::Invalid { line, problem, .. } => {
                Error::local(path, error::Cause::new(libc::EINVAL, format!("line {line}: {problem}")))
            }
        })?;
        let client = Client::connect_with(Upkeep::for_client(&config, Some(path)), options.0).await;
        Ok(Self::over(Arc::new(client.map_err(|error| Error::local(path, error))?)))
    }

    /// For this workspace's own programs, and no part of the stable interface. The client must not be in writeback mode.
    #[doc(hidden)]
    pub fn over(client: Arc<Client>) -> Self {
        let (identity, top) = (Arc::new(Identity::of_process().under(client.rights())), client.rights().top);
        Self { identity, client, command: 0, top, visitor: None, spool: None }
    }

    /// The same session, acting as someone else. It costs no request.
    ///
    /// The credential's limits still hold: under one that squashes root, uid 0 acts as 65534, and a login always acts
    /// as its own user.
    #[must_use]
    pub fn acting_as(&self, identity: Identity) -> Self {
        Self { identity: Arc::new(identity.under(self.client.rights())), ..self.clone() }
    }

    /// The same session, for one command: the trash undoes its removals together, and apart from any other's.
    #[doc(hidden)]
    #[must_use]
    pub fn for_one_command(&self) -> Self {
        Self { command: rand::random_range(1..=u32::MAX), ..self.clone() }
    }

    /// Makes everything durable and ends the session, for all clones and open files.
    ///
    /// It fails if anything was lost that no earlier call has reported.
    pub async fn close(self) -> Result<()> {
        let patience = self.client.core.options.timeout.unwrap_or(Duration::MAX);
        self.client.shut_down(patience).await.map_err(|error| Error::remote(Path::new("/"), error))
    }
}

impl std::fmt::Debug for Filesystem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Filesystem").field("identity", &self.identity).finish_non_exhaustive()
    }
}
