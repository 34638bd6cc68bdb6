//! Paths are bytes, so they travel percent-encoded, in URLs and in JSON alike.

pub use dfs_client::paths::PARTIAL_PREFIX;
use dfs_client::paths::{Kind, Metadata, escaped};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// An absolute path in JSON.
#[derive(Clone, Debug, PartialEq)]
pub struct Encoded(pub PathBuf);

impl Serialize for Encoded {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Encoded {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(|text| Self(decode(&text)))
    }
}

pub fn encode(path: impl AsRef<OsStr>) -> String {
    percent_encode(path.as_ref().as_bytes(), ENCODED).to_string()
}

pub fn decode(text: &str) -> PathBuf {
    Path::new("/").join(OsString::from_vec(percent_decode_str(text).collect()))
}

/// Unfinished transfers, and the gateways' own records.
pub fn is_hidden(path: &Path) -> bool {
    path.starts_with(crate::records::FOLDER)
        || path.iter().any(|name| name.as_bytes().starts_with(PARTIAL_PREFIX.as_bytes()))
}

pub fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .map_or_else(|early| -(early.duration().as_secs() as i64), |since| since.as_secs() as i64)
}

/// Nobody can set the time of the last change, so the tag differs whenever the bytes do.
pub fn tag(found: &Metadata) -> String {
    format!(
        "{:x}-{:x}-{:x}",
        found.inode,
        found.size,
        found.changed.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos()
    )
}

pub fn describe(path: &Path, found: &Metadata) -> Value {
    let kind = match found.kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        _ => "special",
    };
    json!({
        "path": encode(path), "name": escaped(path.file_name().unwrap_or_default()), "kind": kind,
        "size": found.size, "modified": seconds(found.modified), "uid": found.uid, "mode": found.mode,
    })
}
