//! One open sheet in one gateway. Whenever its document is not locked, it is exactly the journal up to `Live::end`.

use super::janitor::Litter;
use super::journal::{By, Entry, Gap, Journal, KeptBase, MAX_INLINE_BYTES, weighed};
use super::keeper;
use super::presence::Presence;
use super::store::Folder;
use crate::problem::{Answer, Problem};
use crate::records;
use axum::http::StatusCode;
use bytes::Bytes;
use dfs_common::MIB;
use dfs_sheet::{Document, Rejected};
use parking_lot::Mutex;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::{MutexGuard, broadcast, mpsc, oneshot, watch};

const MAX_JOURNAL_BYTES: u64 = 256 * MIB as u64;
/// Of the updates that are read from the journal together, but for the last.
const READ_BYTES: usize = 16 * MIB;
const MAX_WAITING_EDITS: usize = 256;
/// A browser that falls further behind connects again.
const MAX_UNSENT_NEWS: usize = 1024;
/// Of the journal, while another gateway has the sheet open, and while none is known to.
const POLL: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(100)];
const FIRST_LOOK_LIMIT: Duration = Duration::from_secs(5);

pub struct Edit {
    pub update: Bytes,
    pub by: By,
    pub saved: oneshot::Sender<Answer<()>>,
}

/// Updates that are in the journal.
#[derive(Clone)]
pub struct News {
    pub updates: Arc<[Bytes]>,
    /// They may come from a file that fewer people may read.
    pub is_from_file: bool,
}

/// Its offsets are in the journal.
#[derive(Default)]
pub struct Live {
    pub document: Document,
    pub end: u64,
    /// The end of the last entry that may have changed the table.
    pub edited: u64,
    /// The end of the last entry that came from the file, and what the file showed then, unless that was the document.
    pub merged: u64,
    pub base: Option<KeptBase>,
    /// The end of the last entry that the file has only if it has been saved since.
    pub diverged: u64,
    /// Of the updates that are files of their own.
    blob_bytes: u64,
    pub last_editor: u32,
}

impl Live {
    fn note(&mut self, entry: &Entry, update: &[u8], end: u64) {
        self.blob_bytes += if update.len() > MAX_INLINE_BYTES { update.len() as u64 } else { 0 };
        match (&entry.by, &entry.gap) {
            (By::Keeper, _) => return,
            (By::Person { uid, .. }, _) => (self.last_editor, self.diverged) = (*uid, end),
            (_, Some(Gap::Late)) => self.diverged = end,
            (_, Some(Gap::Unsaved(base))) => (self.merged, self.base) = (end, Some(base.clone())),
            (_, None) => (self.merged, self.base) = (end, None),
        }
        self.edited = self.edited.max(end);
    }

    pub fn require_space(&self) -> Answer<()> {
        let text = "this sheet's history has reached 256 MiB: download the file, and upload it under a new name";
        (self.end + self.blob_bytes < MAX_JOURNAL_BYTES)
            .then_some(())
            .ok_or_else(|| Problem::new(StatusCode::INSUFFICIENT_STORAGE, text))
    }
}

struct Seats {
    taken: usize,
    last_left: Instant,
}

pub struct Room {
    pub folder: Folder,
    pub journal: Journal,
    /// Where the file is, as far as anyone here knows.
    pub path: Mutex<PathBuf>,
    pub presence: Presence,
    pub litter: Litter,
    pub edits: mpsc::Sender<Edit>,
    pub news: broadcast::Sender<News>,
    /// The keeper here has looked at the file, or there is one elsewhere.
    pub has_looked: watch::Sender<bool>,
    /// Nothing is left for this room to write to the file.
    pub is_saved: AtomicBool,
    /// The gateway is stopping.
    pub is_closing: AtomicBool,
    live: tokio::sync::Mutex<Live>,
    end: AtomicU64,
    seats: Mutex<Seats>,
    ended: watch::Sender<bool>,
}

pub fn closed() -> Problem {
    Problem::unavailable("the sheet has been closed: open it again")
}

/// Keeps a room from ending for want of people.
pub struct Seat(Arc<Room>);

