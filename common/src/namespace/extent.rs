//! A run of a file's bytes, and where they are kept.

use super::MAX_FILE_BYTES;
use crate::KIB;
use crate::ids::StripeId;
use crate::stripe::{Checksum, MAX_STRIPE_BYTES};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Up to this many bytes travel in the metadata commit itself.
pub const MAX_INLINE_BYTES: usize = 64 * KIB;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// In the file.
    pub offset: u64,
    /// In the file, whatever the encoding.
    pub len: u32,
    pub encoding: Encoding,
    pub source: Source,
}

/// How stored bytes become the file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Plain,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    Inline { bytes: Bytes, checksum: Checksum },
    Stripe { stripe: StripeId, start: u32, stored_len: u32 },
}

impl Extent {
    pub fn inline(offset: u64, bytes: Bytes) -> Self {
        let checksum = Checksum::of_inline(&bytes);
        Self { offset, len: bytes.len() as u32, encoding: Encoding::Plain, source: Source::Inline { bytes, checksum } }
    }

    pub fn whole_stripe(offset: u64, stripe: StripeId, len: u32) -> Self {
        Self { offset, len, encoding: Encoding::Plain, source: Source::Stripe { stripe, start: 0, stored_len: len } }
    }

    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    pub fn stripe(&self) -> Option<StripeId> {
        match self.source {
            Source::Inline { .. } => None,
            Source::Stripe { stripe, .. } => Some(stripe),
        }
    }

    pub fn inline_len(&self) -> usize {
        match &self.source {
            Source::Inline { bytes, .. } => bytes.len(),
            Source::Stripe { .. } => 0,
        }
    }

    pub fn is_well_formed(&self) -> bool {
        let stored = match &self.source {
            Source::Inline { bytes, .. } => bytes.len() == self.len as usize && bytes.len() <= MAX_INLINE_BYTES,
            Source::Stripe { start, stored_len, .. } => {
                *stored_len == self.len && u64::from(*start) + u64::from(self.len) <= MAX_STRIPE_BYTES as u64
            }
        };
        stored && self.len > 0 && self.offset <= MAX_FILE_BYTES - u64::from(self.len)
    }

    /// This extent and the one that follows it as one, if both are inline and intact.
    pub fn join(&self, next: &Self) -> Option<Self> {
        let intact = |extent: &Self| match &extent.source {
            Source::Inline { bytes, checksum } if Checksum::of_inline(bytes) == *checksum => Some(bytes.clone()),
            _ => None,
        };
        Some(Self::inline(self.offset, [intact(self)?, intact(next)?].concat().into()))
    }

    /// The part inside `range`, if any.
    pub fn clip(&self, range: Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        if offset >= end {
            return None;
        }
        let (skip, len) = ((offset - self.offset) as u32, (end - offset) as u32);
        let source = match &self.source {
            whole if len == self.len => whole.clone(),
            Source::Stripe { stripe, start, .. } => {
                Source::Stripe { stripe: *stripe, start: start + skip, stored_len: len }
            }
            Source::Inline { bytes, checksum } => {
                let part = Bytes::copy_from_slice(&bytes[skip as usize..][..len as usize]);
                // Damaged bytes keep a checksum that does not match, or cutting them would hide the damage.
                let intact = Checksum::of_inline(bytes) == *checksum;
                Source::Inline { checksum: if intact { Checksum::of_inline(&part) } else { *checksum }, bytes: part }
            }
        };
        Some(Self { offset, len, encoding: self.encoding, source })
    }
}
