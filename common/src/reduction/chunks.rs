//! The units of deduplication. They end at fixed offsets in the file, so equal files have equal chunks however they
//! were written.

use crate::KIB;
use crate::ids::InodeId;
use crate::stripe::MAX_STRIPE_BYTES;
use serde::{Deserialize, Serialize};
use std::ops::Range;

pub const CHUNK_BYTES: u32 = 128 * KIB as u32;
/// Of one extent.
pub const MAX_CHUNKS: usize = MAX_STRIPE_BYTES / CHUNK_BYTES as usize + 1;

/// The BLAKE3 hash of a chunk's plain bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

/// Whose word a digest is. Only the same owner is ever told of it, so a false one misleads nobody else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Owner {
    pub uid: u32,
    /// Of the writer's credential: a confined host may state any uid.
    pub top: InodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    /// In the extent.
    pub start: u32,
    pub len: u32,
    pub digest: Digest,
}

impl Chunk {
    pub fn range(&self) -> Range<u32> {
        self.start..self.start.saturating_add(self.len)
    }
}

/// The chunks that an extent has whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunks {
    pub owner: Owner,
    pub list: Vec<Chunk>,
}

impl Chunks {
    /// They cover all of `bytes`, which begin at `offset` in their file.
    pub fn cut(owner: Owner, offset: u64, bytes: &[u8]) -> Self {
        let to_boundary = (CHUNK_BYTES - (offset % u64::from(CHUNK_BYTES)) as u32) as usize;
        let (head, rest) = bytes.split_at(to_boundary.min(bytes.len()));
        let list = [head].into_iter().chain(rest.chunks(CHUNK_BYTES as usize)).scan(0, |end, bytes| {
            let (len, digest) = (bytes.len() as u32, Digest(blake3::hash(bytes).into()));
            Some(Chunk { start: std::mem::replace(end, *end + len), len, digest })
        });
        Self { owner, list: list.collect() }
    }

    /// As [`Self::cut`], by someone else's word. `None` unless there is one digest for each chunk.
    pub fn stated(owner: Owner, offset: u64, len: u32, digests: &[Digest]) -> Option<Self> {
        let (mut list, mut start) = (Vec::new(), 0);
        for &digest in digests {
            let to_boundary = CHUNK_BYTES - ((offset + u64::from(start)) % u64::from(CHUNK_BYTES)) as u32;
            let chunk = Chunk { start, len: to_boundary.min(len - start), digest };
            start = chunk.range().end;
            list.push(chunk);
        }
        Some(Self { owner, list }).filter(|chunks| start == len && chunks.is_well_formed(len))
    }

    pub fn digests(&self) -> Vec<Digest> {
        self.list.iter().map(|chunk| chunk.digest).collect()
    }

    pub fn weight(&self) -> usize {
        48 + size_of::<Chunk>() * self.list.len()
    }

    pub fn is_well_formed(&self, len: u32) -> bool {
        let follow = |end, chunk: &Chunk| (end <= chunk.start && chunk.len > 0).then_some(chunk.range().end);
        self.list.len() <= MAX_CHUNKS && self.list.iter().try_fold(0, follow).is_some_and(|end| end <= len)
    }

    pub fn clip(&self, part: Range<u32>) -> Self {
        let whole = self.list.iter().filter(|chunk| part.start <= chunk.start && chunk.range().end <= part.end);
        Self {
            owner: self.owner,
            list: whole.map(|chunk| Chunk { start: chunk.start - part.start, ..*chunk }).collect(),
        }
    }

    /// As one with those of the extent that follows `len` bytes on.
    pub fn adjoin(&self, len: u32, next: &Self) -> Option<Self> {
        let later = next.list.iter().map(|chunk| Chunk { start: chunk.start + len, ..*chunk });
        (self.owner == next.owner)
            .then(|| Self { owner: self.owner, list: self.list.iter().copied().chain(later).collect() })
    }
}
