//! Which delimiter a file has. Each is tried on its start, and the file is read only if one clearly fits best.

use super::scan::{Scanner, is_quoted, unquoted};
use super::{Delimiter, Encoding, Hints, Question, Reading, Unreadable};
use std::collections::BTreeMap;

const SAMPLE_ROWS: usize = 2000;
const SAMPLE_FIELDS: usize = 200_000;

/// Excel's first line `sep=;`, and its length.
pub fn declared(data: &[u8]) -> Option<(Delimiter, usize)> {
    let (&byte, rest) = data.strip_prefix(b"sep=")?.split_first()?;
    let ending = [&b"\r\n"[..], b"\n", b"\r"].into_iter().find(|ending| rest.starts_with(ending))?;
    Some((Delimiter::ALL.into_iter().find(|one| one.byte() == byte)?, "sep=;".len() + ending.len()))
}

/// The start of a file under one delimiter, without its empty lines.
struct Trial<'a> {
    delimiter: Delimiter,
    rows: Vec<Vec<&'a [u8]>>,
    has_broken_quotes: bool,
}

/// A number or an amount with a comma in it, such as `-1.234,50 €`.
fn is_number(field: &[u8]) -> bool {
    let commas: Vec<_> = (0..field.len()).filter(|&at| field[at] == b',').collect();
    let digits_at = |at: usize| field[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let is_between = |&at: &usize| at > 0 && field[at - 1].is_ascii_digit() && digits_at(at + 1) > 0;
    commas.iter().all(is_between) && (commas.len() == 1 || commas.iter().all(|&at| digits_at(at + 1) == 3))
}

/// Whether `mark` is in a field only as people write it in text and in numbers.
fn is_natural(field: &[u8], mark: Delimiter) -> bool {
    let is_prose = |at: usize| field[at] != mark.byte() || (mark != Delimiter::Tab && field.get(at + 1) == Some(&b' '));
    is_quoted(field) || (0..field.len()).all(is_prose) || (mark == Delimiter::Comma && is_number(field))
}

impl<'a> Trial<'a> {
    fn new(data: &'a [u8], delimiter: Delimiter, encoding: Encoding) -> Self {
        let mut scanner = Scanner::new(data, 0, delimiter, encoding);
        let (mut rows, mut fields, mut count) = (Vec::new(), Vec::new(), 0);
        while rows.len() < SAMPLE_ROWS && count < SAMPLE_FIELDS && scanner.next_line(&mut fields).is_some() {
            count += fields.len();
            rows.extend((!fields.is_empty()).then(|| fields.clone()));
        }
        let has_stray = |field: &&[u8]| field.starts_with(b"\"") && !is_quoted(field);
        let has_broken_quotes = scanner.fault.is_some() || rows.iter().flatten().any(has_stray);
        Self { delimiter, rows, has_broken_quotes }
    }

    fn split(&self) -> impl Iterator<Item = &Vec<&'a [u8]>> {
        self.rows.iter().filter(|row| row.len() > 1)
    }

    /// The first row of the commonest width, if nearly all from there on have that width.
    fn header(&self) -> Option<usize> {
        let mut counts = BTreeMap::<usize, usize>::new();
        self.split().for_each(|row| *counts.entry(row.len()).or_default() += 1);
        let (width, count) = counts.into_iter().max_by_key(|&(_, count)| count)?;
        let first = self.rows.iter().position(|row| row.len() == width)?;
        (count * 10 >= (self.rows.len() - first) * 9 && (count > 1 || first == 0)).then_some(first)
    }

    fn is_table(&self) -> bool {
        let split = self.split().count();
        self.header().is_some() || (split * 2 > self.rows.len() && split > 1)
    }

    /// Whether this reading shows the other delimiter to be only a part of the text.
    fn explains(&self, other: &Self) -> bool {
        self.is_table()
            && !self.has_broken_quotes
            && self.split().count() * 2 > other.split().count()
            && (other.has_broken_quotes || self.split().flatten().all(|field| is_natural(field, other.delimiter)))
    }

    fn beats(&self, other: &Self) -> bool {
        match (self.explains(other), other.explains(self)) {
            (true, false) => true,
            (false, true) => false,
            _ => match (self.header(), other.header()) {
                // Under a title that has a comma in it, the header of other fields starts one row later.
                (Some(own), Some(others)) => own < others && (others - own > 1 || self.rows[own].len() > 2),
                (Some(_), None) => self.split().count() >= other.split().count(),
                (None, _) => self.split().count() > 2 * other.split().count(),
            },
        }
    }

    fn reading(&self, encoding: Encoding) -> Reading {
        let cells =
            |row: &Vec<&[u8]>| row.iter().take(8).map(|field| Question::excerpt(&unquoted(field, encoding))).collect();
        Reading {
            name: self.delimiter.name(),
            sample: self.rows.iter().take(Question::SAMPLE_ROWS).map(cells).collect(),
        }
    }
}

/// One column of decimal commas, or of names such as `Lee, Ann`, under a heading.
fn may_be_one_column(commas: &Trial<'_>, whole: &Trial<'_>) -> bool {
    commas.rows[0].len() == 1
        && commas.split().all(|row| row.len() == 2)
        && whole.rows.iter().flatten().all(|field| is_natural(field, Delimiter::Comma))
}

pub fn recognise(data: &[u8], encoding: Encoding, hints: &Hints) -> Result<Delimiter, Unreadable> {
    let trials = Delimiter::ALL.map(|delimiter| Trial::new(data, delimiter, encoding));
    let named = if hints.is_tsv { Delimiter::Tab } else { Delimiter::Comma };
    let mut rivals: Vec<_> = trials.iter().filter(|trial| trial.split().next().is_some()).collect();
    if rivals.is_empty() {
        return Ok(hints.earlier.delimiter.unwrap_or(named));
    } else if hints.is_tsv && rivals.iter().any(|trial| trial.delimiter == named) {
        return Ok(named);
    }
    let whole = [Delimiter::Semicolon, Delimiter::Comma, Delimiter::Tab].map(|delimiter| &trials[delimiter as usize]);
    let whole = [&trials[named as usize]].into_iter().chain(whole).find(|trial| trial.split().next().is_none());
    let best =
        rivals.iter().find(|one| rivals.iter().all(|other| one.delimiter == other.delimiter || one.beats(other)));
    let is_clear = |best: &Trial<'_>| match best.delimiter {
        _ if hints.is_tsv && rivals.len() == 1 => false,
        Delimiter::Comma => !whole.is_some_and(|whole| may_be_one_column(best, whole)),
        _ => best.is_table() && (best.rows[0].len() > 1 || best.split().count() * 2 > best.rows.len()),
    };
    if let Some(best) = best.filter(|best| is_clear(best)) {
        return Ok(best.delimiter);
    }
    rivals.extend(whole.filter(|_| rivals.len() == 1 || !rivals.iter().any(|trial| trial.is_table())));
    let options = || rivals.iter().map(|trial| trial.reading(encoding)).collect();
    let earlier = hints.earlier.delimiter.filter(|&earlier| rivals.iter().any(|trial| trial.delimiter == earlier));
    earlier.ok_or_else(|| Unreadable::Ambiguous(Question { about: "delimiter", options: options() }))
}
