//! A write-ahead log that overwrites one file again and again. A sync then changes none of the filesystem's own records,
//! and takes about half as long as that of an append.
//!
//! When the file is full, the store is flushed instead, and the journal begins again at the start. Each write also
//! stores its [`Place`], so a replay knows which records the store lacks.

use super::Edit;
use crate::{KIB, MIB, codec};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// In the store, before every other key.
pub const PLACE: &[u8] = b"\x00journal";
const MAX_BYTES: usize = 16 * MIB;
/// The file grows by this many zeros at a time.
const STEP_BYTES: usize = 128 * KIB;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Place {
    /// New at each start, so that neither an earlier run's leftovers nor users' bytes pass for a record.
    key: [u8; 32],
    /// Counts the writes.
    pub number: u64,
}

impl Place {
    fn checksum(&self, record: &[u8]) -> [u8; 16] {
        let hash = blake3::keyed_hash(&self.key, record);
        std::array::from_fn(|i| hash.as_bytes()[i])
    }

    fn edit(&self) -> Edit {
        Edit::Put(PLACE.into(), codec::encode(self))
    }
}

/// An [`Edit`] whose bytes the codec copies in one piece.
#[derive(Serialize, Deserialize)]
enum Noted {
    Put(Bytes, Bytes),
    Delete(Bytes),
    DeleteRange(Bytes, Bytes),
}

impl From<&Edit> for Noted {
    fn from(edit: &Edit) -> Self {
        let copy = Bytes::copy_from_slice;
        match edit {
            Edit::Put(key, value) => Self::Put(copy(key), copy(value)),
            Edit::Delete(key) => Self::Delete(copy(key)),
            Edit::DeleteRange(from, until) => Self::DeleteRange(copy(from), copy(until)),
        }
    }
}

impl From<Noted> for Edit {
    fn from(noted: Noted) -> Self {
        match noted {
            Noted::Put(key, value) => Self::Put(key.into(), value.into()),
            Noted::Delete(key) => Self::Delete(key.into()),
            Noted::DeleteRange(from, until) => Self::DeleteRange(from.into(), until.into()),
        }
    }
}

pub struct Journal {
    head: Mutex<Head>,
    /// Held throughout a sync, which writers do not wait for.
    tail: Mutex<Tail>,
}

struct Head {
    place: Place,
    unsynced: Vec<u8>,
    /// Where those records will end. `None` once one has been left out, so that only a flush will do.
    end: Option<usize>,
}

struct Tail {
    file: File,
    len: usize,
}

impl Journal {
    /// Gives `write` what the store lacks after `place`. The next sync is a flush.
    pub fn open(path: &Path, mut place: Place, write: impl Fn(Vec<Edit>) -> io::Result<()>) -> io::Result<Self> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        crate::data_folder::sync_parent(path)?;
        let mut bytes = Vec::new();
        (&file).take(MAX_BYTES as u64).read_to_end(&mut bytes)?;
        let mut rest = &bytes[..];
        while let Some(record) = next_record(&place, &mut rest) {
            let (number, edits): (u64, Vec<Noted>) = codec::decode(record)?;
            if number == place.number + 1 {
                place.number = number;
                write(edits.into_iter().map(Edit::from).chain([place.edit()]).collect())?;
            }
        }
        place.key = rand::random();
        write(vec![place.edit()])?;
        let head = Head { place, unsynced: Vec::new(), end: None };
        Ok(Self { head: Mutex::new(head), tail: Mutex::new(Tail { file, len: bytes.len() }) })
    }

    /// How many writes there have ever been.
    pub fn written(&self) -> u64 {
        self.head.lock().place.number
    }

    pub fn write(&self, mut edits: Vec<Edit>, write: impl FnOnce(Vec<Edit>) -> io::Result<()>) -> io::Result<()> {
        let mut head = self.head.lock();
        let place = Place { number: head.place.number + 1, ..head.place };
        let record = codec::encode(&(place.number, edits.iter().map(Noted::from).collect::<Vec<_>>()));
        edits.push(place.edit());
        write(edits)?;
        head.place = place;
        let parts = [&(record.len() as u32).to_le_bytes()[..], &place.checksum(&record), &record];
        let len: usize = parts.iter().map(|part| part.len()).sum();
        head.end = head.end.map(|end| end + len).filter(|&end| end <= MAX_BYTES);
        if head.end.is_some() {
            parts.iter().for_each(|part| head.unsynced.extend_from_slice(part));
        }
        Ok(())
    }

    /// Makes all writes durable, if need be through `flush`. `shrink` also returns the file's space.
    pub fn sync(&self, shrink: bool, flush: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut tail = self.tail.lock();
        let (unsynced, end) = {
            let mut head = self.head.lock();
            let end = head.end.filter(|_| !shrink);
            head.end = end.or(Some(0));
            (std::mem::take(&mut head.unsynced), end)
        };
        let synced = match end {
            Some(end) => tail.store(unsynced, end),
            None if shrink => flush().and_then(|()| tail.file.set_len(0)).map(|()| tail.len = 0),
            None => flush(),
        };
        synced.inspect_err(|_| self.head.lock().end = None)
    }
}

impl Tail {
    fn store(&mut self, mut records: Vec<u8>, end: usize) -> io::Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let start = end - records.len();
        if end > self.len {
            self.len = end.next_multiple_of(STEP_BYTES);
            records.resize(self.len - start, 0);
        }
        self.file.write_all_at(&records, start as u64)?;
        self.file.sync_data()
    }
}

fn next_record<'a>(place: &Place, rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = u32::from_le_bytes(*rest.split_off(..4)?.first_chunk()?);
    let (checksum, record) = (rest.split_off(..16)?, rest.split_off(..len as usize)?);
    (place.checksum(record) == checksum).then_some(record)
}
