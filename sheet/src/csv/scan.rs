//! Finds lines and fields. The `csv` crate drops empty lines, forgives broken quotes and hides where a field's bytes are.

use super::{Delimiter, Encoding};
use std::borrow::Cow;

/// A row's fields are at `start..end`, and its line break at `end..next`.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub start: usize,
    pub end: usize,
    pub next: usize,
}

pub struct Scanner<'a> {
    data: &'a [u8],
    at: usize,
    delimiter: u8,
    /// Of the delimiters, only `|` can be the second byte of a character.
    skips_second_bytes: bool,
    /// The first broken quote. Its field is taken as if it had no quotes.
    pub fault: Option<(usize, &'static str)>,
}

/// The place after the quote that closes the one at `start`.
fn closing(data: &[u8], start: usize) -> Option<usize> {
    let mut at = start + 1;
    loop {
        at += data[at..].iter().position(|&byte| byte == b'"')? + 1;
        if data.get(at) != Some(&b'"') {
            return Some(at);
        }
        at += 1;
    }
}

pub fn is_quoted(field: &[u8]) -> bool {
    field.first() == Some(&b'"') && closing(field, 0) == Some(field.len())
}

pub fn unquoted(field: &[u8], encoding: Encoding) -> Cow<'_, str> {
    if !is_quoted(field) {
        return encoding.decode(field);
    }
    let text = encoding.decode(&field[1..field.len() - 1]);
    if text.contains('"') { text.replace("\"\"", "\"").into() } else { text }
}

impl<'a> Scanner<'a> {
    pub fn new(data: &'a [u8], at: usize, delimiter: Delimiter, encoding: Encoding) -> Self {
        let skips_second_bytes = delimiter == Delimiter::Pipe && !encoding.is_unicode() && !encoding.0.is_single_byte();
        Self { data, at, delimiter: delimiter.byte(), skips_second_bytes, fault: None }
    }

    fn ends_field(&self, at: usize) -> bool {
        self.data.get(at).is_none_or(|&byte| byte == self.delimiter || byte == b'\n' || byte == b'\r')
    }

    /// Many programs that write tabs quote nothing, so there a stray quote is only text.
    fn complain(&mut self, problem: &'static str) {
        if self.delimiter != b'\t' {
            self.fault.get_or_insert((self.at, problem));
        }
    }

    fn end_of_field(&mut self) -> usize {
        if self.data.get(self.at) == Some(&b'"') {
            match closing(self.data, self.at) {
                Some(end) if self.ends_field(end) => return end,
                Some(_) => {
                    self.complain("a quoted cell goes on after its closing quote; write a quote within it twice")
                }
                None => self.complain("a quote opens a cell, and nothing closes it"),
            }
        }
        let mut end = self.at;
        while !self.ends_field(end) {
            let is_pair = self.skips_second_bytes && self.data[end] > 0x80 && self.data.get(end + 1) >= Some(&0x40);
            end += 1 + usize::from(is_pair);
        }
        let field = &self.data[self.at..end];
        if field.starts_with(b" ")
            && field.trim_ascii_start().starts_with(b"\"")
            && field.iter().filter(|&&byte| byte == b'"').count() % 2 == 1
        {
            self.complain("a space comes before a cell's opening quote; remove it");
        }
        end
    }

    pub fn next_line(&mut self, fields: &mut Vec<&'a [u8]>) -> Option<Line> {
        let start = self.at;
        fields.clear();
        let mut has_field = !matches!(self.data.get(start)?, b'\n' | b'\r');
        while has_field {
            let end = self.end_of_field();
            // One more is enough for a refusal.
            if fields.len() <= crate::MAX_COLUMNS {
                fields.push(&self.data[self.at..end]);
            }
            has_field = self.data.get(end) == Some(&self.delimiter);
            self.at = end + usize::from(has_field);
        }
        let end = self.at;
        self.at += if self.data[end..].starts_with(b"\r\n") { 2 } else { usize::from(end < self.data.len()) };
        Some(Line { start, end, next: self.at })
    }
}
