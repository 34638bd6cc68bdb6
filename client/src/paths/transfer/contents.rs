//! Copying one file or symlink. Its place has the old one, or nothing, until the new one is whole and durable.

use super::Transfer;
use super::partial::{self, Partial, version};
use super::side::{Attributes, Stream};
use crate::paths::error::Cause;
use crate::paths::{Error, Kind, Metadata, Result};
use bytes::Bytes;
use dfs_common::MIB;
use dfs_common::clock::Timestamp;
use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

const CHUNK_BYTES: u64 = MIB as u64;
/// A bookmark waits for the disks. So they come at doubling distances within these bounds, or after so long.
const BOOKMARK_DISTANCE: Range<u64> = 8 * CHUNK_BYTES..256 * CHUNK_BYTES;
const BOOKMARK_INTERVAL: Duration = Duration::from_secs(5);
/// Two changes within one tick of the kernel's clock may leave the same times.
const CLOCK_TICK: Duration = Duration::from_millis(20);

/// Reads a source in order, and leaves out its holes.
struct Chunks<'a> {
    file: &'a dyn Stream,
    size: u64,
    /// What is left of the stretch of data that is being read.
    data: Range<u64>,
}

impl<'a> Chunks<'a> {
    fn new(file: &'a dyn Stream, metadata: &Metadata, from: u64) -> Self {
        let dense = metadata.allocated >= metadata.size;
        Self { file, size: metadata.size, data: from..if dense { metadata.size } else { from } }
    }

    /// It ends early if the source has shrunk.
    async fn next(&mut self) -> Result<Option<(u64, Bytes)>> {
        if self.data.is_empty() && self.data.start < self.size {
            let found = self.file.data_from(self.data.start).await?.unwrap_or(self.size..self.size);
            self.data = found.start..found.end.min(self.size);
        }
        if self.data.is_empty() {
            return Ok(None);
        }
        let offset = self.data.start;
        let bytes = self.file.get(offset, (self.data.end - offset).min(CHUNK_BYTES) as usize).await?;
        self.data.start += bytes.len() as u64;
        Ok((!bytes.is_empty()).then_some((offset, bytes)))
    }
}

