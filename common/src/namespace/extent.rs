//! A run of a file's bytes, and where they are kept.

use super::MAX_FILE_BYTES;
use crate::KIB;
use crate::ids::StripeId;
use crate::policy::Form;
use crate::reduction::{Chunks, Frames};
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
    /// Under deduplication.
    pub chunks: Option<Box<Chunks>>,
}

/// How stored bytes become the file's bytes. Inline ones are plain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Plain,
    Framed(Box<Frames>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    Inline { bytes: Bytes, checksum: Checksum },
    Stripe { stripe: StripeId, start: u32, stored_len: u32 },
}

impl Extent {
    pub fn inline(offset: u64, bytes: Bytes) -> Self {
        let checksum = Checksum::of_inline(&bytes);
        Self {
            offset,
            len: bytes.len() as u32,
            encoding: Encoding::Plain,
            source: Source::Inline { bytes, checksum },
            chunks: None,
        }
    }

    pub fn whole_stripe(offset: u64, stripe: StripeId, len: u32) -> Self {
        Self {
            offset,
            len,
            encoding: Encoding::Plain,
            source: Source::Stripe { stripe, start: 0, stored_len: len },
            chunks: None,
        }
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

    /// Its stripe, and the part of that which it needs.
    pub fn place(&self) -> Option<(StripeId, Range<u32>)> {
        let Source::Stripe { stripe, start, stored_len } = self.source else { return None };
        Some((stripe, start..start.saturating_add(stored_len)))
    }

    fn frames(&self) -> Option<&Frames> {
        if let Encoding::Framed(frames) = &self.encoding { Some(frames) } else { None }
    }

    pub fn form(&self) -> Form {
        self.frames().map_or(Form::default(), Frames::form)
    }

    /// The plain bytes that its stored ones decode to. They are more than its own if a frame has been cut.
    pub fn decoded_len(&self) -> u32 {
        self.frames().map_or(self.len, Frames::plain_len)
    }

    /// How many of its stripe's bytes count as its own. A frame that has been cut counts in part.
    pub fn share(&self) -> u32 {
        let stored = self.place().map_or(0, |(_, range)| range.len() as u64);
        (stored * u64::from(self.len)).div_ceil(self.decoded_len().max(1).into()) as u32
    }

    /// The bytes that it has beyond its fixed fields, in memory or in a message.
    pub fn weight(&self) -> usize {
        self.inline_len() + self.frames().map_or(0, Frames::weight) + self.chunks.as_deref().map_or(0, Chunks::weight)
    }

    /// The file's bytes, from those of [`Self::place`]. `None` if they are not what was stored.
    pub fn decode(&self, stored: Bytes) -> Option<Bytes> {
        match self.frames() {
            Some(frames) => frames.open(&stored, self.len),
            None => Some(stored),
        }
    }

    pub fn is_well_formed(&self) -> bool {
        let stored = match &self.source {
            Source::Inline { bytes, .. } => {
                let is_bare = self.encoding == Encoding::Plain && self.chunks.is_none();
                is_bare && bytes.len() == self.len as usize && bytes.len() <= MAX_INLINE_BYTES
            }
            &Source::Stripe { start, stored_len, .. } => {
                self.len.max(start.saturating_add(stored_len)) as usize <= MAX_STRIPE_BYTES
                    && self
                        .frames()
                        .map_or(stored_len == self.len, |frames| frames.is_well_formed(self.len, stored_len))
                    && self.chunks.as_ref().is_none_or(|chunks| chunks.is_well_formed(self.len))
            }
        };
        stored && self.len > 0 && self.offset <= MAX_FILE_BYTES - u64::from(self.len)
    }

    /// This extent and the next as one, if they follow each other in a stripe as they do in the file.
    pub fn adjoin(&self, next: &Self) -> Option<Self> {
        let ((stripe, ours), (other, theirs)) = (self.place()?, next.place()?);
        ((stripe, ours.end, self.end()) == (other, theirs.start, next.offset)).then_some(())?;
        let encoding = match (self.frames(), next.frames()) {
            (None, None) => Encoding::Plain,
            (ours, theirs) => Encoding::Framed(Box::new(ours?.adjoin(self.len, theirs?)?)),
        };
        let chunks = match (self.chunks.as_deref(), next.chunks.as_deref()) {
            (None, None) => None,
            (ours, theirs) => Some(Box::new(ours?.adjoin(self.len, theirs?)?)),
        };
        let source = Source::Stripe { stripe, start: ours.start, stored_len: theirs.end - ours.start };
        Some(Self { offset: self.offset, len: self.len + next.len, encoding, source, chunks })
            .filter(Self::is_well_formed)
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
        if len == self.len {
            return Some(self.clone());
        }
        let (encoding, stored) = match self.frames().map(|frames| frames.clip(skip..skip + len)) {
            Some((frames, stored)) => (Encoding::Framed(Box::new(frames)), stored),
            None => (Encoding::Plain, skip..skip + len),
        };
        let source = match &self.source {
            Source::Stripe { stripe, start, .. } => {
                Source::Stripe { stripe: *stripe, start: start + stored.start, stored_len: stored.len() as u32 }
            }
            Source::Inline { bytes, checksum } => {
                let part = Bytes::copy_from_slice(&bytes[skip as usize..][..len as usize]);
                // Damaged bytes keep a checksum that does not match, or cutting them would hide the damage.
                let intact = Checksum::of_inline(bytes) == *checksum;
                Source::Inline { checksum: if intact { Checksum::of_inline(&part) } else { *checksum }, bytes: part }
            }
        };
        let chunks = self.chunks.as_ref().map(|chunks| Box::new(chunks.clip(skip..skip + len)));
        Some(Self { offset, len, encoding, source, chunks })
    }
}
