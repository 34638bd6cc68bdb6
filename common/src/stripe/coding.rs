//! Reed-Solomon coding. It detects nothing: callers pass only bytes whose checksums hold.

use super::Code;
use bytes::Bytes;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use std::cell::RefCell;

/// The code works on blocks of this many bytes, each by itself, so any aligned range decodes alone.
pub const CODING_UNIT: u32 = 64;

#[derive(Debug, thiserror::Error)]
pub enum CodingError {
    #[error(transparent)]
    Coder(#[from] reed_solomon_simd::Error),
    #[error("data shard {0} was not among the missing ones")]
    NotRestored(usize),
}

thread_local! {
    /// Keeps its working memory from one stripe to the next.
    static ENCODER: RefCell<Option<ReedSolomonEncoder>> = const { RefCell::new(None) };
}

/// All k+m shards of a stripe. Full data shards share its memory.
pub fn encode(code: Code, stripe: &Bytes) -> Result<Vec<Bytes>, CodingError> {
    let shard_bytes = code.shard_bytes(stripe.len() as u32) as usize;
    let data_shard = |index: usize| {
        let part = stripe.slice(stripe.len().min(index * shard_bytes)..stripe.len().min((index + 1) * shard_bytes));
        if part.len() == shard_bytes {
            return part;
        }
        let mut padded = vec![0; shard_bytes];
        padded[..part.len()].copy_from_slice(&part);
        padded.into()
    };
    let mut shards: Vec<Bytes> = (0..code.data()).map(data_shard).collect();
    if code.parity() == 0 {
        return Ok(shards);
    }
    ENCODER.with_borrow_mut(|slot| {
        let encoder = match slot {
            Some(encoder) => encoder.reset(code.data(), code.parity(), shard_bytes).map(|()| encoder)?,
            None => slot.insert(ReedSolomonEncoder::new(code.data(), code.parity(), shard_bytes)?),
        };
        shards.iter().try_for_each(|shard| encoder.add_original_shard(shard))?;
        shards.extend(encoder.encode()?.recovery_iter().map(Bytes::copy_from_slice));
        Ok(shards)
    })
}

/// Rebuilds a range of data shard `wanted` from the same range of k other shards, given with their indexes.
pub fn decode(code: Code, wanted: usize, others: &[(usize, Bytes)]) -> Result<Bytes, CodingError> {
    let len = others.first().map_or(0, |(_, bytes)| bytes.len());
    let mut decoder = ReedSolomonDecoder::new(code.data(), code.parity(), len)?;
    for (index, bytes) in others {
        match index.checked_sub(code.data()) {
            None => decoder.add_original_shard(*index, bytes)?,
            Some(parity) => decoder.add_recovery_shard(parity, bytes)?,
        }
    }
    decoder.decode()?.restored_original(wanted).map(Bytes::copy_from_slice).ok_or(CodingError::NotRestored(wanted))
}
