//! Who has a sheet open, and in which cell. Each gateway keeps its own people in a file of `present/`, for the others.

use super::store::{Folder, reading, unless_missing};
use crate::problem::{Answer, Problem};
use axum::extract::ws::Utf8Bytes;
use dfs_client::paths::File;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::watch;

const MAX_PEOPLE: usize = 200;
pub const MAX_CELL_BYTES: usize = 100;
const MAX_FILE_BYTES: u64 = 256 << 10;
const ANNOUNCE_EVERY: Duration = Duration::from_millis(100);
const EXCHANGE_EVERY: Duration = Duration::from_millis(250);
const HEARTBEAT: Duration = Duration::from_secs(3);
/// A gateway whose file has not changed for this long has died.
const SILENCE_LIMIT: Duration = Duration::from_secs(12);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Person {
    pub id: u32,
    pub name: String,
    /// `ROW:COLUMN`.
    pub cell: Option<String>,
}

struct Peer {
    bytes: Vec<u8>,
    changed: Instant,
}

#[derive(Default)]
pub struct Presence {
    here: Mutex<BTreeMap<u32, Person>>,
    elsewhere: Mutex<Vec<Person>>,
    has_other_gateways: AtomicBool,
    /// The message that lists everyone.
    pub message: watch::Sender<Utf8Bytes>,
}

pub struct Visit<'a> {
    presence: &'a Presence,
    pub id: u32,
}

impl Visit<'_> {
    pub fn move_to(&self, cell: Option<String>) {
        self.presence.here.lock().entry(self.id).and_modify(|person| person.cell = cell);
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.presence.here.lock().remove(&self.id);
    }
}

impl Presence {
    pub fn arrive(&self, name: &str) -> Answer<Visit<'_>> {
        let (mut here, id) = (self.here.lock(), rand::random());
        if here.len() >= MAX_PEOPLE {
            return Err(Problem::unavailable(format!("{MAX_PEOPLE} people have this sheet open: try again later")));
        }
        here.insert(id, Person { id, name: name.into(), cell: None });
        Ok(Visit { presence: self, id })
    }

    pub fn has_other_gateways(&self) -> bool {
        self.has_other_gateways.load(Relaxed)
    }

    fn own(&self) -> Vec<Person> {
        self.here.lock().values().cloned().collect()
    }

    pub async fn run(&self, folder: &Folder, ending: impl Future<Output = ()>) {
        let name = format!("{:016x}", rand::random::<u64>());
        let exchange = async {
            loop {
                if let Err(problem) = self.keep_exchanging(folder, &name).await {
                    tracing::debug!("cannot tell other gateways who is in sheet {}: {problem}", folder.id);
                }
                tokio::time::sleep(HEARTBEAT).await;
            }
        };
        tokio::select! {
            () = self.keep_announcing() => {}
            () = exchange => {}
            () = ending => {}
        }
        let _ = folder.store.fs.remove(folder.path("present").join(name)).await;
    }

    async fn keep_announcing(&self) {
        let mut announced = Vec::new();
        loop {
            let everyone = [self.own(), self.elsewhere.lock().clone()].concat();
            if everyone != announced {
                self.message.send_replace(serde_json::json!({ "present": everyone }).to_string().into());
                announced = everyone;
            }
            tokio::time::sleep(ANNOUNCE_EVERY).await;
        }
    }

    async fn keep_exchanging(&self, folder: &Folder, name: &str) -> Answer<()> {
        let file = folder.store.create(&folder.path("present").join(name)).await?;
        let (mut peers, mut written) = (HashMap::new(), None::<(Instant, Vec<Person>)>);
        loop {
            let own = self.own();
            let is_due = |(at, people): &(Instant, _)| {
                at.elapsed() >= HEARTBEAT || (*people != own && self.has_other_gateways())
            };
            if written.as_ref().is_none_or(is_due) {
                Self::write(&file, &own).await?;
                written = Some((Instant::now(), own));
            }
            peers = self.read_others(folder, name, peers).await?;
            tokio::time::sleep(EXCHANGE_EVERY).await;
        }
    }

    async fn write(file: &File, people: &[Person]) -> Answer<()> {
        if file.stat().await?.links == 0 {
            return Err(Problem::unavailable("another gateway has taken this one for dead"));
        }
        file.write_at(0, &serde_json::to_vec(&(rand::random::<u32>(), people)).map_err(Problem::unavailable)?).await?;
        Ok(file.sync().await?)
    }

    async fn read_others(
        &self,
        folder: &Folder,
        own: &str,
        mut known: HashMap<OsString, Peer>,
    ) -> Answer<HashMap<OsString, Peer>> {
        let (fs, dir, mut peers, mut people) = (&folder.store.fs, folder.path("present"), HashMap::new(), Vec::new());
        for entry in folder.store.list(&dir).await?.into_iter().filter(|entry| entry.name != own) {
            let Some(file) = unless_missing(fs.open(dir.join(&entry.name), reading()).await)? else { continue };
            let bytes = file.read_up_to(MAX_FILE_BYTES).await?;
            let peer = known.remove(&entry.name).filter(|peer| peer.bytes == bytes);
            let peer = peer.unwrap_or(Peer { bytes, changed: Instant::now() });
            if peer.changed.elapsed() > SILENCE_LIMIT {
                unless_missing(fs.remove(dir.join(&entry.name)).await)?;
                continue;
            }
            let listed = serde_json::Deserializer::from_slice(&peer.bytes).into_iter::<(u32, Vec<Person>)>().next();
            people.extend(listed.and_then(Result::ok).into_iter().flat_map(|(_, people)| people));
            peers.insert(entry.name, peer);
        }
        self.has_other_gateways.store(!peers.is_empty(), Relaxed);
        *self.elsewhere.lock() = people;
        Ok(peers)
    }
}
