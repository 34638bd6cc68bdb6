//! Files and trees whose shards are collected on the gateway's own disk, for as long as their servers take to appear.
//!
//! They end with the process. All spools together stay within the configured size, and one user's within half of it.

use crate::accounts::Account;
use crate::problem::{Answer, Problem};
use axum::http::StatusCode;
use dfs_client::paths::{Filesystem, escaped};
use dfs_client::{Gathered, Spool};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};

const MAX_PER_USER: usize = 16;
const MAX_IN_ALL: usize = 256;
const PASSES_AT_ONCE: usize = 4;
const WAIT_LIMIT: Duration = Duration::from_secs(7 * 86_400);
/// Once it is ready or has failed.
const KEPT_FOR: Duration = Duration::from_secs(2 * 86_400);
const LEAST_READY_PAUSE: Duration = Duration::from_secs(60);
const READY_REST_PER_WORK: u32 = 50;

/// A user's name, and when it was added.
type User = (String, i64);

fn user_of(account: &Account) -> User {
    (account.name.clone(), account.added)
}

#[derive(Clone)]
pub enum Stage {
    /// With the outcome of the last pass.
    Gathering(Option<Gathered>),
    Ready,
    Failed(String),
}

#[derive(Clone, PartialEq)]
pub struct Wish {
    pub share: Option<String>,
    pub path: PathBuf,
    pub name: std::ffi::OsString,
}

#[derive(Clone)]
pub struct Gathering {
    pub wish: Wish,
    pub stage: Stage,
    pub spool: Spool,
    pub spooled_bytes: u64,
    user: User,
    ended: Arc<Notify>,
}

pub struct Gatherings {
    folder: PathBuf,
    limit_bytes: u64,
    all: Mutex<BTreeMap<String, Gathering>>,
    turns: Semaphore,
}

fn missing() -> Problem {
    Problem::missing("this gateway gathers no such thing for you: it may have expired")
}

impl Gatherings {
    /// The folder is made at the first need. What an earlier process left there goes now.
    pub fn new(folder: PathBuf, limit_bytes: u64) -> Arc<Self> {
        let gatherings = Self { folder, limit_bytes, all: Mutex::default(), turns: Semaphore::new(PASSES_AT_ONCE) };
        gatherings.clear();
        Arc::new(gatherings)
    }

    pub fn clear(&self) {
        std::mem::take(&mut *self.all.lock()).values().for_each(|old| old.ended.notify_one());
        let _ = std::fs::remove_dir_all(&self.folder);
    }

    pub fn list(&self, account: &Account) -> Vec<(String, Gathering)> {
        let (all, user) = (self.all.lock(), user_of(account));
        all.iter().filter(|(_, one)| one.user == user).map(|(id, one)| (id.clone(), one.clone())).collect()
    }

    pub fn get(&self, account: &Account, id: &str) -> Answer<Gathering> {
        self.all.lock().get(id).filter(|found| found.user == user_of(account)).cloned().ok_or_else(missing)
    }

    pub fn remove(&self, account: &Account, id: &str) -> Answer<()> {
        self.get(account, id)?.ended.notify_one();
        self.all.lock().remove(id);
        Ok(())
    }

    fn room(&self, all: &BTreeMap<String, Gathering>, user: &User) -> u64 {
        let used: u64 = all.values().map(|one| one.spooled_bytes).sum();
        let theirs: u64 = all.values().filter(|one| one.user == *user).map(|one| one.spooled_bytes).sum();
        self.limit_bytes.saturating_sub(used).min((self.limit_bytes / 2).saturating_sub(theirs))
    }

    fn too_large(room: u64) -> String {
        format!("the gateway's spool has room for only {room} more bytes of yours; its flag --spool-size sets that")
    }

    fn charge(&self, id: &str, bytes: u64) -> Result<(), String> {
        let mut all = self.all.lock();
        let room = all.get(id).map_or(0, |found| self.room(&all, &found.user));
        let found = all.get_mut(id).filter(|_| bytes <= room).ok_or_else(|| Self::too_large(room))?;
        found.spooled_bytes += bytes;
        Ok(())
    }

