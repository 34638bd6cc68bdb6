//! The whole state as a stream of chunks, in bounded memory.
//!
//! An incoming snapshot is staged in the log's store, and stays there until the new state is durable, so a crash
//! half-way through installing it is finished at the next start.

use super::Types;
use super::stored::Applied;
use crate::state::keys;
use dfs_common::codec;
use dfs_common::kv::{Chunk, Edit, Export, Kv};
use openraft::alias::SnapshotOf;
use std::io;
use std::sync::Arc;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// In the state's store, before all that is replicated. While it is there, the state is a mix of two.
const INSTALLING: &[u8] = b"\x01installing";

pub type Snapshot = SnapshotOf<Types, Export>;

pub fn export(state: Arc<dyn Kv>) -> io::Result<Export> {
    state.export(keys::APPLIED, keys::END)
}

/// The first key says which log entry the state is from, so the description always matches the data.
pub fn describe(mut chunks: Export) -> io::Result<Snapshot> {
    let first = chunks.next().transpose()?;
    let applied: Applied = match first.as_ref().and_then(|chunk| chunk.first()) {
        Some((key, value)) if key == keys::APPLIED => codec::decode(value)?,
        _ => Applied::default(),
    };
    Ok(Snapshot { meta: applied.try_into()?, snapshot: Box::new(first.map(Ok).into_iter().chain(chunks)) })
}

pub fn is_installing(state: &dyn Kv) -> io::Result<bool> {
    Ok(state.get(INSTALLING)?.is_some())
}

/// Replaces the state, durably.
pub fn install(state: &dyn Kv, mut chunks: impl Iterator<Item = io::Result<Chunk>>) -> io::Result<()> {
    let wipe = Edit::DeleteRange(keys::APPLIED.into(), keys::END.into());
    state.write(vec![Edit::Put(INSTALLING.into(), Vec::new()), wipe])?;
    for chunk in &mut chunks {
        state.write(chunk?.into_iter().map(|(key, value)| Edit::Put(key.into(), value.into())).collect())?;
    }
    state.write(vec![Edit::Delete(INSTALLING.into())])?;
    state.sync()
}

fn key(number: u64) -> Vec<u8> {
    [&b"s"[..], &number.to_be_bytes()].concat()
}

/// The staged chunks, of which the last is empty.
fn staged(log: Arc<dyn Kv>) -> impl Iterator<Item = io::Result<Chunk>> + Send {
    let incomplete = || io::Error::new(io::ErrorKind::InvalidData, "the staged snapshot is incomplete");
    let chunks = (0..).map(move |number| log.load::<Chunk>(&key(number))?.ok_or_else(incomplete));
    chunks.take_while(|chunk| !chunk.as_ref().is_ok_and(Vec::is_empty))
}

/// Where snapshots wait on their way in, one at a time. Its methods block, but for [`Self::turn`].
#[derive(Clone)]
pub struct Staging {
    log: Arc<dyn Kv>,
    state: Arc<dyn Kv>,
    turn: Arc<Mutex<()>>,
}

impl Staging {
    /// Finishes an install that a crash interrupted.
    pub fn open(log: Arc<dyn Kv>, state: Arc<dyn Kv>) -> io::Result<Self> {
        if is_installing(&*state)? {
            install(&*state, staged(log.clone()))?;
        }
        let staging = Self { log, state, turn: Arc::default() };
        staging.clear().map(|()| staging)
    }

    pub async fn turn(&self) -> Turn {
        Turn { staging: self.clone(), chunks: 0, _guard: self.turn.clone().lock_owned().await }
    }

    fn clear(&self) -> io::Result<()> {
        if is_installing(&*self.state)? {
            return Err(io::Error::other("the last snapshot could not be installed"));
        } else if self.log.get(&key(0))?.is_none() {
            return Ok(());
        }
        // Or a crash could bring back a state that still needs the chunks.
        self.state.sync()?;
        self.log.write(vec![Edit::DeleteRange(key(0), key(u64::MAX))])
    }
}

/// The right to use the staging area. Its methods block.
pub struct Turn {
    staging: Staging,
    chunks: u64,
    _guard: OwnedMutexGuard<()>,
}

impl Turn {
    pub fn clear(&self) -> io::Result<()> {
        self.staging.clear()
    }

    pub fn add(&mut self, chunk: &Chunk) -> io::Result<()> {
        if self.chunks == 0 {
            self.clear()?;
        }
        self.chunks += 1;
        self.staging.log.write(vec![Edit::Put(key(self.chunks - 1), codec::encode(chunk))])
    }

    /// The turn lasts until the snapshot is dropped.
    pub fn into_snapshot(self) -> io::Result<Snapshot> {
        self.staging.log.sync()?;
        describe(Box::new(staged(self.staging.log.clone()).inspect(move |_| {
            let _held = &self;
        })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dfs_common::kv::MemoryKv;

    fn chunk(key: &'static str) -> Chunk {
        vec![(key.into(), "value".into())]
    }

    async fn staged_over_an_old_state(chunks: &[Chunk]) -> (Arc<dyn Kv>, Arc<dyn Kv>, Turn) {
        let (log, state): (Arc<dyn Kv>, Arc<dyn Kv>) = (Arc::new(MemoryKv::default()), Arc::new(MemoryKv::default()));
        install(&*state, [Ok(chunk("old"))].into_iter()).unwrap();
        let mut turn = Staging::open(log.clone(), state.clone()).unwrap().turn().await;
        chunks.iter().for_each(|chunk| turn.add(chunk).unwrap());
        (log, state, turn)
    }

    fn contents(state: Arc<dyn Kv>) -> Chunk {
        export(state).unwrap().flat_map(Result::unwrap).collect()
    }

    #[tokio::test]
    async fn an_interrupted_install_is_finished_at_the_next_start() {
        let (log, state, turn) = staged_over_an_old_state(&[chunk("a"), chunk("b"), Chunk::new()]).await;
        let first = turn.into_snapshot().unwrap().snapshot.take(1);
        install(&*state, first.chain([Err(io::Error::other("crash"))])).unwrap_err();
        Staging::open(log.clone(), state.clone()).unwrap();
        assert_eq!(contents(state), [chunk("a"), chunk("b")].concat());
        assert_eq!(log.get(&key(0)).unwrap(), None);
    }

    #[tokio::test]
    async fn an_interrupted_transfer_leaves_the_state_as_it_was() {
        let (log, state, _) = staged_over_an_old_state(&[chunk("a")]).await;
        Staging::open(log.clone(), state.clone()).unwrap();
        assert_eq!(contents(state), chunk("old"));
        assert_eq!(log.get(&key(0)).unwrap(), None);
    }
}
