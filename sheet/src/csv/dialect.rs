//! How a file spells its table, and what is known of that before it is read.

use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::path::Path;
use std::str::FromStr;

/// After `user.`. It holds [`Dialect::note`], so that a question is asked only once.
pub const DIALECT_XATTR: &str = "dfs.dialect";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&str")]
pub enum Delimiter {
    Comma,
    Semicolon,
    Tab,
    Pipe,
}

impl Delimiter {
    pub(crate) const ALL: [Self; 4] = [Self::Comma, Self::Semicolon, Self::Tab, Self::Pipe];

    pub(crate) fn byte(self) -> u8 {
        b",;\t|"[self as usize]
    }

    pub fn name(self) -> &'static str {
        ["comma", "semicolon", "tab", "pipe"][self as usize]
    }
}

impl FromStr for Delimiter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|one| one.name() == text || [one.byte()] == text.as_bytes());
        found.ok_or("a delimiter is comma, semicolon, tab or pipe")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&str")]
pub struct Encoding(pub(super) &'static encoding_rs::Encoding);

impl Encoding {
    pub const UTF_8: Self = Self(encoding_rs::UTF_8);

    pub fn name(self) -> &'static str {
        self.0.name()
    }

    pub fn is_unicode(self) -> bool {
        self.0.output_encoding() == encoding_rs::UTF_8
    }

    /// Of bytes as [`Csv`](super::Csv) holds them.
    pub(crate) fn decode(self, held: &[u8]) -> Cow<'_, str> {
        self.0.output_encoding().decode_without_bom_handling(held).0
    }

    pub(crate) fn encode(self, text: &str) -> Cow<'_, [u8]> {
        self.0.encode(text).0
    }

    /// With `?` for each character that a file in this encoding would not give back.
    pub(crate) fn fit(self, text: &str) -> Cow<'_, str> {
        let fits = |text: &str| !text.contains('\0') && (self.is_unicode() || self.decode(&self.encode(text)) == text);
        if fits(text) {
            return text.into();
        }
        text.chars().map(|letter| if fits(letter.encode_utf8(&mut [0; 4])) { letter } else { '?' }).collect()
    }
}

impl FromStr for Encoding {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = encoding_rs::Encoding::for_label_no_replacement(text.as_bytes());
        let found = found.filter(|&found| found != encoding_rs::ISO_2022_JP);
        found.map(Self).ok_or("an encoding is a name such as utf-8, utf-16le, windows-1252 or gbk")
    }
}

macro_rules! by_name {
    ($($type:ty),*) => {$(
        impl TryFrom<String> for $type {
            type Error = &'static str;

            fn try_from(name: String) -> Result<Self, Self::Error> {
                name.parse()
            }
        }

        impl From<$type> for &str {
            fn from(value: $type) -> Self {
                value.name()
            }
        }
    )*};
}
by_name!(Delimiter, Encoding);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dialect {
    pub encoding: Encoding,
    pub bom: bool,
    pub delimiter: Delimiter,
}

impl Dialect {
    /// Says that the file with these bytes is in this dialect.
    pub fn note(self, bytes: &[u8]) -> String {
        format!("{} {} {}", self.delimiter.name(), self.encoding.name(), blake3::hash(bytes))
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct Choice {
    pub encoding: Option<Encoding>,
    pub delimiter: Option<Delimiter>,
}

impl Choice {
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self { encoding: self.encoding.or(other.encoding), delimiter: self.delimiter.or(other.delimiter) }
    }
}

impl From<Dialect> for Choice {
    fn from(Dialect { encoding, delimiter, .. }: Dialect) -> Self {
        Self { encoding: Some(encoding), delimiter: Some(delimiter) }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Hints {
    /// It overrides all but a byte order mark.
    pub chosen: Choice,
    /// Of an earlier version of the file. It settles only what the bytes leave open.
    pub earlier: Choice,
    pub is_tsv: bool,
}

impl Hints {
    pub fn new(path: &Path, bytes: &[u8], note: Option<&[u8]>, chosen: Choice) -> Self {
        let is_tsv = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("tsv"));
        let mut words = note.and_then(|note| str::from_utf8(note).ok()).unwrap_or_default().split(' ');
        let delimiter = words.next().and_then(|word| word.parse().ok());
        let earlier = Choice { delimiter, encoding: words.next().and_then(|word| word.parse().ok()) };
        let is_current = words.next().is_some_and(|hash| *blake3::hash(bytes).to_hex() == *hash);
        Self { chosen: if is_current { chosen.or(earlier) } else { chosen }, earlier, is_tsv }
    }
}
