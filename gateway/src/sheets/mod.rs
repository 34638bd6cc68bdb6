//! CSV files that several people edit at once. `docs/sheets.md` has the design.
//!
//! A sheet is its journal. Each gateway that serves it has a room, whose document is the journal up to some point, and
//! an edit is shown to anyone only once it is in there. One room at a time also has the keeper, which ties it to the file.

mod access;
mod audience;
mod finding;
mod history;
mod images;
mod janitor;
mod journal;
mod keeper;
mod opening;
mod presence;
mod room;
mod socket;
mod store;

pub use finding::was_saved_from;
pub use history::{export, history, return_to};
pub use images::{add_image, image};
pub use janitor::keep_tidy;
pub use opening::{choose_dialect, open};
pub use socket::connect;
pub use store::FOLDER_NAME;

use crate::problem::{Answer, Problem};
use axum::http::StatusCode;
use dfs_sheet::{Rejected, Unreadable};
use parking_lot::Mutex;
use room::{Room, Seat};
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use store::{Folder, SheetId};
use tokio::sync::{Semaphore, SemaphorePermit};

const MAX_ROOMS: usize = 64;
const MAX_SOCKETS: usize = 1024;
/// Each may hold a whole sheet in memory.
const MAX_LARGE_JOBS: usize = 8;
const TURN_LIMIT: Duration = Duration::from_secs(30);
const CLOSE_LIMIT: Duration = Duration::from_secs(5);

pub struct Sheets {
    rooms: Mutex<HashMap<SheetId, Arc<Room>>>,
    sockets: Arc<Semaphore>,
    large_jobs: Semaphore,
    litter: janitor::Litter,
}

impl Default for Sheets {
    fn default() -> Self {
        let (sockets, large_jobs) = (Semaphore::new(MAX_SOCKETS).into(), Semaphore::new(MAX_LARGE_JOBS));
        Self { rooms: Mutex::default(), sockets, large_jobs, litter: Default::default() }
    }
}

impl Sheets {
    /// `path` is where the file is now.
    async fn enter(&self, folder: &Folder, path: &Path) -> Answer<Seat> {
        let seat = |room: &Arc<Room>| Seat::take(room, path);
        if let Some(seat) = self.rooms.lock().get(&folder.id).and_then(seat) {
            return Ok(seat);
        }
        let unstarted = Room::prepare(folder.clone(), path, self.litter.clone()).await?;
        let mut rooms = self.rooms.lock();
        Self::thin_out(&mut rooms);
        if let Some(seat) = rooms.get(&folder.id).and_then(seat) {
            return Ok(seat);
        } else if rooms.len() >= MAX_ROOMS {
            return Err(Problem::unavailable(format!("this gateway has {MAX_ROOMS} sheets open: try again later")));
        }
        let room = unstarted.start();
        rooms.insert(folder.id, room.clone());
        seat(&room).ok_or_else(room::closed)
    }

    /// Forgets the rooms that have ended and, if it must, ends one that nobody uses.
    fn thin_out(rooms: &mut HashMap<SheetId, Arc<Room>>) {
        if rooms.len() >= MAX_ROOMS {
            rooms.values().any(|room| room.is_saved() && room.end_if_empty(Duration::ZERO));
        }
        rooms.retain(|_, room| !room.has_ended());
    }

    async fn large_job(&self) -> Answer<SemaphorePermit<'_>> {
        let permit = tokio::time::timeout(TURN_LIMIT, self.large_jobs.acquire()).await.ok().and_then(Result::ok);
        permit.ok_or_else(|| Problem::unavailable("too many sheets are being opened: try again"))
    }

    /// Sends the browsers away, and lets the files catch up with their last edits.
    pub async fn close(&self) {
        let rooms: Vec<_> = self.rooms.lock().values().cloned().collect();
        let closing = futures::future::join_all(rooms.iter().map(|room| room.close()));
        let _ = tokio::time::timeout(CLOSE_LIMIT, closing).await;
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Answer<T> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::unavailable)
}

impl From<Unreadable> for Problem {
    fn from(problem: Unreadable) -> Self {
        let status = match problem {
            Unreadable::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Unreadable::Ambiguous(_) => StatusCode::CONFLICT,
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self::new(status, problem)
    }
}

impl From<Rejected> for Problem {
    fn from(rejected: Rejected) -> Self {
        Self::invalid(rejected)
    }
}
