//! Keeps the file and the document in step. Of all the gateways, the one that holds the lock on `head` does.
//!
//! It never replaces a version of the file that it has not merged.

mod bases;
mod following;
mod merging;
mod retired;
mod saving;

use super::journal::{By, Entry};
use super::room::Room;
use super::store::{Head, unless_missing, writing};
use crate::problem::{Answer, Problem};
use dfs_client::paths::{File, Lock, Metadata};
use dfs_sheet::Base;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

const TICK: Duration = Duration::from_millis(100);
const LOCK_POLL: Duration = Duration::from_millis(400);
/// Between saves, and after one that failed.
const SAVE_PAUSE: [Duration; 2] = [Duration::from_millis(700), Duration::from_millis(1500)];
/// How long a room stays open for nobody: when all is saved, and when the file cannot be.
const LINGER: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(600)];

/// Keys of the document's `meta`.
const DIALECT: &str = "dialect";
const TROUBLE: &str = "trouble";
const MISFIT: &str = "misfit";
const WANTS_UTF8: &str = "wants-utf8";

#[derive(Clone, Copy, PartialEq)]
struct Version {
    inode: u64,
    size: u64,
    modified: SystemTime,
    changed: SystemTime,
}

impl Version {
    fn of(&Metadata { inode, size, modified, changed, .. }: &Metadata) -> Self {
        Self { inode, size, modified, changed }
    }

    /// Whether nothing has written to it in between, short of setting its time back.
    fn has_bytes_of(self, other: Self) -> bool {
        self == Self { changed: self.changed, ..other }
    }
}

/// The version of the file that the document has taken in.
struct Known {
    version: Version,
    base: Arc<Base>,
    /// Another program wrote it, and may still have it open.
    is_foreign: bool,
}

struct Keeper<'a> {
    room: &'a Room,
    lock: File,
    head: Head,
    file: Option<Arc<File>>,
    known: Option<Known>,
    /// A version that is not merged yet.
    newcomer: Option<merging::Newcomer>,
    missing_since: Option<Instant>,
    retired: retired::Retired,
    /// The file shows the entries up to here, or 0 if that has to be checked.
    saved: u64,
    last_save: Option<Instant>,
    /// Why the last save failed.
    failure: Option<String>,
    /// As the last save found it.
    misfit: Option<Option<String>>,
}

pub async fn run(room: &Room) -> Answer<()> {
    let (folder, fs) = (&room.folder, &room.folder.store.fs);
    let (lock, mut last_path) = (fs.open(folder.path("head"), writing()).await?, None);
    let read_head =
        async |lock: &File| Head::read(lock).await?.ok_or_else(|| Problem::unavailable("its head is damaged"));
    while !lock.try_lock(Lock::Write).await? {
        room.has_looked.send_replace(true);
        room.is_saved.store(true, Relaxed);
        let path = read_head(&lock).await?.path.0;
        if last_path.replace(path.clone()).is_some_and(|last| last != path) {
            *room.path.lock() = path;
        }
        if room.has_ended() || room.is_closing.load(Relaxed) || room.end_if_empty(LINGER[0]) {
            return Ok(());
        }
        tokio::time::sleep(LOCK_POLL).await;
    }
    drop(room.caught_up().await?);
    let marker = folder.store.create(&folder.marker()).await?;
    marker.set_len(0).await?;
    marker.sync().await?;
    let mut keeper = Keeper {
        room,
        head: read_head(&lock).await?,
        lock,
        file: None,
        known: None,
        newcomer: None,
        missing_since: None,
        retired: Default::default(),
        saved: 0,
        last_save: None,
        failure: None,
        misfit: None,
    };
    keeper.keep().await?;
    keeper.retired.release(room);
    let (edited, diverged) = room.last_edits().await;
    if edited <= keeper.head.upto {
        keeper.drop_bases().await?;
    } else if diverged > keeper.head.upto && keeper.missing_since.is_none() {
        marker.write_at(0, b"stuck").await?;
        return Ok(marker.close().await?);
    }
    drop(marker);
    unless_missing(fs.remove(folder.marker()).await).map(drop)
}

impl Keeper<'_> {
    /// Until there is no more to do, or no file.
    async fn keep(&mut self) -> Answer<()> {
        while !(self.room.has_ended() && self.room.is_saved()) && self.follow().await? {
            let (is_closing, is_current) = (self.room.is_closing.load(Relaxed), self.look().await?);
            self.room.has_looked.send_replace(true);
            self.merge_late_writes().await?;
            let pause = SAVE_PAUSE[usize::from(self.failure.is_some())];
            let is_due = is_closing || self.last_save.is_none_or(|last| last.elapsed() >= pause);
            if is_current && is_due && self.is_behind().await? {
                self.last_save = Some(Instant::now());
                self.failure = self.save().await?.err();
            }
            self.report().await?;
            let is_saved = !self.is_behind().await? && self.newcomer.is_none();
            self.room.is_saved.store(is_saved, Relaxed);
            let may_end = !is_saved || !self.retired.has_recent();
            if (is_closing && is_saved) || (may_end && self.room.end_if_empty(LINGER[usize::from(!is_saved)])) {
                break;
            }
            tokio::time::sleep(TICK).await;
        }
        Ok(())
    }

    async fn is_behind(&self) -> Answer<bool> {
        Ok(self.room.live().await?.edited > self.saved)
    }

    /// Tells the browsers, through the document, so that those on other gateways hear it too.
    async fn report(&self) -> Answer<()> {
        let dialect = serde_json::to_string(&self.head.dialect).map_err(Problem::unavailable)?;
        let trouble =
            self.newcomer.as_ref().and_then(|newcomer| newcomer.trouble.as_deref()).or(self.failure.as_deref());
        let mut live = self.room.live().await?;
        let mut words = vec![(DIALECT, Some(&*dialect)), (TROUBLE, trouble)];
        words.extend(self.misfit.as_ref().map(|misfit| (MISFIT, misfit.as_deref())));
        words.extend(self.head.dialect.encoding.is_unicode().then_some((WANTS_UTF8, None)));
        let updates = words.into_iter().filter_map(|(key, value)| live.document.set_meta(key, value));
        let entries: Vec<_> =
            updates.map(|update| (Entry::new(By::Keeper, Default::default()), update.into())).collect();
        if entries.is_empty() { Ok(()) } else { self.room.commit(&mut live, entries).await }
    }

    /// It fails once the lock is lost, so a keeper that has been replaced gets no further.
    async fn write_head(&mut self, head: Head) -> Answer<()> {
        if head != self.head {
            head.write(&self.lock).await?;
            self.head = head;
        }
        Ok(())
    }
}