    /// `bytes` is what it is expected to need. Returns its id.
    pub fn start(self: &Arc<Self>, account: &Account, fs: Filesystem, wish: Wish, bytes: u64) -> Answer<String> {
        let (mut all, user) = (self.all.lock(), user_of(account));
        let theirs = || all.iter().filter(|(_, one)| one.user == user);
        let is_same = |one: &Gathering| one.wish == wish && matches!(one.stage, Stage::Gathering(_));
        if let Some((id, _)) = theirs().find(|(_, one)| is_same(one)) {
            return Ok(id.clone());
        } else if theirs().count() >= MAX_PER_USER || all.len() >= MAX_IN_ALL {
            let text = format!("a gateway gathers up to {MAX_PER_USER} things for a user and {MAX_IN_ALL} in all");
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, text));
        } else if bytes > self.room(&all, &user) {
            return Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, Self::too_large(self.room(&all, &user))));
        }
        // They sort by age.
        let id = format!("{:010x}{:016x}", crate::records::now(), rand::random::<u64>());
        let spool = Spool::open(self.folder.clone()).and_then(|_| Spool::open(self.folder.join(&id)));
        let spool =
            spool.map_err(|error| Problem::unavailable(format!("cannot make {}: {error}", escaped(&self.folder))))?;
        let (meter, charged) = (Arc::downgrade(self), id.clone());
        let spool = spool.metered(move |bytes| meter.upgrade().map_or(Ok(()), |all| all.charge(&charged, bytes)));
        let new =
            Gathering { wish, stage: Stage::Gathering(None), spool, spooled_bytes: 0, user, ended: Arc::default() };
        all.insert(id.clone(), new.clone());
        tokio::spawn(self.clone().keep(id.clone(), fs, new));
        Ok(id)
    }

    async fn keep(self: Arc<Self>, id: String, fs: Filesystem, Gathering { wish, spool, ended, .. }: Gathering) {
        let empty = || {
            let folder = spool.folder().to_owned();
            tokio::task::spawn_blocking(move || std::fs::remove_dir_all(folder))
        };
        let life = async {
            let stage = match timeout(WAIT_LIMIT, self.gather(&id, &fs, &wish, &spool)).await {
                Ok(Ok(())) => Stage::Ready,
                Ok(Err(problem)) => Stage::Failed(problem.to_string()),
                Err(_) => Stage::Failed("its servers did not appear within a week".into()),
            };
            if matches!(stage, Stage::Failed(_)) {
                let _ = empty().await;
                self.change(&id, |found| found.spooled_bytes = 0);
            }
            let is_ready = matches!(stage, Stage::Ready);
            self.change(&id, |found| found.stage = stage);
            match is_ready {
                true => drop(timeout(KEPT_FOR, self.keep_up(&id, &fs, &wish, &spool)).await),
                false => sleep(KEPT_FOR).await,
            }
        };
        tokio::select! {
            () = life => {}
            () = ended.notified() => {}
        }
        self.all.lock().remove(&id);
        // A shard that was being written may land during the first try.
        if !matches!(empty().await, Ok(Ok(()))) {
            let _ = empty().await;
        }
    }

    fn change(&self, id: &str, change: impl FnOnce(&mut Gathering)) {
        self.all.lock().get_mut(id).map(change);
    }

    async fn gather(&self, id: &str, fs: &Filesystem, wish: &Wish, spool: &Spool) -> Answer<()> {
        loop {
            let (turn, began) = (self.turns.acquire().await, Instant::now());
            match fs.gather(&wish.path, spool).await {
                Ok(Gathered { missing: 0, .. }) => return Ok(()),
                Ok(gathered) => self.change(id, |found| found.stage = Stage::Gathering(Some(gathered))),
                Err(error) if error.is_outage() => {}
                Err(error) => return Err(error.into()),
            }
            drop(turn);
            sleep(Gathered::pause_after(began.elapsed())).await;
        }
    }

    /// The files may change, and jobs may move their bytes to other stripes. After an error, what is there stays.
    async fn keep_up(&self, id: &str, fs: &Filesystem, wish: &Wish, spool: &Spool) {
        let mut work = Duration::ZERO;
        loop {
            sleep((work * READY_REST_PER_WORK).max(LEAST_READY_PAUSE)).await;
            let (_turn, began) = (self.turns.acquire().await, Instant::now());
            if let Ok(gathered) = fs.gather(&wish.path, spool).await {
                let stage = if gathered.missing == 0 { Stage::Ready } else { Stage::Gathering(Some(gathered)) };
                self.change(id, |found| found.stage = stage);
            }
            work = began.elapsed();
        }
    }
}
