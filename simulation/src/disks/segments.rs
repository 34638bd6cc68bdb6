//! A block server's sparse files. A crash keeps all, none or any of the pages changed since the last sync.

use super::Syncs;
use crate::process::Process;
use crate::{dice, journal};
use dfs_block_server::disk::{Disk, Patience, Segment};
use dfs_common::wire::meta::DiskSpace;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

const PAGE: u64 = 4096;
const CAPACITY_BYTES: u64 = 64 << 30;

type Page = Box<[u8]>;

#[derive(Default)]
struct File {
    pages: BTreeMap<u64, Page>,
    len: u64,
    synced_len: u64,
    /// What each changed page held at the last sync.
    undo: BTreeMap<u64, Option<Page>>,
}

/// Each page that the range touches, with the part of it.
fn pages_of(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    (range.start / PAGE..range.end.div_ceil(PAGE)).map(move |page| {
        let base = page * PAGE;
        (page, (range.start.max(base) - base) as usize..(range.end.min(base + PAGE) - base) as usize)
    })
}

impl File {
    fn change(&mut self, page: u64) -> &mut Page {
        self.undo.entry(page).or_insert_with(|| self.pages.get(&page).cloned());
        self.pages.entry(page).or_insert_with(|| vec![0; PAGE as usize].into())
    }

    fn crash(&mut self) {
        let lost_percent = dice::one_of([0, 10, 50, 100]);
        if !self.undo.is_empty() && lost_percent > 0 {
            journal::count("fault: segment torn");
        }
        for (page, old) in std::mem::take(&mut self.undo).into_iter().filter(|_| dice::percent(lost_percent)) {
            match old {
                Some(old) => self.pages.insert(page, old),
                None => self.pages.remove(&page),
            };
        }
        if dice::percent(lost_percent) {
            self.len = rand::random_range(self.synced_len..=self.len);
            self.pages.retain(|page, _| page * PAGE < self.len);
            if let Some(last) = self.pages.get_mut(&(self.len / PAGE)) {
                last[(self.len % PAGE) as usize..].fill(0);
            }
        }
        self.synced_len = self.len;
    }
}

#[derive(Default)]
struct Folder {
    files: BTreeMap<u32, Arc<Mutex<File>>>,
    /// Removed since the folder was last synced, so a crash may bring them back.
    removed: Vec<(u32, Arc<Mutex<File>>)>,
}

#[derive(Clone)]
pub struct Segments {
    folder: Arc<Mutex<Folder>>,
    syncs: Syncs,
}

impl Segments {
    pub fn new(syncs: Syncs) -> Self {
        Self { folder: Arc::default(), syncs }
    }

    /// What a process finds after the last one's crash.
    pub fn open(&self, process: &Arc<Process>) -> impl Disk + use<> {
        let Folder { files, removed } = &mut *self.folder.lock();
        files.extend(removed.drain(..).filter(|_| dice::percent(50)));
        files.values().for_each(|file| file.lock().crash());
        OpenDisk { segments: self.clone(), process: process.clone() }
    }

    /// Flips a bit in about one page in twenty.
    pub fn rot(&self) {
        for file in self.folder.lock().files.values() {
            for page in file.lock().pages.values_mut().filter(|_| dice::percent(5)) {
                // Headers are at the start of a page, and too short to be hit often by chance.
                let within = dice::one_of([64, page.len()]);
                page[rand::random_range(0..within)] ^= 1 << rand::random_range(0..8);
            }
        }
    }

    pub fn used_bytes(&self) -> u64 {
        self.folder.lock().files.values().map(|file| file.lock().pages.len() as u64 * PAGE).sum()
    }
}

struct OpenDisk {
    segments: Segments,
    process: Arc<Process>,
}

impl Disk for OpenDisk {
    fn segments(&self) -> io::Result<Vec<u32>> {
        self.process.may_read_disk()?;
        Ok(self.segments.folder.lock().files.keys().copied().collect())
    }

    fn create(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        self.process.may_change_disk()?;
        {
            let mut folder = self.segments.folder.lock();
            if folder.files.contains_key(&number) {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            folder.files.insert(number, Arc::default());
            folder.removed.clear();
        }
        self.open(number)
    }

    fn open(&self, number: u32) -> io::Result<Arc<dyn Segment>> {
        self.process.may_read_disk()?;
        let file = self.segments.folder.lock().files.get(&number).cloned().ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(OpenFile { file, syncs: self.segments.syncs, process: self.process.clone() }))
    }

    fn remove(&self, number: u32) -> io::Result<()> {
        self.process.may_change_disk()?;
        let mut folder = self.segments.folder.lock();
        let file = folder.files.remove_entry(&number).ok_or(io::ErrorKind::NotFound)?;
        folder.removed.push(file);
        Ok(())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        Ok(DiskSpace {
            device: 1,
            total_bytes: CAPACITY_BYTES,
            free_bytes: CAPACITY_BYTES - self.segments.used_bytes(),
        })
    }
}

struct OpenFile {
    file: Arc<Mutex<File>>,
    syncs: Syncs,
    process: Arc<Process>,
}

impl Segment for OpenFile {
    fn read(&self, offset: u64, len: usize, patience: Patience) -> io::Result<Vec<u8>> {
        self.process.may_read_disk()?;
        let (file, end) = (self.file.lock(), offset + len as u64);
        if patience == Patience::CachedOnly && (end > file.len || dice::percent(30)) {
            return Err(io::ErrorKind::WouldBlock.into());
        } else if end > file.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut bytes = Vec::with_capacity(len);
        for (page, part) in pages_of(offset..end) {
            match file.pages.get(&page) {
                Some(page) => bytes.extend_from_slice(&page[part]),
                None => bytes.resize(bytes.len() + part.len(), 0),
            }
        }
        Ok(bytes)
    }

    fn write(&self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.process.may_change_disk()?;
        let (mut file, end) = (self.file.lock(), offset + bytes.len() as u64);
        for (page, part) in pages_of(offset..end) {
            let (these, rest) = bytes.split_at(part.len());
            file.change(page)[part].copy_from_slice(these);
            bytes = rest;
        }
        file.len = file.len.max(end);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.process.may_change_disk()?;
        if self.syncs == Syncs::Honoured {
            let mut file = self.file.lock();
            file.synced_len = file.len;
            file.undo.clear();
        }
        Ok(())
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        self.process.may_change_disk()?;
        let mut file = self.file.lock();
        let end = offset.saturating_add(len).min(file.len.next_multiple_of(PAGE));
        for (page, part) in pages_of(offset.min(end)..end) {
            if part.len() as u64 == PAGE {
                let old = file.pages.remove(&page);
                file.undo.entry(page).or_insert(old);
            } else if file.pages.contains_key(&page) {
                file.change(page)[part].fill(0);
            }
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.process.may_read_disk()?;
        let file = self.file.lock();
        let found = file.pages.range(offset / PAGE..).next().map(|(page, _)| offset.max(page * PAGE));
        Ok(found.filter(|&found| found < file.len))
    }
}
