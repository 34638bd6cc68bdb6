//! The whole state as a stream of chunks, in bounded memory.
//!
//! A snapshot is installed from a file that stays until the new state is durable, so a crash half-way is finished
//! at the next start.

use super::Types;
use super::stored::{Applied, Chunk};
use crate::state::keys;
use bytes::Bytes;
use dfs_common::data_folder::sync_parent;
use dfs_common::kv::{Edit, Kv};
use dfs_common::{MIB, codec};
use openraft::alias::SnapshotOf;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

const CHUNK_BYTES: usize = MIB;

/// Reading it may block. It ends with an empty chunk; one that ends otherwise was cut short.
pub type Chunks = Box<dyn Iterator<Item = io::Result<Chunk>> + Send>;

pub fn export(kv: Arc<dyn Kv>) -> io::Result<SnapshotOf<Types, Chunks>> {
    let (sender, chunks) = std::sync::mpsc::sync_channel(0);
    std::thread::Builder::new().name("snapshot".into()).spawn(move || {
        let (mut chunk, mut bytes) = (Chunk::new(), 0);
        let scanned = kv.scan(keys::APPLIED, keys::END, &mut |key, value| {
            chunk.push((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
            bytes += key.len() + value.len();
            if bytes < CHUNK_BYTES {
                return Ok(true);
            }
            bytes = 0;
            Ok(sender.send(Ok(std::mem::take(&mut chunk))).is_ok())
        });
        if !chunk.is_empty() {
            let _ = sender.send(Ok(chunk));
        }
        let _ = sender.send(scanned.map(|()| Chunk::new()));
    })?;
    describe(Box::new(chunks.into_iter()))
}

/// The first key says which log entry the state is from, so the description always matches the data.
fn describe(mut chunks: Chunks) -> io::Result<SnapshotOf<Types, Chunks>> {
    let first = chunks.next().unwrap_or_else(|| Err(cut_short()))?;
    let applied: Applied = match first.first() {
        Some((key, value)) if key == keys::APPLIED => codec::decode(value)?,
        _ => Applied::default(),
    };
    Ok(openraft::Snapshot { meta: applied.try_into()?, snapshot: Box::new([Ok(first)].into_iter().chain(chunks)) })
}

pub fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the snapshot is incomplete")
}

/// Chunks in a file: each is its length as a little-endian `u32`, its BLAKE3 hash, then its bytes.
pub struct ChunkFile(File);

impl ChunkFile {
    pub fn append(&mut self, chunk: &Chunk) -> io::Result<()> {
        let bytes = codec::encode(chunk);
        self.0.write_all(&[&(bytes.len() as u32).to_le_bytes()[..], blake3::hash(&bytes).as_bytes(), &bytes].concat())
    }

    fn next(&mut self) -> io::Result<Chunk> {
        let (mut len, mut hash, mut bytes) = ([0; 4], [0; 32], Vec::new());
        self.0.read_exact(&mut len)?;
        self.0.read_exact(&mut hash)?;
        (&self.0)
            .take(u64::from(u32::from_le_bytes(len)).min(codec::MAX_ENCODED_BYTES as u64))
            .read_to_end(&mut bytes)?;
        if blake3::hash(&bytes) != hash {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the snapshot file is damaged"));
        }
        Ok(codec::decode(&bytes)?)
    }

    pub fn into_snapshot(mut self) -> io::Result<SnapshotOf<Types, Chunks>> {
        io::Seek::rewind(&mut self.0)?;
        describe(Box::new(std::iter::repeat_with(move || self.next())))
    }
}

/// Where snapshots wait on their way in.
#[derive(Clone)]
pub struct Spool {
    folder: PathBuf,
    received: Arc<AtomicU64>,
}

impl Spool {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), received: Arc::default() }
    }

    /// A nameless file for a transfer, which may yet break off.
    pub fn scratch(&self) -> io::Result<ChunkFile> {
        let path = self.folder.join(format!("snapshot.{}.part", self.received.fetch_add(1, Ordering::Relaxed)));
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
        fs::remove_file(path).map(|()| ChunkFile(file))
    }

    fn installing(&self) -> PathBuf {
        self.folder.join("snapshot")
    }

    pub fn begin_install(&self, mut chunks: Chunks) -> io::Result<()> {
        let draft = self.installing().with_extension("new");
        let mut file = ChunkFile(File::create(&draft)?);
        loop {
            let chunk = chunks.next().unwrap_or_else(|| Err(cut_short()))?;
            file.append(&chunk)?;
            if chunk.is_empty() {
                break;
            }
        }
        file.0.sync_all()?;
        fs::rename(draft, self.installing())?;
        sync_parent(&self.installing())
    }

    pub fn finish_install(&self, kv: &dyn Kv) -> io::Result<()> {
        let mut file = match File::open(self.installing()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => ChunkFile(file?),
        };
        kv.write(vec![Edit::DeleteRange(keys::APPLIED.into(), keys::END.into())])?;
        loop {
            let chunk = file.next()?;
            if chunk.is_empty() {
                break;
            }
            kv.write(chunk.into_iter().map(|(key, value)| Edit::Put(key.into(), value.into())).collect())?;
        }
        kv.sync()?;
        fs::remove_file(self.installing())?;
        sync_parent(&self.installing())
    }
}
