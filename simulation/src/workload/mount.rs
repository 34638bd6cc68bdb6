//! A client as a program sees it, with every call watched for errors and for a change of session.

use crate::network::Net;
use crate::process::Process;
use crate::{dice, journal};
use bytes::Bytes;
use dfs_client::{Client, Environment, Error, Handle, Options};
use dfs_common::MIB;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Kind, Name, NewInode};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// Owns everything, so that a client whose root is squashed can do what the others can.
pub const USER: u32 = 1000;

/// Why an operation stopped early.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error(transparent)]
    Failed(#[from] Error),
    #[error("the session was lost")]
    NewSession,
    /// It is a violation, unless the session was lost meanwhile.
    #[error("{0}")]
    Unexpected(String),
}

pub type Outcome<T = ()> = Result<T, Trouble>;

pub struct Mount {
    pub client: Client,
    pub process: Arc<Process>,
    /// A call has failed since the last [`Self::carry_on`].
    told_of_loss: AtomicBool,
    session: AtomicU32,
}

pub fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).expect("the workload's names are valid")
}

impl Mount {
    /// Tries until it succeeds.
    pub async fn connect(net: &Arc<Net>, process: &Arc<Process>, metas: &[String], options: &Options) -> Self {
        loop {
            let world = Environment {
                network: net.endpoint(process),
                clock: process.clone(),
                threads: process.threads(),
                nonce: rand::random(),
                rights: process.identity.rights,
            };
            // Giving up would leave a session behind for each attempt.
            let options = Options { connect_timeout: Duration::from_secs(600), ..options.clone() };
            if let Ok(client) = Client::connect_in(world, metas, options).await {
                let session = process.sessions().into();
                return Self { client, process: process.clone(), told_of_loss: false.into(), session };
            }
            tokio::time::sleep(dice::millis(500..=1000)).await;
        }
    }

    pub fn has_new_session(&self) -> bool {
        self.session.load(Relaxed) != self.process.sessions()
    }

    pub fn was_told_of_loss(&self) -> bool {
        self.told_of_loss.load(Relaxed)
    }

    pub fn carry_on(&self) {
        self.session.store(self.process.sessions(), Relaxed);
        self.told_of_loss.store(false, Relaxed);
    }

    /// For a call that changes nothing, or that must be made in any case.
    pub async fn call<T>(&self, call: impl Future<Output = dfs_client::Result<T>>) -> Outcome<T> {
        self.process.running().await;
        journal::count("calls");
        Ok(call.await.inspect_err(|_| self.told_of_loss.store(true, Relaxed))?)
    }

    /// Comes before each change, so that at most one is made between a loss and the look at what is left.
    pub async fn may_change(&self) -> Outcome {
        self.process.running().await;
        if self.has_new_session() { Err(Trouble::NewSession) } else { Ok(()) }
    }

    pub async fn find(&self, path: &str) -> Outcome<InodeId> {
        Ok(self.call(self.client.resolve(path.as_bytes())).await?.id)
    }

    pub async fn open(&self, inode: InodeId, writable: bool) -> Outcome<Handle> {
        Ok(self.call(self.client.open(inode, writable)).await?.handle)
    }

    pub async fn create(&self, dir: InodeId, text: &str) -> Outcome<Handle> {
        let (name, new) = (name(text), NewInode::new(Kind::File, 0o644, USER, USER));
        let (found, opened) = self.call(self.client.create(dir, Some(&name), &new, true)).await?;
        self.client.forget(found.stat.id, 1);
        Ok(opened.handle)
    }

    pub async fn make_directory(&self, dir: InodeId, text: &str) -> Outcome<InodeId> {
        let new = NewInode::new(Kind::Directory, 0o755, USER, USER);
        Ok(self.call(self.client.make(dir, &name(text), &new)).await?.stat.id)
    }

    /// As `close(2)`, after work on the file that ended in `outcome`.
    pub async fn close<T>(&self, handle: Handle, outcome: Outcome<T>) -> Outcome<T> {
        let flushed = self.call(self.client.flush(handle)).await;
        self.client.close(handle);
        outcome.and_then(|value| flushed.map(|()| value))
    }

    /// In one call.
    pub async fn read_all(&self, inode: InodeId) -> Outcome<Bytes> {
        let handle = self.open(inode, false).await?;
        let bytes = self.call(self.client.read(handle, 0, 4 * MIB)).await;
        self.close(handle, bytes).await
    }

    pub async fn list(&self, dir: InodeId) -> Outcome<Vec<(Name, InodeId)>> {
        let (mut entries, mut from) = (Vec::new(), 0);
        loop {
            let page = self.call(self.client.list(dir, from, 3)).await?;
            let Some(last) = page.last() else { return Ok(entries) };
            from = last.next;
            for listed in page {
                self.client.forget(listed.entry.inode, 1);
                entries.push((listed.name, listed.entry.inode));
            }
        }
    }
}
