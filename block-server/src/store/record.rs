//! A shard as it lies in a segment: a preamble, a header that describes it, then its bytes.
//!
//! Records begin on block boundaries, so that punching one frees all its blocks, and a scan can find the next one
//! after any damage.

use dfs_common::codec;
use dfs_common::stripe::{Piece, ShardId};
use serde::{Deserialize, Serialize};

pub const ALIGNMENT: u64 = 4096;
/// The magic, the header's length as a little-endian `u32`, and its checksum.
pub const PREAMBLE_BYTES: usize = 24;
pub const MAX_PIECES: usize = 1 << 14;
const MAX_HEADER_BYTES: usize = 128 + MAX_PIECES * 21;
const MAGIC: &[u8; 4] = b"dfsR";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub segment: u32,
    pub offset: u64,
}

/// The index's value for a shard.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Location {
    pub at: Position,
    /// Preamble and header.
    pub prefix_len: u32,
    pub data_len: u32,
}

impl Location {
    pub fn data_offset(&self) -> u64 {
        self.at.offset + u64::from(self.prefix_len)
    }

    pub fn stored_len(&self) -> u64 {
        (u64::from(self.prefix_len) + u64::from(self.data_len)).next_multiple_of(ALIGNMENT)
    }

    pub fn next(&self) -> Position {
        Position { offset: self.at.offset + self.stored_len(), ..self.at }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub shard: ShardId,
    pub pieces: Vec<Piece>,
}

/// Covers the position, so a user's file that holds a copy of a segment is never mistaken for records.
fn checksum(at: Position, header: &[u8]) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    let hash = hasher.update(&at.segment.to_le_bytes()).update(&at.offset.to_le_bytes()).update(header).finalize();
    std::array::from_fn(|i| hash.as_bytes()[i])
}

impl Header {
    pub fn data_len(&self) -> u32 {
        self.pieces.last().map_or(0, |piece| piece.end)
    }

    pub fn to_prefix(&self, at: Position) -> Vec<u8> {
        let header = codec::encode(self);
        [&MAGIC[..], &(header.len() as u32).to_le_bytes(), &checksum(at, &header), &header].concat()
    }

    /// The length of the preamble and header together, if this is a preamble.
    pub fn prefix_len(preamble: &[u8]) -> Option<usize> {
        let len = u32::from_le_bytes(*preamble.strip_prefix(MAGIC)?.first_chunk()?) as usize;
        (len <= MAX_HEADER_BYTES).then_some(PREAMBLE_BYTES + len)
    }

    /// `None` if no intact record begins here. An intact one that cannot be decoded is from a newer dfs.
    pub fn from_prefix(at: Position, prefix: &[u8]) -> Result<Option<Self>, codec::CodecError> {
        let Some((preamble, header)) = prefix.split_at_checked(PREAMBLE_BYTES) else { return Ok(None) };
        let intact = Self::prefix_len(preamble) == Some(prefix.len()) && preamble[8..] == checksum(at, header);
        intact.then(|| codec::decode(header)).transpose()
    }
}
