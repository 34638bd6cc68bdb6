//! Tells a torn tail from damage. A write-ahead log is replayed up to the first bad record and the rest is dropped,
//! which is right after a power cut and silent loss otherwise.
//!
//! The mark is the sequence number of the last synced write. It is written after the sync and never synced itself, so
//! it may lag but cannot lead: a store that opens below it has lost what it promised to keep.

use parking_lot::Mutex;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub struct SyncMark {
    file: File,
    sequence: Mutex<u64>,
}

impl SyncMark {
    pub fn open(folder: &Path, recovered: u64) -> io::Result<Self> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(folder.join("SYNCED"))?;
        let mut words = [[0; 8]; 2];
        file.read_at(words.as_flattened_mut(), 0)?;
        let [sequence, inverse] = words.map(u64::from_le_bytes);
        if sequence == !inverse && recovered < sequence {
            let lost = format!("{} writes that were on the disk are damaged or gone", sequence - recovered);
            return Err(io::Error::new(io::ErrorKind::InvalidData, lost));
        }
        Ok(Self { file, sequence: Mutex::new(0) })
    }

    pub fn advance(&self, synced: u64) -> io::Result<()> {
        let mut sequence = self.sequence.lock();
        if synced > *sequence {
            self.file.write_all_at([synced, !synced].map(u64::to_le_bytes).as_flattened(), 0)?;
            *sequence = synced;
        }
        Ok(())
    }
}
