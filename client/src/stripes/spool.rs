//! Shards kept in a local folder until enough of a stripe's are at hand.
//!
//! A shard's name always means the same bytes, so nothing here goes stale. Each file ends in a checksum of its name and
//! its bytes, and one that fails it counts as absent.

use super::reader::{ReadFailure, Span};
use super::shard_cache::Route;
use super::{Access, Stripes};
use bytes::Bytes;
use dfs_common::stripe::decode;
use futures::FutureExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

/// Is told of bytes before they are kept, and may say why they cannot be.
type Meter = dyn Fn(u64) -> Result<(), String> + Send + Sync;

#[derive(Clone)]
pub struct Spool(Arc<PathBuf>, Option<Arc<Meter>>);

fn checksum(path: &Path, bytes: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(path.file_name().unwrap_or_default().as_encoded_bytes()).update(bytes).finalize()
}

impl Spool {
    /// Makes the folder if need be, for this user alone. The caller removes it when it is done.
    pub fn open(folder: PathBuf) -> io::Result<Self> {
        fs::DirBuilder::new().mode(0o700).create(&folder).or_else(|error| {
            use std::os::unix::fs::MetadataExt;
            let is_ours = |found: fs::Metadata| found.is_dir() && found.uid() == nix::unistd::geteuid().as_raw();
            if folder.symlink_metadata().is_ok_and(is_ours) { Ok(()) } else { Err(error) }
        })?;
        Ok(Self(Arc::new(folder), None))
    }

    #[must_use]
    pub fn metered(self, meter: impl Fn(u64) -> Result<(), String> + Send + Sync + 'static) -> Self {
        Self(self.0, Some(Arc::new(meter)))
    }

    pub fn folder(&self) -> &Path {
        &self.0
    }

    fn path(&self, Span { layout, index, range, .. }: &Span) -> PathBuf {
        self.0.join(format!("{}.{}.{index}.{}-{}", layout.stripe, layout.code, range.start, range.end))
    }

    async fn has(&self, span: &Span) -> bool {
        let (path, len) = (self.path(span), (span.range.len() + blake3::OUT_LEN) as u64);
        tokio::task::spawn_blocking(move || path.metadata().is_ok_and(|found| found.len() == len))
            .await
            .unwrap_or(false)
    }

    async fn put(&self, span: &Span, bytes: Bytes) -> io::Result<()> {
        if let Some(meter) = &self.1 {
            meter((bytes.len() + blake3::OUT_LEN) as u64).map_err(io::Error::other)?;
        }
        let path = self.path(span);
        tokio::task::spawn_blocking(move || fs::write(&path, [&bytes[..], checksum(&path, &bytes).as_bytes()].concat()))
            .await?
    }

    async fn get(&self, span: &Span) -> Option<Bytes> {
        let path = self.path(span);
        let read = move || {
            let mut bytes = Bytes::from(fs::read(&path).ok()?);
            let stated = bytes.split_off(bytes.len().checked_sub(blake3::OUT_LEN)?);
            if checksum(&path, &bytes) == stated[..] {
                return Some(bytes);
            }
            let _ = fs::remove_file(&path);
            None
        };
        tokio::task::spawn_blocking(read).await.ok()?
    }

    /// A whole shard, itself or decoded from k others.
    async fn restore(&self, whole: &Span) -> Option<Bytes> {
        let (code, mut found) = (whole.layout.code, Vec::new());
        if let Some(bytes) = self.get(whole).await {
            return Some(bytes);
        }
        for index in (0..code.width()).filter(|&index| index != whole.index) {
            found.extend(self.get(&Span { index, ..whole.clone() }).await.map(|bytes| (index, bytes)));
            if found.len() == code.data() {
                return decode(code, whole.index, &found).ok();
            }
        }
        None
    }
}

impl Stripes {
    /// Returns whether the spool now has enough for the span. A reader who may see only a part of the stripe keeps just
    /// that part, and so needs its own server, or k others at once.
    pub async fn gather(self: &Arc<Self>, span: &Span, spool: &Spool) -> io::Result<bool> {
        let is_restricted = self.is_restricted(span);
        let own = if is_restricted { span.part().1 } else { span.whole() };
        let others = if is_restricted { Vec::new() } else { self.others(span) };
        let mut wanted = Vec::new();
        for index in [own.index].into_iter().chain(others.iter().copied()) {
            let shard = Span { index, ..own.clone() };
            match spool.has(&shard).await {
                true if index == own.index => return Ok(true),
                true => {}
                false => wanted.push(shard),
            }
        }
        let mut lacking = span.layout.code.data().saturating_sub(1 + others.len() - wanted.len());
        wanted.retain(|shard| self.is_promising(&shard.layout, shard.index));
        for shard in wanted {
            if lacking > 0
                && let Ok(bytes) = self.fetch(&shard).await
            {
                spool.put(&shard, bytes).await?;
                lacking = if shard.index == own.index { 0 } else { lacking - 1 };
            }
        }
        if lacking > 0
            && is_restricted
            && self.others(span).into_iter().filter(|&index| self.is_promising(&span.layout, index)).count() >= lacking
            && let Ok(bytes) = self.have_decoded(&own).await
        {
            return spool.put(&own, bytes).await.map(|()| true);
        }
        Ok(lacking == 0)
    }

    /// From the spool if it has enough, and else as any read. The shard is cached, as its next part is wanted soon.
    pub async fn read_gathered(self: &Arc<Self>, span: &Span, spool: &Spool) -> Result<Bytes, ReadFailure> {
        let (start, kept) = if self.is_restricted(span) {
            let part = span.part().1;
            (part.range.start, spool.get(&part).await)
        } else {
            let (spool, whole) = (spool.clone(), span.whole());
            let len = whole.range.len();
            let load = || async move { spool.restore(&whole).await.ok_or(ReadFailure::Unreachable) }.boxed().shared();
            let loading = self.cache.lock().demand(Route::Spooled(span.shard()), len, load);
            (0, loading.await.ok())
        };
        match kept.and_then(|bytes| span.cut(start, bytes)) {
            Some(bytes) => Ok(bytes),
            None => self.read(span, Access::Streaming).await,
        }
    }
}
