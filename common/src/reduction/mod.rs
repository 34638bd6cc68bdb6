//! From a run of a file's bytes to what is stored of it, under a policy. Clients do this as they write, and the leader
//! as it packs and converts.

mod chunks;
mod frames;

pub use chunks::{CHUNK_BYTES, Chunk, Chunks, Digest, MAX_CHUNKS, Owner};
pub use frames::{FRAME_BYTES, Frames};

use crate::ids::StripeId;
use crate::namespace::{Encoding, Extent, Source};
use crate::policy::Form;
use bytes::Bytes;
use std::convert::Infallible;
use std::io;
use std::ops::Range;

/// At most a stripe's length of a file.
pub struct Run {
    pub offset: u64,
    pub bytes: Bytes,
    pub form: Form,
    /// Under deduplication. They cover the bytes.
    pub chunks: Option<Chunks>,
    /// For each chunk, where the same bytes are already stored.
    pub known: Vec<Option<Extent>>,
}

pub struct Reduced {
    /// They cover the run, in order.
    pub extents: Vec<Extent>,
    /// What must be in the new stripe. It is empty if all was known.
    pub stored: Bytes,
}

impl Run {
    /// `start` is where the stored bytes will begin in the stripe.
    pub fn reduce(&self, stripe: StripeId, start: u32) -> io::Result<Reduced> {
        let (chunks, mut parts) = (self.chunks.as_ref(), Vec::new());
        let stretches = stretches(self.bytes.len() as u32, self.form, chunks, &self.known);
        let extents = lay_out((stripe, start), self.offset, chunks, stretches, |range| {
            let (encoding, stored) = self.encode(range)?;
            let stored_len = stored.len() as u32;
            parts.push(stored);
            io::Result::Ok((encoding, stored_len))
        })?;
        Ok(Reduced { extents, stored: if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() } })
    }

    fn encode(&self, range: Range<u32>) -> io::Result<(Encoding, Bytes)> {
        let plain = self.bytes.slice(range.start as usize..range.end as usize);
        if self.form == Form::default() {
            return Ok((Encoding::Plain, plain));
        }
        Frames::seal(self.form, &plain).map(|(frames, stored)| (Encoding::Framed(Box::new(frames)), stored.into()))
    }
}

/// As [`Run::reduce`] for a run whose bytes are elsewhere, and whose new ones are stored as they are. Also returns the
/// parts of the run that make the stripe.
pub fn outline(
    stripe: StripeId,
    (offset, len): (u64, u32),
    form: Form,
    chunks: Option<&Chunks>,
    known: &[Option<Extent>],
) -> (Vec<Extent>, Vec<Range<u32>>) {
    let mut wanted = Vec::new();
    let Ok(extents) = lay_out((stripe, 0), offset, chunks, stretches(len, form, chunks, known), |range| {
        wanted.push(range.clone());
        Ok::<_, Infallible>((Encoding::Plain, range.len() as u32))
    });
    (extents, wanted)
}

/// `store` adds a new stretch to the stripe, and returns how it is encoded there and how long it is.
fn lay_out<'a, E>(
    (stripe, mut start): (StripeId, u32),
    offset: u64,
    chunks: Option<&Chunks>,
    stretches: impl IntoIterator<Item = (Range<u32>, Option<&'a Extent>)>,
    mut store: impl FnMut(Range<u32>) -> Result<(Encoding, u32), E>,
) -> Result<Vec<Extent>, E> {
    let mut extents = Vec::new();
    for (range, known) in stretches {
        let (offset, len) = (offset + u64::from(range.start), range.len() as u32);
        let chunks = chunks.map(|chunks| Box::new(chunks.clip(range.clone())));
        let extent = match known {
            Some(known) => Extent { offset, chunks, ..known.clone() },
            None => {
                let (encoding, stored_len) = store(range)?;
                let source = Source::Stripe { stripe, start, stored_len };
                start += stored_len;
                Extent { offset, len, encoding, source, chunks }
            }
        };
        push_joined(&mut extents, extent);
    }
    Ok(extents)
}

fn push_joined(extents: &mut Vec<Extent>, extent: Extent) {
    let joined = extents.last().and_then(|last| last.adjoin(&extent));
    extents.truncate(extents.len() - usize::from(joined.is_some()));
    extents.push(joined.unwrap_or(extent));
}

/// Each known chunk of a run that ends at `end`, and what lies between them. A frame must not straddle two chunks, or
/// sharing one would show some of the other; so a first chunk that begins off the grid is sealed by itself.
fn stretches<'a>(
    end: u32,
    form: Form,
    chunks: Option<&Chunks>,
    known: &'a [Option<Extent>],
) -> Vec<(Range<u32>, Option<&'a Extent>)> {
    let (mut stretches, mut at) = (Vec::new(), 0);
    for (index, chunk) in chunks.iter().flat_map(|chunks| &chunks.list).enumerate() {
        let fits = |known: &&Extent| known.len == chunk.len && known.stripe().is_some() && known.form() == form;
        if let Some(known) = known.get(index).and_then(Option::as_ref).filter(fits) {
            stretches.extend((at < chunk.start).then_some((at..chunk.start, None)));
            stretches.push((chunk.range(), Some(known)));
            at = chunk.range().end;
        } else if chunk.start == 0 && chunk.len % FRAME_BYTES != 0 && form != Form::default() {
            stretches.push((chunk.range(), None));
            at = chunk.len;
        }
    }
    stretches.extend((at < end).then_some((at..end, None)));
    stretches
}