impl Seat {
    pub fn take(room: &Arc<Room>, path: &Path) -> Option<Self> {
        let mut seats = room.seats.lock();
        (!room.has_ended()).then(|| {
            (seats.taken, *room.path.lock()) = (seats.taken + 1, path.into());
            Self(room.clone())
        })
    }
}

impl std::ops::Deref for Seat {
    type Target = Room;

    fn deref(&self) -> &Room {
        &self.0
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut seats = self.0.seats.lock();
        *seats = Seats { taken: seats.taken - 1, last_left: Instant::now() };
    }
}

pub struct Unstarted(Arc<Room>, mpsc::Receiver<Edit>);

impl Unstarted {
    pub fn start(self) -> Arc<Room> {
        let Self(room, edits) = self;
        let [editing, following, showing, keeping] = [(); 4].map(|()| room.clone());
        tokio::spawn(async move { editing.end_after(editing.take_edits(edits).await) });
        tokio::spawn(async move { following.end_after(following.follow_journal().await) });
        tokio::spawn(async move { showing.presence.run(&showing.folder, showing.ending()).await });
        tokio::spawn(async move { keeping.end_after(keeper::run(&keeping).await) });
        room
    }
}

impl Room {
    pub async fn prepare(folder: Folder, path: &Path, litter: Litter) -> Answer<Unstarted> {
        let (edits, waiting) = mpsc::channel(MAX_WAITING_EDITS);
        let room = Self {
            journal: Journal::open(&folder).await?,
            folder,
            path: Mutex::new(path.into()),
            presence: Presence::default(),
            litter,
            edits,
            news: broadcast::Sender::new(MAX_UNSENT_NEWS),
            has_looked: watch::Sender::new(false),
            is_saved: false.into(),
            is_closing: false.into(),
            live: Default::default(),
            end: 0.into(),
            seats: Mutex::new(Seats { taken: 0, last_left: Instant::now() }),
            ended: watch::Sender::new(false),
        };
        Ok(Unstarted(room.into(), waiting))
    }

    pub fn has_ended(&self) -> bool {
        *self.ended.borrow()
    }

    pub async fn ending(&self) {
        let _ = self.ended.subscribe().wait_for(|&has_ended| has_ended).await;
    }

    fn end_after(&self, outcome: Answer<()>) {
        if let (false, Err(problem)) = (self.ended.send_replace(true), outcome) {
            tracing::warn!("sheet {} is closed, and its browsers will connect again: {problem}", self.folder.id);
        }
    }

    pub fn is_saved(&self) -> bool {
        self.is_saved.load(Relaxed)
    }

    /// Ends it if nobody has been in it for so long.
    pub fn end_if_empty(&self, span: Duration) -> bool {
        let seats = self.seats.lock();
        let is_empty = seats.taken == 0 && seats.last_left.elapsed() >= span;
        if is_empty {
            self.end_after(Ok(()));
        }
        is_empty
    }

    pub async fn close(&self) {
        self.is_closing.store(true, Relaxed);
        self.ending().await;
    }

