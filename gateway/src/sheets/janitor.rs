//! Clears up after sheets: the files that a dead gateway left behind their journals, the versions that saves put in the
//! trash, and the sheets whose files are gone for good.

use super::store::{Folder, SheetId, Store, reading, unless_missing};
use crate::Gateway;
use crate::problem::{Answer, Problem};
use bytes::Bytes;
use dfs_common::ids::InodeId;
use dfs_common::wire::tree::{MAX_ITEMS_PER_CALL, TrashItem, TreeReply, TreeRequest};
use parking_lot::Mutex;
use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

const ROUND: Duration = Duration::from_secs(2);
/// For a sheet whose file could not be saved for so long that its keeper gave up.
const RETRY_EVERY: Duration = Duration::from_secs(1800);
const SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);
/// A sheet that was used within this is kept even without a file.
const LEAST_KEEP: Duration = Duration::from_secs(7 * 24 * 3600);
/// Any more stay in the trash until they expire.
const MAX_LITTER: usize = 4096;

/// Replaced versions. A save every second would otherwise push people's own files out of the trash.
#[derive(Clone, Default)]
pub struct Litter(Arc<Mutex<HashSet<u64>>>);

impl Litter {
    pub fn add(&self, inode: u64) {
        let mut inodes = self.0.lock();
        if inodes.len() < MAX_LITTER {
            inodes.insert(inode);
        }
    }
}

/// Returns the serial after the last.
async fn scan_trash(store: &Store, mut from: u64, mut see: impl FnMut(&TrashItem)) -> Answer<u64> {
    loop {
        let reply = store.fs.ask(Path::new("/"), TreeRequest::Trash { path: Bytes::new(), from }).await?;
        let TreeReply::Trash { items, next } = reply else { return Err(Problem::unexpected()) };
        items.iter().for_each(|(_, item)| see(item));
        match next {
            Some(next) => from = next,
            None => return Ok(items.last().map_or(from, |(_, item)| item.serial + 1)),
        }
    }
}

#[derive(Default)]
struct Janitor {
    /// How far the trash has been read.
    serial: u64,
    /// The serial of each version that it has seen there lately, by inode.
    versions: HashMap<u64, u64>,
    swept: Option<Instant>,
}

impl Janitor {
    async fn round(&mut self, gateway: &Gateway) -> Answer<()> {
        let (store, sheets) = (Store::of(gateway).await?, &gateway.sheets);
        sheets.rooms.lock().retain(|_, room| !room.has_ended());
        self.discard(&store, &sheets.litter).await?;
        if self.swept.is_none_or(|at| at.elapsed() > SWEEP_EVERY) {
            self.swept = Some(Instant::now());
            sweep(&store).await?;
        }
        for marker in store.list(&Store::path("open")).await? {
            if marker.metadata.size > 0 && marker.metadata.modified.elapsed().is_ok_and(|age| age < RETRY_EVERY) {
                continue;
            }
            let id = SheetId::parse(marker.name.as_bytes()).filter(|id| !sheets.rooms.lock().contains_key(id));
            let Some(folder) = id.map(|id| store.folder(id)) else { continue };
            let Ok(Some(head)) = folder.head().await else { continue };
            if !store.fs.open(folder.path("head"), reading()).await?.is_locked().await? {
                sheets.enter(&folder, &head.path.0).await?;
            }
        }
        Ok(())
    }

    async fn discard(&mut self, store: &Store, litter: &Litter) -> Answer<()> {
        let inodes = std::mem::take(&mut *litter.0.lock());
        if inodes.is_empty() {
            return Ok(());
        }
        let see = |item: &TrashItem| {
            if item.name.as_bytes().starts_with(crate::paths::PARTIAL_PREFIX.as_bytes()) {
                if self.versions.len() >= 4 * MAX_LITTER {
                    self.versions
                        .retain(|inode, serial| inodes.contains(inode) || *serial + MAX_LITTER as u64 > item.serial);
                }
                self.versions.insert(item.inode.0, item.serial);
            }
        };
        self.serial = scan_trash(store, self.serial, see).await?;
        let serials: Vec<_> = inodes.iter().filter_map(|inode| self.versions.remove(inode)).collect();
        for some in serials.chunks(MAX_ITEMS_PER_CALL) {
            store.fs.ask(Path::new("/"), TreeRequest::Discard(some.into())).await?;
        }
        Ok(())
    }
}

/// Whether it has not been used for long, and no file has its inode or its path.
async fn seems_orphaned(folder: &Folder) -> Answer<bool> {
    let fs = &folder.store.fs;
    let used = unless_missing(fs.stat(folder.path("head")).await)?.or(unless_missing(fs.stat(folder.path("")).await)?);
    if !used.is_some_and(|used| used.modified.elapsed().is_ok_and(|age| age > LEAST_KEEP)) {
        return Ok(false);
    }
    let Some(head) = folder.head().await? else { return Ok(true) };
    for inode in head.inodes {
        match fs.client().stat(InodeId(inode)).await {
            Ok(found) if found.inode.links > 0 => return Ok(false),
            Err(error) if ![libc::ENOENT, libc::ESTALE].contains(&error.errno()) => return Err(error.into()),
            _ => {}
        }
    }
    Ok(unless_missing(fs.lstat(&head.path.0).await)?.is_none())
}

/// It removes nothing if it meets an error.
async fn sweep(store: &Store) -> Answer<()> {
    let (mut orphans, mut by_inode) = (HashMap::new(), HashMap::<u64, Vec<SheetId>>::new());
    for entry in store.list(&Store::path("")).await? {
        let Some(folder) = SheetId::parse(entry.name.as_bytes()).map(|id| store.folder(id)) else { continue };
        if seems_orphaned(&folder).await? {
            let head = folder.head().await?;
            head.iter()
                .flat_map(|head| head.inodes)
                .for_each(|inode| by_inode.entry(inode).or_default().push(folder.id));
            orphans.insert(folder.id, head);
        }
    }
    if orphans.is_empty() {
        return Ok(());
    }
    let spare =
        |item: &TrashItem| by_inode.get(&item.inode.0).into_iter().flatten().for_each(|id| drop(orphans.remove(id)));
    scan_trash(store, 0, spare).await?;
    for (id, head) in orphans {
        let folder = store.folder(id);
        // It may have been restored while the trash was read.
        if seems_orphaned(&folder).await? {
            if let Some(head) = head {
                store.vacate(&head, id).await?;
            }
            unless_missing(store.fs.remove(folder.marker()).await)?;
            unless_missing(store.fs.remove_all(Store::path(id.to_string())).await)?;
        }
    }
    Ok(())
}

pub async fn keep_tidy(gateway: &Gateway) {
    let (mut janitor, mut has_complained) = (Janitor::default(), false);
    loop {
        tokio::time::sleep(ROUND).await;
        if gateway.session.initialized() {
            let round = janitor.round(gateway).await;
            if let (Err(problem), false) = (&round, has_complained) {
                tracing::warn!("cannot clear up after sheets: {problem}");
            }
            has_complained = round.is_err();
        }
    }
}
