//! Reed-Solomon coding. It detects nothing: callers pass only bytes whose checksums hold.

use super::Code;
use bytes::Bytes;
use parking_lot::Mutex;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

/// The code works on blocks of this many bytes, each by itself, so any aligned range decodes alone.
pub const CODING_UNIT: u32 = 64;

#[derive(Debug, thiserror::Error)]
pub enum CodingError {
    #[error(transparent)]
    Coder(#[from] reed_solomon_simd::Error),
    #[error("data shard {0} was not among the missing ones")]
    NotRestored(usize),
}

const MAX_IDLE_ENCODERS: usize = 4;

/// They keep their working memory from one stripe to the next.
static IDLE_ENCODERS: Mutex<Vec<ReedSolomonEncoder>> = Mutex::new(Vec::new());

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
    shards.extend(parity_of(code, &shards)?);
    Ok(shards)
}

fn parity_of(code: Code, data: &[Bytes]) -> Result<Vec<Bytes>, CodingError> {
    if code.parity() == 0 {
        return Ok(Vec::new());
    }
    let len = data.first().map_or(0, Bytes::len);
    let idle = IDLE_ENCODERS.lock().pop();
    let mut encoder = match idle {
        Some(mut encoder) => encoder.reset(code.data(), code.parity(), len).map(|()| encoder)?,
        None => ReedSolomonEncoder::new(code.data(), code.parity(), len)?,
    };
    data.iter().try_for_each(|shard| encoder.add_original_shard(shard))?;
    let parity = encoder.encode()?.recovery_iter().map(Bytes::copy_from_slice).collect();
    let mut idle = IDLE_ENCODERS.lock();
    if idle.len() < MAX_IDLE_ENCODERS {
        idle.push(encoder);
    }
    Ok(parity)
}

/// For each parity shard, the element of GF(2^16) by which each data shard is multiplied to make it. A coding unit is
/// the low bytes of 32 elements and then their high bytes.
pub fn parity_matrix(code: Code) -> Result<Vec<Vec<u16>>, CodingError> {
    const UNIT: usize = CODING_UNIT as usize;
    // Data shard `i` is all zeros but for a one at the start of its unit `i`.
    let lone_one = |index: usize| (0..code.data() * UNIT).map(|at| u8::from(at == index * UNIT)).collect();
    let parity = parity_of(code, &(0..code.data()).map(lone_one).collect::<Vec<Bytes>>())?;
    let row = |shard: &Bytes| shard.chunks(UNIT).map(|unit| u16::from_le_bytes([unit[0], unit[UNIT / 2]])).collect();
    Ok(parity.iter().map(row).collect())
}

fn decoder_of(code: Code, known: &[(usize, Bytes)]) -> Result<ReedSolomonDecoder, CodingError> {
    let len = known.first().map_or(0, |(_, bytes)| bytes.len());
    let mut decoder = ReedSolomonDecoder::new(code.data(), code.parity(), len)?;
    for (index, bytes) in known {
        match index.checked_sub(code.data()) {
            None => decoder.add_original_shard(*index, bytes)?,
            Some(parity) => decoder.add_recovery_shard(parity, bytes)?,
        }
    }
    Ok(decoder)
}

/// Rebuilds a range of data shard `wanted` from the same range of k other shards, given with their indexes.
pub fn decode(code: Code, wanted: usize, others: &[(usize, Bytes)]) -> Result<Bytes, CodingError> {
    let mut decoder = decoder_of(code, others)?;
    decoder.decode()?.restored_original(wanted).map(Bytes::copy_from_slice).ok_or(CodingError::NotRestored(wanted))
}

/// A range of all data shards, and if asked of all parity shards, from the same range of any k. It decodes once.
pub fn restore(code: Code, known: &[(usize, Bytes)], with_parity: bool) -> Result<Vec<Bytes>, CodingError> {
    let given = |wanted: usize| known.iter().find(|(index, _)| *index == wanted).map(|(_, bytes)| bytes.clone());
    let mut shards: Vec<Bytes> = match (0..code.data()).map(given).collect() {
        Some(data) => data,
        None => {
            let mut decoder = decoder_of(code, known)?;
            let decoded = decoder.decode()?;
            let shard = |index| given(index).or_else(|| decoded.restored_original(index).map(Bytes::copy_from_slice));
            (0..code.data())
                .map(|index| shard(index).ok_or(CodingError::NotRestored(index)))
                .collect::<Result<_, _>>()?
        }
    };
    if with_parity {
        shards.extend(parity_of(code, &shards)?);
    }
    Ok(shards)
}