    /// Safe to cancel, but whoever changes the document must go on to [`Self::commit`].
    pub async fn live(&self) -> Answer<MutexGuard<'_, Live>> {
        Some(self.live.lock().await).filter(|_| !self.has_ended()).ok_or_else(closed)
    }

    /// [`Live::edited`] and [`Live::diverged`], also once the room has ended.
    pub async fn last_edits(&self) -> (u64, u64) {
        let live = self.live.lock().await;
        (live.edited, live.diverged)
    }

    /// With all that any gateway has saved.
    pub async fn caught_up(&self) -> Answer<MutexGuard<'_, Live>> {
        let mut live = self.live().await?;
        self.read_on(&mut live, self.journal.bytes().await?).await?;
        Ok(live)
    }

    /// Also with what happened to the file while the sheet was closed, unless that takes long.
    pub async fn in_step_with_file(&self) -> Answer<MutexGuard<'_, Live>> {
        let mut has_looked = self.has_looked.subscribe();
        tokio::select! {
            _ = tokio::time::timeout(FIRST_LOOK_LIMIT, async { has_looked.wait_for(|&done| done).await.is_ok() }) => {}
            () = self.ending() => {}
        }
        self.caught_up().await
    }

    async fn read_on(&self, live: &mut Live, until: u64) -> Answer<()> {
        while live.end < until {
            let mut stretch = self.journal.after(live.end, until).await?;
            if stretch.end == live.end {
                break;
            }
            let (mut updates, mut bytes) = (Vec::new(), 0);
            for (end, line) in &stretch.lines {
                let update = self.journal.update_of(line).await?;
                bytes += update.len();
                updates.push(update);
                if bytes >= READ_BYTES {
                    stretch.end = *end;
                    break;
                }
            }
            for ((end, line), update) in stretch.lines.iter().zip(&updates) {
                let replayed = weighed(update, || live.document.replay(update, line.entry.author()));
                replayed.map_err(|rejected| self.fail(Problem::unavailable(rejected)))?;
                live.note(&line.entry, update, *end);
            }
            live.end = stretch.end;
            self.end.store(live.end, Relaxed);
            let is_from_file = stretch.lines.iter().any(|(_, line)| line.entry.by == By::File);
            let _ = self.news.send(News { updates: updates.into(), is_from_file });
        }
        Ok(())
    }

    /// For when the document may no longer be the journal's.
    pub fn fail(&self, problem: Problem) -> Problem {
        self.end_after(Err(problem));
        closed()
    }

    /// Makes updates durable that the document has already, and tells everyone.
    pub async fn commit(&self, live: &mut Live, entries: Vec<(Entry, Bytes)>) -> Answer<()> {
        let (start, ends) = self.journal.append(&entries).await.map_err(|problem| self.fail(problem))?;
        let end = ends.last().copied().unwrap_or(live.end);
        if start != live.end {
            // Another gateway's came first. Reading these again changes nothing.
            return self.read_on(live, end).await.map_err(|problem| self.fail(problem));
        }
        entries.iter().zip(ends).for_each(|((entry, update), end)| live.note(entry, update, end));
        live.end = end;
        self.end.store(end, Relaxed);
        let is_from_file = entries.iter().any(|(entry, _)| entry.by == By::File);
        let _ = self.news.send(News { updates: entries.into_iter().map(|(_, update)| update).collect(), is_from_file });
        Ok(())
    }

    /// All that have come during one commit share the next.
    async fn take_edits(&self, mut waiting: mpsc::Receiver<Edit>) -> Answer<()> {
        loop {
            let (mut edits, mut entries, mut waiters) = (Vec::new(), Vec::new(), Vec::new());
            tokio::select! {
                _ = waiting.recv_many(&mut edits, MAX_WAITING_EDITS) => {}
                () = self.ending() => return Ok(()),
            }
            let mut live = self.live().await?;
            if self.is_closing.load(Relaxed) {
                continue;
            }
            for Edit { update, by, saved } in edits {
                let accepted =
                    live.require_space().map(|()| weighed(&update, || live.document.accept(&update, records::now())));
                match accepted {
                    Ok(Ok(changes)) => {
                        entries.push((Entry::new(by, changes), update));
                        waiters.push(saved);
                    }
                    Ok(Err(fatal @ Rejected::Fatal(_))) => {
                        let _ = saved.send(Err(Problem::invalid(&fatal)));
                        return Err(self.fail(fatal.into()));
                    }
                    Ok(Err(invalid)) => drop(saved.send(Err(invalid.into()))),
                    Err(full) => drop(saved.send(Err(full))),
                }
            }
            if !entries.is_empty() {
                self.is_saved.store(false, Relaxed);
                self.commit(&mut live, entries).await?;
            }
            waiters.into_iter().for_each(|saved| drop(saved.send(Ok(()))));
        }
    }

    async fn follow_journal(&self) -> Answer<()> {
        while !self.has_ended() {
            let bytes = self.journal.bytes().await?;
            if bytes > self.end.load(Relaxed) {
                self.read_on(&mut *self.live().await?, bytes).await?;
            }
            tokio::time::sleep(POLL[usize::from(!self.presence.has_other_gateways())]).await;
        }
        Ok(())
    }
}