impl Transfer<'_> {
    /// `old` is what `to` has now.
    pub(super) async fn copy_leaf(
        &self,
        from: &Path,
        to: &Path,
        source: &Metadata,
        old: Option<Metadata>,
    ) -> Result<()> {
        let _stream = if source.size > CHUNK_BYTES { self.streams.acquire().await.ok() } else { None };
        let size = if source.kind == Kind::File { source.size } else { 0 };
        if let Some(old) = &old {
            if old.kind == Kind::Directory {
                let text = "a directory is in the way of a file; move or remove it";
                return Err(self.target.error(to, Cause::new(libc::EISDIR, text)));
            } else if self.is_copy(from, to, source, old).await? {
                if source.kind == Kind::File && !self.options.dry_run {
                    self.target.settle(to).await?;
                }
                self.count(|tally| {
                    tally.files += 1;
                    tally.bytes = tally.bytes.saturating_add(size);
                    tally.reused_bytes = tally.reused_bytes.saturating_add(size);
                });
                return Ok(());
            } else if !self.options.replace {
                let text = "it exists and differs from its source; allow replacing it, or choose another name";
                return Err(self.target.error(to, Cause::new(libc::EEXIST, text)));
            }
        }
        match &source.target {
            _ if self.options.dry_run => self.advance(size),
            Some(target) => self.copy_symlink(target, to, source).await?,
            None => self.copy_file(from, to).await?,
        }
        self.count(|tally| {
            tally.files += 1;
            tally.replaced += u64::from(old.is_some());
        });
        Ok(())
    }

    fn advance(&self, bytes: u64) {
        self.count(|tally| tally.bytes = tally.bytes.saturating_add(bytes));
    }

    /// Whether `old` is what the copy would be. Size and time vouch only for a large file: small ones are often written
    /// in the same tick, and archives give many files the same whole second.
    async fn is_copy(&self, from: &Path, to: &Path, source: &Metadata, old: &Metadata) -> Result<bool> {
        let looks = |file: &Metadata| (file.kind, file.size, file.modified, file.mode & 0o777);
        if source.kind == Kind::Symlink || looks(source) != looks(old) {
            return Ok(source.kind == Kind::Symlink && source.target == old.target);
        }
        let precise = Timestamp::from(source.modified).nanos != 0;
        if source.size > CHUNK_BYTES && precise && source.changed < old.changed {
            return Ok(true);
        }
        let original = self.source.open_source(from).await?;
        let copy = match self.target.open_source(to).await {
            Err(error) if error.errno() == libc::EACCES => return Ok(false),
            opened => opened?,
        };
        // Both ways, since either may have data where the other has a hole.
        let sparse = old.allocated < old.size || source.allocated < source.size;
        let passes = [(&original, source, &copy), (&copy, old, &original)];
        for (one, metadata, other) in passes.into_iter().take(1 + usize::from(sparse)) {
            let mut chunks = Chunks::new(&**one, metadata, 0);
            while let Some((offset, bytes)) = chunks.next().await? {
                if other.get(offset, bytes.len()).await? != bytes {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    async fn copy_symlink(&self, target: &Path, to: &Path, source: &Metadata) -> Result<()> {
        let draft = partial::beside(to, OsStr::new("symlink"));
        if self.target.probe(&draft, false).await?.is_some() {
            self.target.remove_name(&draft).await?;
        }
        self.target.make_symlink(target, &draft).await.map_err(|error| error.concerning(to))?;
        self.target.set_attributes(&draft, Attributes::of(source, source)).await?;
        self.target.move_name(&draft, to, self.options.replace).await
    }

    async fn copy_file(&self, from: &Path, to: &Path) -> Result<()> {
        let file = self.source.open_source(from).await?;
        let source = file.metadata().await?;
        if source.kind != Kind::File {
            return Err(self.changed(from));
        } else if source.changed.elapsed().is_ok_and(|age| age < CLOCK_TICK) {
            tokio::time::sleep(CLOCK_TICK).await;
        }
        let mut partial = Partial::open(self.target, to, &source).await?;
        let filled = async {
            self.fill(&*file, &source, &mut partial).await?;
            if version(&file.metadata().await?) == version(&source) { Ok(()) } else { Err(self.changed(from)) }
        };
        if let Err(error) = filled.await {
            // Only what another run can use is worth its space. After an outage, trying would only wait again.
            if error.errno() == libc::EAGAIN || (partial.kept == 0 && error.errno() != libc::EIO) {
                let _ = self.target.remove_name(&partial.path).await;
            }
            return Err(if error.path() == partial.path { error.concerning(to) } else { error });
        }
        partial.publish(to, self.options.replace).await
    }

    async fn fill(&self, file: &dyn Stream, source: &Metadata, partial: &mut Partial<'_>) -> Result<()> {
        let (mut done, mut marked_at) = (partial.kept, Instant::now());
        self.count(|tally| tally.reused_bytes = tally.reused_bytes.saturating_add(done));
        self.advance(done);
        let mut chunks = Chunks::new(file, source, done);
        let (mut next, mut unmarked) = (chunks.next().await?, 0);
        while let Some((offset, bytes)) = next {
            let end = offset + bytes.len() as u64;
            (next, ()) = tokio::try_join!(chunks.next(), partial.file.put(offset, bytes))?;
            self.advance(end - done);
            (done, unmarked) = (end, unmarked + end - offset);
            let due = unmarked >= partial.kept.clamp(BOOKMARK_DISTANCE.start, BOOKMARK_DISTANCE.end)
                || marked_at.elapsed() >= BOOKMARK_INTERVAL;
            // The last one spares a large file from starting over if it is interrupted while its tail is synced.
            let wanted = if next.is_some() { due } else { partial.kept > 0 };
            if wanted {
                partial.keep(done).await?;
                (unmarked, marked_at) = (0, Instant::now());
            }
        }
        self.advance(source.size - done);
        Ok(())
    }

    fn changed(&self, from: &Path) -> Error {
        self.source
            .error(from, Cause::new(libc::EAGAIN, "it changed while it was copied; try again once it is at rest"))
    }
}
