//! Every update of a sheet, as lines of JSON. Gateways add to it with atomic appends, and need no other agreement.

use super::store::{Folder, writing};
use crate::problem::{Answer, Problem};
use crate::records;
use bytes::Bytes;
use data_encoding::BASE64;
use dfs_client::paths::File;
use dfs_common::{KIB, MIB};
use dfs_sheet::{Author, Changes, Document};
use serde::{Deserialize, Serialize};

/// A larger update is a file of its own, so that no line is too long for one append.
pub const MAX_INLINE_BYTES: usize = 32 * KIB;
const APPEND_BYTES: usize = 256 * KIB;
/// Several times the longest line.
const READ_BYTES: u64 = MIB as u64;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum By {
    Person {
        name: String,
        uid: u32,
    },
    /// The file as it was first opened.
    Import,
    /// Whoever changed the file itself.
    File,
    /// The keeper's word on the file. It changes no cell.
    Keeper,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Stored {
    Inline(String),
    Blob(String),
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    /// Seconds since 1970.
    pub time: i64,
    pub by: By,
    pub changes: Changes,
    /// It brought back the state of that time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub returned_to: Option<i64>,
    /// Of a change that came from a file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gap: Option<Gap>,
}

/// Why the document is not what the file shows, though it has just taken in a change from there.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Gap {
    /// The change was to a version that had been replaced.
    Late,
    /// It has edits that the file lacks. So that version is kept, for the next keeper to compare the file with.
    Unsaved(KeptBase),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct KeptBase {
    /// 0 or 1: the one in use is never written over.
    pub slot: u8,
    pub hash: String,
}

impl Entry {
    pub fn new(by: By, changes: Changes) -> Self {
        Self { time: records::now(), by, changes, returned_to: None, gap: None }
    }

    pub fn author(&self) -> Author {
        if matches!(self.by, By::Person { .. }) { Author::Person(self.time) } else { Author::Other }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Line<E = Entry> {
    #[serde(flatten)]
    pub entry: E,
    update: Stored,
}

/// Whole lines, each with the offset of its end.
pub struct Stretch {
    pub lines: Vec<(u64, Line)>,
    pub start: u64,
    pub end: u64,
}

impl Stretch {
    /// `bytes` begin a line, at `start`.
    fn parse(bytes: &[u8], start: u64) -> Self {
        let (mut lines, mut end) = (Vec::new(), start);
        for line in bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n")) {
            end += line.len() as u64;
            // What a crash has cut short was never called saved, and the next append begins with a line break.
            lines.extend(serde_json::from_slice(line).ok().map(|line| (end, line)));
        }
        Self { lines, start, end }
    }
}

pub struct Journal {
    folder: Folder,
    file: File,
}

impl Journal {
    pub async fn open(folder: &Folder) -> Answer<Self> {
        Ok(Self { file: folder.store.fs.open(folder.path("journal"), writing()).await?, folder: folder.clone() })
    }

    pub async fn create(folder: &Folder) -> Answer<Self> {
        Ok(Self { file: folder.store.create(&folder.path("journal")).await?, folder: folder.clone() })
    }

    pub async fn bytes(&self) -> Answer<u64> {
        Ok(self.file.stat().await?.size)
    }

    /// Returns once they are durable, with where the first begins, and where each ends.
    pub async fn append(&self, entries: &[(Entry, Bytes)]) -> Answer<(u64, Vec<u64>)> {
        let (mut start, mut ends, mut text, mut unplaced) = (None, Vec::new(), vec![b'\n'], Vec::new());
        for (index, (entry, update)) in entries.iter().enumerate() {
            let update = match update.len() <= MAX_INLINE_BYTES {
                true => Stored::Inline(BASE64.encode(update)),
                false => Stored::Blob(self.folder.store.keep(&self.folder.path("blobs"), update).await?),
            };
            serde_json::to_writer(&mut text, &Line { entry, update }).map_err(Problem::unavailable)?;
            text.push(b'\n');
            unplaced.push(text.len() as u64);
            if text.len() >= APPEND_BYTES || index + 1 == entries.len() {
                let offset = self.file.append(&text).await?;
                // With two appends, another gateway's may lie between them.
                start = Some(start.map_or(offset, |_| u64::MAX));
                ends.extend(unplaced.drain(..).map(|end| offset + end));
                text.truncate(1);
            }
        }
        self.file.sync().await?;
        Ok((start.unwrap_or(u64::MAX), ends))
    }

    /// Some of the lines from `start` on that end by `until`.
    pub async fn after(&self, start: u64, until: u64) -> Answer<Stretch> {
        let bytes = self.file.read_at(start, until.saturating_sub(start).min(READ_BYTES) as usize).await?;
        Ok(Stretch::parse(&bytes, start))
    }

    /// Some of the last lines that end by `until`.
    pub async fn before(&self, until: u64) -> Answer<Stretch> {
        let from = until.saturating_sub(READ_BYTES);
        let bytes = self.file.read_at(from, (until - from) as usize).await?;
        let skipped = if from == 0 { 0 } else { bytes.iter().position(|&byte| byte == b'\n').map_or(0, |at| at + 1) };
        Ok(Stretch::parse(&bytes[skipped..], from + skipped as u64))
    }

    pub async fn update_of(&self, line: &Line) -> Answer<Bytes> {
        match &line.update {
            Stored::Inline(text) => BASE64.decode(text.as_bytes()).map_err(Problem::unavailable),
            Stored::Blob(name) => self.folder.store.kept(&self.folder.path("blobs"), name).await,
        }
        .map(Bytes::from)
    }

    /// The document as it was, and the time of the last entry in it.
    pub async fn replay(&self, until: u64) -> Answer<(Document, i64)> {
        let (mut document, mut time, mut start) = (Document::default(), 0, 0);
        loop {
            let stretch = self.after(start, until).await?;
            if stretch.end == start {
                return Ok((document, time));
            }
            for (_, line) in &stretch.lines {
                let update = self.update_of(line).await?;
                weighed(&update, || document.replay(&update, line.entry.author())).map_err(Problem::unavailable)?;
                time = line.entry.time;
                tokio::task::coop::consume_budget().await;
            }
            start = stretch.end;
        }
    }
}

/// Work on a large update must not hold up the other tasks of its thread.
pub fn weighed<T>(update: &[u8], work: impl FnOnce() -> T) -> T {
    if update.len() <= MAX_INLINE_BYTES { work() } else { tokio::task::block_in_place(work) }
}
