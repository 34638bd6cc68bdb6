//! How a file's bytes are to be stored. Every inode has a policy, and takes it from its directory.

use crate::namespace::Extent;
use crate::stripe::Code;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

const MAX_CLASS_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub storage: Storage,
    pub form: Form,
    pub dedup: bool,
}

/// What a stripe is asked to be. Files share a stripe only if they agree on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Storage {
    /// `None` is the cluster's.
    pub code: Option<Code>,
    /// `None` is any disk.
    pub class: Option<Class>,
}

/// What is done to bytes before they reach a block server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Form {
    pub compression: Compression,
    pub encrypt: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compression {
    #[default]
    Off,
    Lz4,
    Zstd,
}

/// What a directory decides for itself. The rest is as in its parent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyPatch {
    pub code: Option<Option<Code>>,
    pub class: Option<Option<Class>>,
    pub compression: Option<Compression>,
    pub encrypt: Option<bool>,
    pub dedup: Option<bool>,
}

impl Policy {
    /// Whether bytes are stored as they are written.
    pub fn is_verbatim(self) -> bool {
        self.form == Form::default() && !self.dedup
    }

    /// Whether an extent in a stripe is encoded as this policy would have it.
    pub fn is_met_by(self, extent: &Extent) -> bool {
        extent.form() == self.form && (extent.chunks.is_some() || !self.dedup)
    }
}

impl PolicyPatch {
    pub fn over(self, Policy { storage, form, dedup }: Policy) -> Policy {
        Policy {
            storage: Storage { code: self.code.unwrap_or(storage.code), class: self.class.unwrap_or(storage.class) },
            form: Form {
                compression: self.compression.unwrap_or(form.compression),
                encrypt: self.encrypt.unwrap_or(form.encrypt),
            },
            dedup: self.dedup.unwrap_or(dedup),
        }
    }

    pub fn or(self, earlier: Self) -> Self {
        Self {
            code: self.code.or(earlier.code),
            class: self.class.or(earlier.class),
            compression: self.compression.or(earlier.compression),
            encrypt: self.encrypt.or(earlier.encrypt),
            dedup: self.dedup.or(earlier.dedup),
        }
    }

    pub fn sets_storage(self) -> bool {
        self.code.is_some() || self.class.is_some()
    }
}

impl Compression {
    pub fn label(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        }
    }
}

/// A label on disks, such as `ssd`. Zeros pad it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Class([u8; MAX_CLASS_BYTES]);

#[derive(Debug, thiserror::Error)]
#[error("a class is 1 to {MAX_CLASS_BYTES} of the letters a-z, digits, `-` and `_`, such as ssd")]
pub struct InvalidClass;

impl Class {
    pub fn padded(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for Class {
    type Err = InvalidClass;

    /// Capitals count as small letters.
    fn from_str(text: &str) -> Result<Self, InvalidClass> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if !(1..=MAX_CLASS_BYTES).contains(&text.len()) || !text.bytes().all(is_plain) {
            return Err(InvalidClass);
        }
        Ok(Self(std::array::from_fn(|at| text.as_bytes().get(at).map_or(0, u8::to_ascii_lowercase))))
    }
}

impl TryFrom<String> for Class {
    type Error = InvalidClass;

    fn try_from(text: String) -> Result<Self, InvalidClass> {
        text.parse()
    }
}

impl From<Class> for String {
    fn from(class: Class) -> Self {
        class.0.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte)).collect()
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from(*self))
    }
}

impl fmt::Debug for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
