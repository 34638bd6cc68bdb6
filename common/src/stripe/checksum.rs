//! End-to-end checksums: the writer makes them, block servers only keep them, and the reader checks them.

use super::ShardId;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The smallest input on which BLAKE3 reaches its full speed, and so the least that a small read fetches.
pub const PIECE_BYTES: usize = 16 << 10;

/// The first 128 bits of a BLAKE3 hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum(pub [u8; 16]);

impl Checksum {
    fn truncate(hash: blake3::Hash) -> Self {
        Self(std::array::from_fn(|i| hash.as_bytes()[i]))
    }

    pub fn of_inline(bytes: &[u8]) -> Self {
        Self::truncate(blake3::hash(bytes))
    }

    /// Keyed by the piece's place, so good bytes from the wrong place do not pass.
    fn of_piece(shard: ShardId, offset: u32, bytes: &[u8]) -> Self {
        let mut key = [0; 32];
        key[..23].copy_from_slice(&shard.to_bytes());
        key[28..].copy_from_slice(&offset.to_be_bytes());
        Self::truncate(blake3::keyed_hash(&key, bytes))
    }
}

/// A checksummed part of a shard, from the end of the piece before. Pieces state their ends so that a stripe
/// shared by several files can cut them at the files' boundaries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub end: u32,
    pub checksum: Checksum,
}

impl Piece {
    /// The piece that has these bytes, from `start` in the shard.
    pub fn of(shard: ShardId, start: u32, bytes: &[u8]) -> Self {
        Self { end: start + bytes.len() as u32, checksum: Checksum::of_piece(shard, start, bytes) }
    }
}

pub fn checksum_pieces(shard: ShardId, bytes: &[u8]) -> Vec<Piece> {
    let pieces = bytes.chunks(PIECE_BYTES).enumerate();
    pieces.map(|(index, piece)| Piece::of(shard, (index * PIECE_BYTES) as u32, piece)).collect()
}

/// Whether `bytes`, which claim to begin at `start` in the shard, are exactly what the pieces describe.
pub fn verify_pieces(shard: ShardId, start: u32, pieces: &[Piece], bytes: &[u8]) -> bool {
    let rest = pieces.iter().try_fold((start, bytes), |(offset, rest), piece| {
        let (bytes, rest) = rest.split_at_checked(piece.end.checked_sub(offset)? as usize)?;
        (Checksum::of_piece(shard, offset, bytes) == piece.checksum).then_some((piece.end, rest))
    });
    rest.is_some_and(|(_, rest)| rest.is_empty())
}

/// The parts of the shard that `bytes`, which claim to begin at `start`, have right. Neighbouring parts are joined.
pub fn intact_ranges(shard: ShardId, start: u32, pieces: &[Piece], bytes: &[u8]) -> Vec<Range<u32>> {
    let (mut intact, mut offset) = (Vec::<Range<u32>>::new(), start);
    for piece in pieces {
        let Some(end) = piece.end.checked_sub(start) else { break };
        let Some(part) = bytes.get((offset - start) as usize..end as usize) else { break };
        if Piece::of(shard, offset, part) == *piece {
            match intact.last_mut().filter(|last| last.end == offset) {
                Some(last) => last.end = piece.end,
                None => intact.push(offset..piece.end),
            }
        }
        offset = piece.end;
    }
    intact
}
