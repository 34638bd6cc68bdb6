//! A delimited file, kept as its own bytes so that whatever is not edited can be written back as it was.

mod delimiters;
mod dialect;
mod encodings;
mod scan;

pub use dialect::{Choice, DIALECT_XATTR, Delimiter, Dialect, Encoding, Hints};
pub(crate) use scan::{Line, unquoted};

use scan::Scanner;
use serde::Serialize;
use std::borrow::Cow;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("a sheet holds up to {0}, and this is more")]
    TooLarge(&'static str),
    #[error("it is not a table in text: {0}")]
    NotText(&'static str),
    #[error("line {line}: {problem}")]
    Malformed { line: usize, problem: String },
    #[error("its {} could be {}", .0.about, .0.listed())]
    Ambiguous(Question),
}

/// What a person must decide.
#[derive(Clone, Debug, Serialize)]
pub struct Question {
    /// `encoding` or `delimiter`.
    pub about: &'static str,
    pub options: Vec<Reading>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Reading {
    pub name: &'static str,
    /// A few rows, as they would be read.
    pub sample: Vec<Vec<String>>,
}

impl Question {
    const SAMPLE_ROWS: usize = 4;

    fn listed(&self) -> String {
        self.options.iter().map(|option| option.name).collect::<Vec<_>>().join(" or ")
    }

    fn excerpt(text: &str) -> String {
        text.chars().take(80).collect()
    }
}

#[derive(Clone, Debug)]
pub struct Csv {
    pub dialect: Dialect,
    /// Without its byte order mark. UTF-16 is held as UTF-8, which loses nothing.
    pub(crate) data: Vec<u8>,
    /// The length of a first line such as `sep=;`, which is no row.
    pub(crate) preface: usize,
    pub(crate) lines: Vec<Line>,
    /// Of the widest row.
    pub(crate) width: usize,
}

impl Csv {
    pub fn read(bytes: &[u8], hints: &Hints) -> Result<Self, Unreadable> {
        crate::require_bytes(bytes.len() as u64)?;
        let (encoding, bom, data) = encodings::recognise(bytes, hints)?;
        let (declared, preface) = delimiters::declared(&data).unzip();
        let preface = preface.unwrap_or(0);
        let delimiter = match hints.chosen.delimiter.or(declared) {
            Some(delimiter) => delimiter,
            None => delimiters::recognise(&data, encoding, hints)?,
        };
        Self::index(Dialect { encoding, bom, delimiter }, data, preface)
    }

    pub(crate) fn index(dialect: Dialect, data: Vec<u8>, preface: usize) -> Result<Self, Unreadable> {
        let (mut lines, mut width, mut fields) = (Vec::new(), 0, Vec::new());
        let mut scanner = Scanner::new(&data, preface, dialect.delimiter, dialect.encoding);
        while let Some(line) = scanner.next_line(&mut fields) {
            if let Some((at, problem)) = scanner.fault {
                return Err(Unreadable::Malformed { line: line_number(&data, at), problem: problem.into() });
            }
            width = width.max(fields.len());
            lines.push(line);
            crate::require_size(lines.len(), width)?;
        }
        Ok(Self { dialect, data, preface, lines, width })
    }

    /// Each row has as many cells as its line has fields, so an empty line has none.
    pub fn rows(&self) -> impl Iterator<Item = Vec<Cow<'_, str>>> {
        (0..self.lines.len()).map(|index| self.row(index))
    }

    pub(crate) fn row(&self, index: usize) -> Vec<Cow<'_, str>> {
        self.fields(index).into_iter().map(|field| unquoted(field, self.dialect.encoding)).collect()
    }

    /// With their quotes.
    pub(crate) fn fields(&self, index: usize) -> Vec<&[u8]> {
        let (Line { start, end, .. }, mut fields) = (self.lines[index], Vec::with_capacity(self.width));
        Scanner::new(&self.data[..end], start, self.dialect.delimiter, self.dialect.encoding).next_line(&mut fields);
        fields
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// Whether it is shorter than an earlier version, and unlike that stops in the middle of a line.
    pub fn seems_cut_short(&self, earlier: &Self) -> bool {
        let ends_open = |csv: &Self| csv.lines.last().is_some_and(|last| last.end == last.next);
        self.data.len() < earlier.data.len() && ends_open(self) && !ends_open(earlier)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        encodings::file_of(&self.data, self.dialect)
    }

    /// With a byte order mark, without which Excel would take it for the encoding that it had.
    pub(crate) fn in_utf8(&self) -> Result<Self, Unreadable> {
        let data = self.dialect.encoding.decode(&self.data).into_owned().into_bytes();
        Self::index(Dialect { encoding: Encoding::UTF_8, bom: true, ..self.dialect }, data, self.preface)
    }
}

fn line_number(data: &[u8], at: usize) -> usize {
    let ends_line =
        |&index: &usize| data[index] == b'\n' || (data[index] == b'\r' && data.get(index + 1) != Some(&b'\n'));
    1 + (0..at).filter(ends_line).count()
}
