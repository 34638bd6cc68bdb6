//! The one place where values become bytes: a format version, then bincode with variable-length integers.
//!
//! Fields and enum variants are identified by position. Append variants; anything else needs a new version.

use crate::MIB;
use bincode::config::{Config, standard};
use serde::{Serialize, de::DeserializeOwned};
use std::ops::RangeInclusive;

/// What this dfs writes.
pub const FORMAT_VERSION: u8 = 1;
/// What it reads. A release learns to read a version before a later release writes it, so neighbours work together.
pub const READABLE_VERSIONS: RangeInclusive<u8> = 1..=1;
/// The longest encoded value, on the wire or on a disk.
pub const MAX_ENCODED_BYTES: usize = 24 * MIB;
/// Bounds what a decoder allocates, whatever lengths the input claims.
const MAX_DECODED_BYTES: usize = 4 * MAX_ENCODED_BYTES;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum CodecError {
    #[error("format version {0} is newer than this dfs, which knows version {FORMAT_VERSION}: upgrade dfs here")]
    NewerVersion(u8),
    #[error("format version {0} is older than this dfs can read: upgrade through the releases in between")]
    OlderVersion(u8),
    #[error("{0} bytes is over the limit of {MAX_ENCODED_BYTES}")]
    TooLarge(usize),
    #[error("malformed data: {0}")]
    Malformed(String),
}

fn config() -> impl Config {
    standard().with_limit::<MAX_DECODED_BYTES>()
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    bytes.push(FORMAT_VERSION);
    bincode::serde::encode_into_std_write(value, &mut bytes, config()).expect("the project's types always encode");
    bytes
}

pub fn check_version(version: u8) -> Result<(), CodecError> {
    match version {
        0 => Err(CodecError::Malformed("no format version".into())),
        _ if version < *READABLE_VERSIONS.start() => Err(CodecError::OlderVersion(version)),
        _ if version > *READABLE_VERSIONS.end() => Err(CodecError::NewerVersion(version)),
        _ => Ok(()),
    }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    if bytes.len() > MAX_ENCODED_BYTES {
        return Err(CodecError::TooLarge(bytes.len()));
    }
    let (&version, body) = bytes.split_first().unwrap_or((&0, &[]));
    check_version(version)?;
    match bincode::serde::decode_from_slice(body, config()) {
        Ok((value, used)) if used == body.len() => Ok(value),
        Ok(_) => Err(CodecError::Malformed("bytes after the end".into())),
        Err(error) => Err(CodecError::Malformed(error.to_string())),
    }
}

/// The first fields of a value, whatever follows them.
pub fn decode_start<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    let (&version, body) = bytes.split_first().unwrap_or((&0, &[]));
    check_version(version)?;
    let decoded = bincode::serde::decode_from_slice(body, config());
    decoded.map(|(value, _)| value).map_err(|error| CodecError::Malformed(error.to_string()))
}

impl From<CodecError> for std::io::Error {
    fn from(error: CodecError) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, error)
    }
}
