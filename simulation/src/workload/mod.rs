//! What the clients do: one call at a time each, on the shared files and in a home directory of their own.

mod home;
pub mod keepsakes;
mod mount;
mod policies;
mod shared;

pub use mount::{Mount, Outcome, Trouble, USER, name};

use crate::history::{Fate, History, SharedFile};
use crate::model::{Listing, Model};
use crate::{dice, journal};
use dfs_client::{Error, Options};
use dfs_common::KIB;
use dfs_common::ids::InodeId;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::sleep;

/// Just too long to be inline.
const STRIPE_BYTES: usize = 65 * KIB;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Work,
    Rest,
    Finish,
}

/// A client's program. What it remembers outlives the client's crashes, as a user's expectations do.
pub struct Worker {
    number: usize,
    pub options: Options,
    /// The faults stay within what the cluster promises to hide.
    no_call_may_fail: bool,
    history: Arc<Mutex<History>>,
    model: Model,
    /// By name.
    snapshots: Vec<(String, Listing)>,
    /// Unacknowledged changes may be gone, since the client has crashed or has reported a loss.
    loss_allowed: bool,
    shared_percent: u32,
    /// Of its steps, those that change its policy.
    policy_percent: u32,
}

impl Worker {
    /// Even numbers are in the default mode, and odd ones in writeback mode.
    pub fn new(number: usize, no_call_may_fail: bool, history: &Arc<Mutex<History>>) -> Self {
        let writeback = number % 2 == 1;
        // A writeback client that gives up on a stripe drops later changes, and says so only at its next sync.
        let timeout = if writeback { None } else { Some(if no_call_may_fail { 60 } else { dice::one_of([3, 60]) }) };
        let options = Options {
            writeback,
            timeout: timeout.map(Duration::from_secs),
            cache_bytes: dice::one_of([256 * KIB, Options::default().cache_bytes]),
            ..Options::default()
        };
        let (history, shared_percent) = (history.clone(), dice::one_of([30, 60, 90]));
        Self {
            number,
            options,
            no_call_may_fail,
            history,
            model: Model::default(),
            snapshots: Vec::new(),
            loss_allowed: false,
            shared_percent,
            policy_percent: dice::one_of([0, 8]),
        }
    }

    /// Makes the shared files, and the homes of so many clients.
    pub async fn prepare(&mut self, mount: &Mount, clients: usize) -> Outcome {
        if dice::percent(50) {
            policies::set_any(mount, InodeId::ROOT).await?;
        }
        for number in 0..clients {
            let home = mount.make_directory(InodeId::ROOT, &format!("home{number}")).await?;
            mount.make_directory(home, "0").await?;
            mount.make_directory(home, "1").await?;
        }
        let shared = mount.make_directory(InodeId::ROOT, "shared").await?;
        for file in SharedFile::ALL {
            mount.close(mount.create(shared, file.name()).await?, Ok(())).await?;
            self.write_shared(mount, file).await?;
        }
        mount.call(mount.client.sync_all()).await?;
        self.acknowledge();
        Ok(())
    }

    pub fn note_crash(&mut self) {
        self.loss_allowed = true;
    }

    /// Works until told to finish, and then makes everything durable.
    pub async fn work(&mut self, mount: &Mount, pace: &watch::Receiver<Pace>) {
        self.take_stock(mount).await;
        let mut pace = pace.clone();
        loop {
            if dice::percent(40) {
                sleep(dice::millis(0..=2000)).await;
            }
            if !pace.wait_for(|pace| *pace != Pace::Rest).await.is_ok_and(|pace| *pace == Pace::Work) {
                break;
            }
            let outcome = match (dice::percent(self.shared_percent), dice::one_of(SharedFile::ALL)) {
                _ if dice::percent(15) => self.use_keepsakes(mount).await,
                _ if dice::percent(self.policy_percent) => self.change_policy(mount).await,
                (true, file) if dice::percent(50) => self.write_shared(mount, file).await,
                (true, file) => self.read_shared(mount, file).await,
                (false, _) => self.use_home(mount).await,
            };
            match outcome.and(if mount.has_new_session() { Err(Trouble::NewSession) } else { Ok(()) }) {
                Ok(()) if self.options.writeback => {}
                Ok(()) => self.acknowledge(),
                Err(trouble) => {
                    self.judge(mount, &trouble);
                    self.take_stock(mount).await;
                }
            }
        }
        self.take_stock(mount).await;
    }

    fn acknowledge(&mut self) {
        self.model.acknowledge();
        self.history.lock().settle(self.number, Fate::Acknowledged);
    }

    /// Follows a change to an open file, at times with a sync or a while in which the change stays buffered.
    async fn after_change(&mut self, mount: &Mount, handle: dfs_client::Handle) -> Outcome {
        if dice::percent(15) {
            sleep(dice::millis(0..=1500)).await;
        }
        if dice::percent(25) {
            mount.call(mount.client.sync(handle)).await?;
            journal::event(format_args!("client{} has synced", self.number));
            self.acknowledge();
        }
        Ok(())
    }

    fn judge(&self, mount: &Mount, trouble: &Trouble) {
        let number = self.number;
        journal::event(format_args!("client{number}: {trouble}"));
        journal::count(if mount.has_new_session() { "sessions lost" } else { "calls failed" });
        let is_wrong = matches!(trouble, Trouble::Unexpected(_) | Trouble::Failed(Error::Refused(_) | Error::NoSpace));
        if self.no_call_may_fail {
            journal::violation(format_args!("not available: client{number}: {trouble}"));
        } else if is_wrong && !mount.has_new_session() {
            journal::violation(format_args!("not honest: client{number}: {trouble}"));
        }
    }

    /// Waits until nothing is on its way, and compares the home with the model. If no call has reported a loss by
    /// then, there must have been none.
    async fn take_stock(&mut self, mount: &Mount) {
        let found = loop {
            let synced = mount.call(mount.client.sync_all()).await;
            self.loss_allowed |= mount.was_told_of_loss();
            if self.loss_allowed {
                self.history.lock().settle(self.number, Fate::Doubtful);
            } else {
                self.acknowledge();
            }
            mount.carry_on();
            match async {
                synced?;
                self.survey_home(mount).await
            }
            .await
            {
                Ok(found) => break found,
                Err(trouble) => self.judge(mount, &trouble),
            }
            sleep(RETRY_PAUSE).await;
        };
        match self.model.resume_from(&found) {
            Ok(0) => {}
            Ok(_) => journal::count("unacknowledged changes lost"),
            Err(problem) => journal::violation(format_args!("not durable: home{}: {problem}", self.number)),
        }
        self.loss_allowed = false;
    }

    /// Checks the home through another client, once this one has finished.
    pub async fn audit_home(&mut self, mount: &Mount) -> Outcome {
        self.check_snapshots(mount).await?;
        let found = self.survey_home(mount).await?;
        let resumed = self.model.resume_from(&found).map(drop);
        resumed.map_err(|problem| Trouble::Unexpected(format!("not durable: home{}: {problem}", self.number)))
    }
}
