//! Keeps chunks whole under deduplication, however slowly a file is written.
//!
//! A chunk that two writes each stored a part of would never be recognised. So the part that has been logged is kept,
//! and is logged once more with the run that completes the chunk.

use crate::dirty::Run;
use dfs_common::reduction::CHUNK_BYTES;
use dfs_common::stripe::MAX_STRIPE_BYTES;

/// What a file has from the start of a chunk on. It is cached with the extents, and goes at any change to them.
pub struct ChunkHead {
    offset: u64,
    pub bytes: Vec<u8>,
    /// Nobody is told whether the owner has stored bytes that another wrote.
    uid: u32,
}

impl ChunkHead {
    /// Puts `earlier` before the run if that completes its chunk. Returns the head of the chunk in which the run ends.
    pub fn carry(earlier: Option<Self>, run: &mut Run) -> Option<Self> {
        let uid = run.by.uid;
        let earlier = earlier.filter(|head| (head.offset + head.bytes.len() as u64, head.uid) == (run.offset, uid));
        let last = run.end() - run.end() % u64::from(CHUNK_BYTES);
        if last < run.offset {
            return earlier.map(|mut head| {
                head.bytes.extend_from_slice(&run.bytes);
                head
            });
        }
        if let Some(head) = earlier.filter(|head| head.bytes.len() + run.bytes.len() <= MAX_STRIPE_BYTES) {
            (run.offset, run.bytes) = (head.offset, [&head.bytes[..], &run.bytes].concat());
        }
        (last < run.end()).then(|| Self { offset: last, bytes: run.bytes[(last - run.offset) as usize..].into(), uid })
    }
}
