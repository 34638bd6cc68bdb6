//! A file on its way, under a hidden name beside its place.
//!
//! Just past the source's size it has a bookmark: how many bytes are durable, and a hash of that number with the
//! source's version. So a bookmark that is torn, or is for another source or an older version, counts for nothing.

use super::side::{Attributes, Side, Stream};
use crate::paths::error::Cause;
use crate::paths::{Error, Metadata, PARTIAL_PREFIX, Result};
use bytes::Bytes;
use dfs_common::clock::Timestamp;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const BOOKMARK_BYTES: usize = 8 + blake3::OUT_LEN;

/// The hidden name beside `path`. Those for different `purpose`s differ.
pub fn beside(path: &Path, purpose: &OsStr) -> PathBuf {
    let name = path.file_name().unwrap_or_default();
    let hash = blake3::hash(&[name.as_bytes(), b"/", purpose.as_bytes()].concat());
    path.with_file_name(format!("{PARTIAL_PREFIX}{}", &hash.to_hex()[..32]))
}

pub fn is_partial(name: &OsStr) -> bool {
    let hash = name.as_bytes().strip_prefix(PARTIAL_PREFIX.as_bytes());
    hash.is_some_and(|hash| hash.len() == 32 && hash.iter().all(u8::is_ascii_hexdigit))
}

/// It differs after any change to a file, even one that puts the modification time back.
pub fn version(file: &Metadata) -> Vec<u8> {
    let [modified, changed] = [file.modified, file.changed].map(Timestamp::from);
    let times = [modified, changed].into_iter().flat_map(|time| [time.seconds as u64, time.nanos.into()]);
    [file.inode, file.size].into_iter().chain(times).flat_map(u64::to_le_bytes).collect()
}

fn bookmark(source: &Metadata, done: u64) -> Bytes {
    let hash = blake3::hash(&[&version(source)[..], &done.to_le_bytes()].concat());
    [&done.to_le_bytes()[..], hash.as_bytes()].concat().into()
}

/// It is locked for as long as this lives.
pub struct Partial<'a> {
    pub file: Box<dyn Stream>,
    pub path: PathBuf,
    /// So many bytes would survive an interruption.
    pub kept: u64,
    source: &'a Metadata,
}

impl<'a> Partial<'a> {
    /// With what an earlier transfer of this very `source` left in it, or else empty.
    pub async fn open(side: &dyn Side, to: &Path, source: &'a Metadata) -> Result<Self> {
        let path = beside(to, OsStr::new("file"));
        let busy = || side.error(to, Cause::new(libc::EBUSY, "another transfer is writing it; wait for that to end"));
        let explain = |error: Error| if error.errno() == libc::EEXIST { error } else { error.concerning(to) };
        let file = side.open_partial(&path).await.map_err(explain)?.ok_or_else(busy)?;
        let found = file.metadata().await?;
        if side.probe(&path, false).await?.is_none_or(|named| named.inode != found.inode) {
            return Err(busy());
        }
        let mut kept = 0;
        if found.size.checked_sub(source.size) == Some(BOOKMARK_BYTES as u64) {
            let mark = file.get(source.size, BOOKMARK_BYTES).await?;
            let done = mark.first_chunk().map_or(0, |done| u64::from_le_bytes(*done));
            kept = if mark == bookmark(source, done) { done.min(source.size) } else { 0 };
        }
        if kept == 0 && found.size > 0 {
            file.truncate(0).await?;
            file.make_durable().await?;
        }
        Ok(Self { file, path, kept, source })
    }

    /// Everything before `done` has been written.
    pub async fn keep(&mut self, done: u64) -> Result<()> {
        self.file.make_durable().await?;
        self.file.put(self.source.size, bookmark(self.source, done)).await?;
        self.kept = done;
        Ok(())
    }

    /// Everything has been written.
    pub async fn publish(&self, to: &Path, replace: bool) -> Result<()> {
        let copy = self.file.metadata().await?;
        if copy.size != self.source.size {
            self.file.truncate(self.source.size).await?;
        }
        self.file.publish(Attributes::of(self.source, &copy), to, replace).await
    }
}
