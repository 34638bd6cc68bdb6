//! Compression and encryption. Both work on frames, each by itself, so a small read decodes little.
//!
//! Every frame gets a new key, so the nonce can be fixed, and a file that shares a frame opens no other with it. Keys and
//! tags go into the extent: they reach whoever may read the file, and no block server. Stored bytes are never longer
//! than plain ones.

use crate::KIB;
use crate::policy::{Compression, Form};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::{fmt, io};

pub const FRAME_BYTES: u32 = 64 * KIB as u32;
const ZSTD_LEVEL: i32 = 3;
/// A frame stays as it is unless compressing saves this part of it.
const LEAST_SAVING: usize = 32;

/// Of AES-256-GCM. It does not show in logs.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Seal {
    key: [u8; 32],
    tag: [u8; 16],
}

impl fmt::Debug for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Seal(..)")
    }
}

fn cipher(key: &[u8; 32]) -> (LessSafeKey, Nonce) {
    let key = UnboundKey::new(&AES_256_GCM, key).expect("the key has the cipher's length");
    (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
}

impl Seal {
    fn encrypt(bytes: &mut [u8]) -> io::Result<Self> {
        let key = rand::random();
        let (cipher, nonce) = cipher(&key);
        let tag = cipher.seal_in_place_separate_tag(nonce, Aad::empty(), bytes).map_err(io::Error::other)?;
        Ok(Self { key, tag: tag.as_ref().try_into().map_err(io::Error::other)? })
    }

    fn decrypt(&self, bytes: &[u8], into: &mut Vec<u8>) -> Option<()> {
        let (cipher, nonce) = cipher(&self.key);
        into.resize(bytes.len(), 0);
        cipher.open_separate_gather(nonce, Aad::empty(), bytes, &self.tag, into).ok()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Frame {
    /// It is compressed if that is less than its plain length.
    stored_len: u32,
    seal: Option<Seal>,
}

/// The frames that hold an extent's bytes, stored end to end. All but the last have [`FRAME_BYTES`] plain bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frames {
    form: Form,
    /// Plain bytes before the extent's own.
    skip: u32,
    plain_len: u32,
    list: Vec<Frame>,
}

fn stored_len(frames: &[Frame]) -> u32 {
    frames.iter().fold(0, |sum, frame| sum.saturating_add(frame.stored_len))
}

impl Frames {
    /// Returns the bytes to store.
    pub fn seal(form: Form, plain: &[u8]) -> io::Result<(Self, Vec<u8>)> {
        let (mut stored, mut list) = (Vec::with_capacity(plain.len()), Vec::new());
        let mut zstd =
            (form.compression == Compression::Zstd).then(|| zstd::bulk::Compressor::new(ZSTD_LEVEL)).transpose()?;
        let mut scratch = vec![0; 2 * plain.len().min(FRAME_BYTES as usize) + KIB];
        for frame in plain.chunks(FRAME_BYTES as usize) {
            let shrunk = match (&mut zstd, form.compression) {
                (Some(zstd), _) => zstd.compress_to_buffer(frame, &mut scratch[..])?,
                (_, Compression::Lz4) => {
                    lz4_flex::block::compress_into(frame, &mut scratch).map_err(io::Error::other)?
                }
                _ => frame.len(),
            };
            let start = stored.len();
            let is_worth_it = shrunk < frame.len() - frame.len() / LEAST_SAVING;
            stored.extend_from_slice(if is_worth_it { &scratch[..shrunk] } else { frame });
            let seal = form.encrypt.then(|| Seal::encrypt(&mut stored[start..])).transpose()?;
            list.push(Frame { stored_len: (stored.len() - start) as u32, seal });
        }
        Ok((Self { form, skip: 0, plain_len: plain.len() as u32, list }, stored))
    }

    /// The extent's `len` bytes. `None` if the stored ones are not what was sealed. It must be well formed.
    pub fn open(&self, mut stored: &[u8], len: u32) -> Option<Bytes> {
        let (mut plain, mut scratch) = (vec![0; self.plain_len as usize], Vec::new());
        let mut zstd =
            (self.form.compression == Compression::Zstd).then(zstd::bulk::Decompressor::new).transpose().ok()?;
        for (frame, place) in self.list.iter().zip(plain.chunks_mut(FRAME_BYTES as usize)) {
            let mut bytes = stored.split_off(..frame.stored_len as usize)?;
            if let Some(seal) = &frame.seal {
                seal.decrypt(bytes, &mut scratch)?;
                bytes = &scratch;
            }
            let filled = match &mut zstd {
                _ if bytes.len() == place.len() => {
                    place.copy_from_slice(bytes);
                    bytes.len()
                }
                Some(zstd) => zstd.decompress_to_buffer(bytes, place).ok()?,
                None => lz4_flex::block::decompress_into(bytes, place).ok()?,
            };
            (filled == place.len()).then_some(())?;
        }
        Some(Bytes::from(plain).slice(self.skip as usize..(self.skip + len) as usize))
    }

    pub fn form(&self) -> Form {
        self.form
    }

    pub fn plain_len(&self) -> u32 {
        self.plain_len
    }

    /// Roughly its bytes, in memory or in a message.
    pub fn weight(&self) -> usize {
        48 + size_of::<Frame>() * self.list.len()
    }

    /// For an extent of these lengths, neither of which is longer than a stripe.
    pub fn is_well_formed(&self, len: u32, stored: u32) -> bool {
        let fits = |(frame, index): (&Frame, u32)| {
            let plain = (self.plain_len - index * FRAME_BYTES).min(FRAME_BYTES);
            let least = if self.form.compression == Compression::Off { plain } else { 1 };
            (least..=plain).contains(&frame.stored_len) && frame.seal.is_some() == self.form.encrypt
        };
        self.skip < FRAME_BYTES
            && (self.skip + len..=(self.skip + len).next_multiple_of(FRAME_BYTES)).contains(&self.plain_len)
            && self.list.len() == self.plain_len.div_ceil(FRAME_BYTES) as usize
            && self.list.iter().zip(0..).all(fits)
            && stored_len(&self.list) == stored
    }

    /// The frames for a part of the extent, and the part of the stored bytes that they are.
    pub fn clip(&self, part: Range<u32>) -> (Self, Range<u32>) {
        let (start, end) = (self.skip + part.start, self.skip + part.end);
        let (from, until) = (start / FRAME_BYTES, end.div_ceil(FRAME_BYTES));
        let (before, list) = (stored_len(&self.list[..from as usize]), &self.list[from as usize..until as usize]);
        let frames = Self {
            skip: start % FRAME_BYTES,
            plain_len: self.plain_len.min(until * FRAME_BYTES) - from * FRAME_BYTES,
            list: list.into(),
            ..*self
        };
        (frames, before..before + stored_len(list))
    }

    /// As one with the frames that are stored right after these, if an extent of `len` bytes runs on into them.
    pub fn adjoin(&self, len: u32, next: &Self) -> Option<Self> {
        let count = self.list.len() as u32;
        let runs_on = (self.skip + len, 0) == (count * FRAME_BYTES, next.skip);
        (runs_on && self.form == next.form).then(|| Self {
            plain_len: self.plain_len + next.plain_len,
            list: [&self.list[..], &next.list].concat(),
            ..*self
        })
    }
}
