//! Stripes: immutable runs of bytes, cut into k data shards laid end to end, with m parity shards beside them.

mod checksum;
mod coding;
pub mod odds;
pub mod placement;
pub mod suiting;

pub use checksum::{Checksum, PIECE_BYTES, Piece, checksum_pieces, intact_ranges, verify_pieces};
pub use coding::{CODING_UNIT, CodingError, decode, encode, parity_matrix, restore};

use crate::MIB;
use crate::ids::{ServerId, SessionId, StripeId};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::Range;
use std::str::FromStr;

/// Also the longest shard, which a full stripe reaches only if it has to be narrowed to k = 1 while being written.
pub const MAX_STRIPE_BYTES: usize = 4 * MIB;
const TARGET_SHARD_BYTES: usize = MIB;
const MAX_DATA_SHARDS: u8 = 40;
const MAX_PARITY_SHARDS: u8 = 20;

/// An erasure code, k+m.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)", into = "(u8, u8)")]
pub struct Code {
    data: u8,
    parity: u8,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "an erasure code is K+M, such as 4+2, with 1 to {MAX_DATA_SHARDS} data shards and 1 to {MAX_PARITY_SHARDS} \
     parity shards; or 1+0, for no redundancy"
)]
pub struct InvalidCode;

impl Code {
    pub const DEFAULT: Self = Self { data: 4, parity: 2 };

    pub fn data(self) -> usize {
        self.data.into()
    }

    pub fn parity(self) -> usize {
        self.parity.into()
    }

    pub fn width(self) -> usize {
        self.data() + self.parity()
    }

    /// The widest form of this code that fits on so many servers. It keeps m, so it survives as much.
    pub fn narrowed_to(self, servers: usize) -> Option<Self> {
        let data = servers.saturating_sub(self.parity()).min(self.data());
        (data > 0).then_some(Self { data: data as u8, ..self })
    }

    pub fn full_stripe_bytes(self) -> usize {
        (self.data() * TARGET_SHARD_BYTES).min(MAX_STRIPE_BYTES)
    }

    /// All shards of a stripe have this length; zeros pad the end.
    pub fn shard_bytes(self, stripe_bytes: u32) -> u32 {
        stripe_bytes.div_ceil(self.data.into()).next_multiple_of(CODING_UNIT)
    }
}

impl Default for Code {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl TryFrom<(u8, u8)> for Code {
    type Error = InvalidCode;

    fn try_from((data, parity): (u8, u8)) -> Result<Self, InvalidCode> {
        match (data, parity) {
            (1, 0) | (1..=MAX_DATA_SHARDS, 1..=MAX_PARITY_SHARDS) => Ok(Self { data, parity }),
            _ => Err(InvalidCode),
        }
    }
}

impl From<Code> for (u8, u8) {
    fn from(code: Code) -> Self {
        (code.data, code.parity)
    }
}

impl FromStr for Code {
    type Err = InvalidCode;

    fn from_str(text: &str) -> Result<Self, InvalidCode> {
        let (data, parity) = text.split_once('+').ok_or(InvalidCode)?;
        let number = |text: &str| text.trim().parse::<u8>().map_err(|_| InvalidCode);
        (number(data)?, number(parity)?).try_into()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

/// The code is part of the name, so one name always means the same bytes: storing a shard twice is harmless, and a
/// stripe can be stored again under another code without touching the extents that point at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub stripe: StripeId,
    pub code: Code,
    pub index: u8,
}

impl ShardId {
    pub fn to_bytes(self) -> [u8; 23] {
        let mut bytes = [0; 23];
        bytes[..20].copy_from_slice(&self.stripe.to_bytes());
        bytes[20..].copy_from_slice(&[self.code.data, self.code.parity, self.index]);
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (generation, rest) = bytes.split_first_chunk()?;
        let (session, rest) = rest.split_first_chunk()?;
        let (number, &[data, parity, index]) = rest.split_first_chunk()? else { return None };
        let session = SessionId { generation: u32::from_be_bytes(*generation), number: u64::from_be_bytes(*session) };
        let stripe = StripeId { session, number: u64::from_be_bytes(*number) };
        Some(Self { stripe, code: (data, parity).try_into().ok()?, index })
    }
}

/// Where a stripe is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub stripe: StripeId,
    pub code: Code,
    pub len: u32,
    /// Shard `i` is on `servers[i]`. Data shards come first.
    pub servers: Vec<ServerId>,
}

impl Layout {
    pub fn shard(&self, index: usize) -> ShardId {
        ShardId { stripe: self.stripe, code: self.code, index: index as u8 }
    }

    pub fn shard_bytes(&self) -> u32 {
        self.code.shard_bytes(self.len)
    }

    pub fn places(&self, shard: ShardId, server: ServerId) -> bool {
        (shard.stripe, shard.code) == (self.stripe, self.code)
            && self.servers.get(usize::from(shard.index)) == Some(&server)
    }

    pub fn is_well_formed(&self) -> bool {
        let distinct = self.servers.iter().enumerate().all(|(i, server)| !self.servers[..i].contains(server));
        self.servers.len() == self.code.width() && distinct && (1..=MAX_STRIPE_BYTES).contains(&(self.len as usize))
    }

    /// The data shards that hold a range of the stripe, each with its part of it.
    pub fn locate(&self, range: Range<u32>) -> impl Iterator<Item = (usize, Range<u32>)> + use<> {
        let shard = self.shard_bytes();
        (range.start / shard..range.end.div_ceil(shard)).map(move |index| {
            let base = index * shard;
            (index as usize, range.start.max(base) - base..range.end.min(base + shard) - base)
        })
    }
}
